"""A user's own operator, of which only the public methods are known."""

import warnings
import weakref
from collections.abc import Callable, Hashable, Sequence
from operator import attrgetter
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from fsr_torch import native
from fsr_torch._cache import Cache
from fsr_torch._compat import has_values, own_tensors
from fsr_torch._tensors import Size, probe, stand_in, with_axes
from fsr_torch.core.autograd.linear import Gradients, Linear, Pairs, gradients_of
from fsr_torch.core.geometry import Axis
from fsr_torch.core.matrices.base import Gram, Matrix, MatrixWithProducts, Period
from fsr_torch.core.matrices.blur import Blur
from fsr_torch.core.matrices.trials import gain

T = TypeVar("T")
_ADJOINT_TOLERANCE, _INVERSE_TOLERANCE = 0.02, 0.01
"""Relative errors that still pass for rounding, even in half precision."""

_verified: "weakref.WeakKeyDictionary[nn.Module, Size]" = weakref.WeakKeyDictionary()
_trials: "weakref.WeakKeyDictionary[nn.Module, Cache]" = weakref.WeakKeyDictionary()


class Methods(MatrixWithProducts):
    """The operator's methods as the solvers call them. Autograd can follow these, if it can follow those.

    `shape` is that of x and `image` that of A x, which the solvers see with x's number of axes.
    """

    mixes_channels = is_foreign = True

    def __init__(self, op: Any, shape: Size, image: Size, exact: bool) -> None:
        self._op = op
        self._shape = shape
        self._image = image
        self._exact = exact
        self.batch = shape[0]
        self.wraps = getattr(op, "padding", None) == "circular"
        if image == shape:
            self.period = Period.of_one(len(shape) - 2)

    def apply(self, x: Tensor) -> Tensor:
        # Cloned, since callers write to it, and it may be a view of x.
        return with_axes(self.call("__call__", x), x.ndim).clone()

    def adjoint(self, w: Tensor) -> Tensor:
        x = self.call("adjoint", w.reshape(self._image), size=self._shape[2:])
        if x.shape != self._shape:
            raise ValueError(
                f"{type(self._op).__name__}.adjoint returned shape {tuple(x.shape)}; "
                f"expected {self._shape}, which its `size` argument gives"
            )
        return x.clone()

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        mu = with_axes(mu, len(self._image))
        return self.call("gram_inverse", r.reshape(self._image), mu, size=self._shape[2:]).reshape(r.shape)

    def low_shape(self, shape: Sequence[int]) -> Size:
        return _shape_with_axes(self._image, len(shape))

    def build_gram(self) -> Gram:
        return _OwnGram(self) if self._exact else Gram(self)

    def twin(self, size: Size, like: Tensor) -> Matrix:
        """All that is known is how much it scales."""
        stencil = gain(self, stand_in(self._shape, like)).view([1] * len(self._shape))
        axes = tuple(Axis(n, n, 1, 1, 0, "circular") for n in size)
        return Blur(stencil, axes, native.kernel_for(like))

    def call(self, method: str, *args: Any, **options: Any) -> Tensor:
        return getattr(self._op, method)(*args, **options)


class _OwnGram(Gram):
    exact = True
    products: Methods

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        return self.products.invert(r, mu)


class _WithTensors(Methods):
    """The same with the tensors of the forward pass, since they may be replaced before backward."""

    def __init__(
        self, op: Any, shape: Size, image: Size, exact: bool, tensors: dict[str, Tensor], like: Tensor
    ) -> None:
        super().__init__(op, shape, image, exact)
        self._tensors = tensors
        self._like = like

    def twin(self, size: Size, like: Tensor) -> Matrix:
        return super().twin(size, self._like).twin(size, like)

    def call(self, method: str, *args: Any, **options: Any) -> Tensor:
        swaps = {
            f"op.{name}": tensor
            for name, tensor in self._tensors.items()
            if tensor is not attrgetter(name)(self._op)
        }
        if not swaps:
            return super().call(method, *args, **options)
        caller = _AnyMethod(self._op)
        return torch.func.functional_call(caller, swaps, (method, *args), options, tie_weights=False)

    def remember(self, x: Tensor, key: Hashable, measure: Callable[[], T]) -> T:
        """Reading a trial stalls an accelerator, which an exact operator should do only once."""
        if x.is_cpu:
            return measure()
        cache = _trials.setdefault(self._op, Cache())
        return cache.get(x, (key, self._shape), measure, list(self._tensors.values()), costly=True)


class _AnyMethod(nn.Module):
    """`functional_call` reaches only `forward`."""

    def __init__(self, op: nn.Module) -> None:
        super().__init__()
        self.op = op

    def forward(self, method: str, *args: Any, **options: Any) -> Tensor:
        return getattr(self.op, method)(*args, **options)


class Custom(Linear):
    """For pictures like x. It is `exact` if its own `gram_inverse` may be used."""

    def __init__(self, op: nn.Module, x: Tensor, exact: bool) -> None:
        self._op = op
        self._shape = tuple(x.shape)
        self._exact = exact
        named = {
            f"{prefix}.{name}".lstrip("."): tensor
            for prefix, module in op.named_modules()
            for name, tensor in own_tensors(module).items()
        }
        self._names = tuple(named)
        self.tensors = tuple(named.values())
        self._like = x.new_empty(0)
        self.cache = Cache()
        self._image = self._shape  # until the call below shows it

        fixed = [tensor.detach() if tensor.requires_grad else tensor for tensor in self.tensors]
        self.sample = self.matrix(x, fixed).call("__call__", x.detach().contiguous())
        """A x, which needs a gradient only if the operator hides a tensor."""
        self._image = tuple(self.sample.shape)

    def low_shape(self, shape: Sequence[int]) -> Size:
        return _shape_with_axes(self._image, len(shape))

    def matrix(self, x: Tensor, tensors: Sequence[Tensor]) -> Methods:
        named = dict(zip(self._names, tensors, strict=True))
        return _WithTensors(self._op, self._shape, self._image, self._exact, named, self._like)

    def apply(self, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        return self.matrix(x, tensors).apply(x)

    def adjoint(self, w: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        return self.matrix(w, tensors).adjoint(w)

    def gradients(self, pairs: Pairs, tensors: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
        def pairing(*tensors: Tensor) -> Tensor:
            return torch.stack([(w * self.apply(x, tensors)).sum() for w, x in pairs]).sum()

        return gradients_of(pairing, tensors, needs)

    def verified(self, x: Tensor) -> "Custom":
        """Itself, after a look for the usual mistakes."""
        name = type(self._op).__name__
        if self.sample.requires_grad:
            raise ValueError(
                f"{name} uses a tensor that needs a gradient but is none of its attributes, so the "
                "gradient would be lost; keep it as a parameter, a buffer or an attribute of its own"
            )
        # Reading values stalls an accelerator, which an exact operator should do only once.
        if has_values(x) and not (self._exact and _verified.get(self._op) == self._shape):
            with torch.no_grad():
                a = self.matrix(x, self.tensors)
                _check_adjoint(name, a, x.contiguous() if x.any() else probe(x.shape, x))
                if self._exact:
                    _check_inverse(name, a, probe(self.low_shape(x.shape), x))
                    _verified[self._op] = self._shape
        return self


def _check_adjoint(name: str, a: Methods, x: Tensor) -> None:
    y = a.apply(x)
    direct = y.square().sum().item()
    around = (x * a.adjoint(y)).sum().item()
    rounding = torch.finfo(x.dtype).eps * x.square().sum().item()
    if abs(direct - around) > _ADJOINT_TOLERANCE * direct + rounding:
        warnings.warn(
            f"{name}.adjoint is not the adjoint of its forward: ⟨A x, A x⟩ is {direct:.4g} but "
            f"⟨x, Aᵀ A x⟩ is {around:.4g}; check its scale, and that forward is linear",
            stacklevel=2,
        )


def _check_inverse(name: str, a: Methods, w: Tensor) -> None:
    image = a.apply(a.adjoint(w))
    length = w.norm().clamp_min(1)
    mu = (0.1 * image.norm() / length).clamp_min(1e-12).view((1,) * w.ndim)
    error = (a.invert(image + mu * w, mu) - w).norm() / length
    if not error <= _INVERSE_TOLERANCE:
        warnings.warn(
            f"{name}.gram_inverse does not invert A Aᵀ + μ: it is off by {error.item():.0%}; "
            "correct it, or leave it out to get conjugate gradients",
            stacklevel=2,
        )


def _shape_with_axes(shape: Size, ndim: int) -> Size:
    if len(shape) == ndim:
        return shape
    return tuple(with_axes(torch.empty(shape, device="meta"), ndim).shape)
