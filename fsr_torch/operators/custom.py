"""A user's own operator, of which only the public methods are known."""

import math
import warnings
import weakref
from collections.abc import Callable, Hashable, Sequence
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

from fsr_torch.core.autograd.linear import Gradients, Linear, gradients_of
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.custom import CustomMatrix
from fsr_torch.core.products.blur import Pairs
from fsr_torch.core.solvers.least_squares import MIXES_CHANNELS
from fsr_torch.support.cache import Cache
from fsr_torch.support.compat import has_values, own_tensors
from fsr_torch.support.modes import tracing
from fsr_torch.support.tensors import Size, probe, shape_with_axes, stand_in

_SCALE_TOLERANCE, _ADJOINT_TOLERANCE, _INVERSE_TOLERANCE = 0.02, 0.01, 0.01
"""Relative errors that still pass for rounding, even in half precision."""
_PROBES = 3
"""The adjoint is tried on every pair of so many pictures and so many observations."""

_verified: "weakref.WeakKeyDictionary[nn.Module, Size]" = weakref.WeakKeyDictionary()
_trials: "weakref.WeakKeyDictionary[nn.Module, Cache]" = weakref.WeakKeyDictionary()


class Custom(Linear):
    """The operator for pictures like x. `inverts` says whether its own `gram_inverse` may be used.

    Under a tracer it has no tensors, since the tracer follows its calls.
    """

    def __init__(self, op: nn.Module, x: Tensor, inverts: bool) -> None:
        self._op = op
        self._x = stand_in(x.shape, x)
        self._inverts = inverts
        named = {} if tracing() else _all_tensors(op)
        self._names = tuple(named)
        self.tensors = tuple(named.values())

        fixed = (
            self.with_tensors([t.detach() if t.requires_grad else t for t in self.tensors]) if named else self
        )
        image = fixed._call("__call__", x.detach().contiguous())
        self.image_shape = tuple(image.shape)
        self._hides_a_tensor = image.requires_grad

    def low_shape(self, shape: Sequence[int]) -> Size:
        return shape_with_axes(self.image_shape, len(shape))

    def matrix(self, x: Tensor) -> CustomMatrix:
        wraps = getattr(self._op, "padding", None) == "circular"
        return CustomMatrix(self._call, self._x, self.image_shape, self._inverts, wraps, self._remember_trial)

    def apply(self, x: Tensor) -> Tensor:
        return self.matrix(x).apply(x)

    def adjoint(self, w: Tensor) -> Tensor:
        return self.matrix(w).adjoint(w)

    def gradients(self, pairs: Pairs, needs: Sequence[bool]) -> Gradients:
        def pairing(*tensors: Tensor) -> Tensor:
            moved = self.with_tensors(tensors)
            return torch.stack([(w * moved.apply(x)).sum() for w, x in pairs]).sum()

        return gradients_of(pairing, self.tensors, needs)

    def keeps_channels(self) -> bool:
        if not tracing():
            with torch.no_grad():
                return self.matrix(self._x).keeps_channels()
        if self.low_shape(self._x.shape)[1] != self._x.shape[1]:
            raise ValueError(MIXES_CHANNELS)
        return True  # a tracer cannot read a trial, so the solve keeps one in its graph

    def verified(self, x: Tensor) -> "Custom":
        """Itself, after a look for the usual mistakes."""
        if tracing():
            return self
        name, shape = type(self._op).__name__, tuple(x.shape)
        if self._hides_a_tensor:
            raise ValueError(
                f"{name} uses a tensor that needs a gradient but is none of its attributes, so the "
                "gradient would be lost; keep it as a parameter, a buffer or an attribute of its own"
            )
        is_new = _verified.get(self._op) != shape
        # Reading values stalls an accelerator, which an exact operator should do only once.
        if not has_values(x) or (self._inverts and not is_new):
            return self
        with torch.no_grad():
            a = self.matrix(x)
            fault = _scale_fault(a, x.contiguous() if x.any() else probe(shape, x))
            if is_new:
                fault = fault or _adjoint_fault(a, x) or _inverse_fault(a, x)
        if fault:
            warnings.warn(f"{name}.{fault}", stacklevel=2)
        else:
            _verified[self._op] = shape
        return self

    def _call(self, method: str, *args: Any, **options: Any) -> Tensor:
        """A method with this object's tensors, since the operator's may be replaced before backward."""
        pairs = zip(self._names, self.tensors, strict=True)
        swaps = {f"op.{name}": tensor for name, tensor in pairs if tensor is not attrgetter(name)(self._op)}
        if swaps:
            caller = _AnyMethod(self._op)
            result = torch.func.functional_call(caller, swaps, (method, *args), options, tie_weights=False)
        else:
            result = getattr(self._op, method)(*args, **options)
        if method == "adjoint" and result.shape != self._x.shape:
            raise ValueError(
                f"{type(self._op).__name__}.adjoint returned shape {tuple(result.shape)}; "
                f"expected {tuple(self._x.shape)}, which its `size` argument gives"
            )
        return result

    def _remember_trial(self, name: Hashable, trial: Callable[[], Any]) -> Any:
        """Reading a trial stalls an accelerator, which an exact operator should do only once."""
        if self._x.is_cpu or tracing():
            return trial()
        cache = _trials.setdefault(self._op, Cache())
        return cache.get(self._x, (name, self._x.shape), trial, self.tensors, costly=True)


class _AnyMethod(nn.Module):
    """Calls any method of an operator, since `functional_call` reaches only `forward`."""

    def __init__(self, op: nn.Module) -> None:
        super().__init__()
        self.op = op

    def forward(self, method: str, *args: Any, **options: Any) -> Tensor:
        return getattr(self.op, method)(*args, **options)


def _all_tensors(op: nn.Module) -> dict[str, Tensor]:
    return {
        f"{prefix}.{name}".lstrip("."): tensor
        for prefix, module in op.named_modules()
        for name, tensor in own_tensors(module).items()
    }


def _scale_fault(a: Matrix, x: Tensor) -> str:
    y = a.apply(x)
    direct = y.square().sum().item()
    around = (x * a.adjoint(y)).sum().item()
    rounding = torch.finfo(x.dtype).eps * x.square().sum().item()
    if not abs(direct - around) > _SCALE_TOLERANCE * direct + rounding:
        return ""
    return (
        f"adjoint is not the adjoint of its forward: ⟨A x, A x⟩ is {direct:.4g} but "
        f"⟨x, Aᵀ A x⟩ is {around:.4g}; check its scale, and that forward is linear"
    )


def _adjoint_fault(a: Matrix, x: Tensor) -> str:
    """Smooth pictures hide a shift or a flip, so this takes white noise.

    For that, ⟨A u, v⟩ − ⟨u, Aᵀ v⟩ is about as large beside ⟨A u, v⟩ as the adjoint's error is beside A.
    """
    both = probe((_PROBES, x.numel() + math.prod(a.low_shape(x.shape))), x)
    pictures, observations = both[:, : x.numel()], both[:, x.numel() :]
    images = [a.apply(u.view(x.shape)).flatten() for u in pictures]
    pulls = [a.adjoint(v.view(a.low_shape(x.shape))).flatten() for v in observations]
    gaps = [
        (image * v).sum() - (u * pull).sum()
        for u, image in zip(pictures, images, strict=True)
        for v, pull in zip(observations, pulls, strict=True)
    ]
    typical = torch.stack(images).square().sum(1).mean() * observations.square().mean()
    error = (torch.stack(gaps).square().mean() / typical).sqrt().item()
    if not error > _ADJOINT_TOLERANCE:
        return ""
    return (
        f"adjoint is not the adjoint of its forward: on white noise it is off by about {error:.0%}; "
        "check where it puts each sample, whether it flips the kernel, and its borders"
    )


def _inverse_fault(a: Matrix, x: Tensor) -> str:
    if (inverse := a.gram_inverse(x)) is None:
        return ""
    w = probe(a.low_shape(x.shape), x)
    image = a.apply(a.adjoint(w))
    length = w.norm().clamp_min(1)
    mu = (0.1 * image.norm() / length).clamp_min(1e-12).view((1,) * w.ndim)
    error = ((inverse.apply(image + mu * w, mu) - w).norm() / length).item()
    if error <= _INVERSE_TOLERANCE:
        return ""
    return (
        f"gram_inverse does not invert A Aᵀ + μ: it is off by {error:.0%}; "
        "correct it, or leave it out to get conjugate gradients"
    )
