"""A user's own operator, of which only the public methods are known."""

import warnings
import weakref
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

from fsr_torch._compat import has_values, own_tensors
from fsr_torch._tensors import Size
from fsr_torch.core.autograd.linear import Linear, Pairs, gradients_of
from fsr_torch.core.matrices.base import Gram
from fsr_torch.core.matrices.blur import MatrixWithProducts

_verified: "weakref.WeakKeyDictionary[nn.Module, Size]" = weakref.WeakKeyDictionary()


class Methods(MatrixWithProducts):
    """The operator's methods as the solvers call them. Autograd can follow these, if it can follow those."""

    mixes_channels = True

    def __init__(self, op: Any, shape: Size, exact: bool) -> None:
        self._op, self._shape, self._exact = op, shape, exact
        self.wraps = getattr(op, "padding", None) == "circular"

    def apply(self, x: Tensor) -> Tensor:
        return self.call("__call__", x).clone()  # callers write to it, and it may be a view of x

    def adjoint(self, w: Tensor) -> Tensor:
        x = self.call("adjoint", w, size=self._shape[2:])
        if x.shape != self._shape:
            raise ValueError(
                f"{type(self._op).__name__}.adjoint returned shape {tuple(x.shape)}; "
                f"expected {self._shape}, which its `size` argument gives"
            )
        return x.clone()

    def build_gram(self) -> Gram:
        return _OwnGram(self) if self._exact else Gram(self)

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        return self.call("gram_inverse", r, mu, size=self._shape[2:])

    def call(self, method: str, *args: Any, **options: Any) -> Tensor:
        return getattr(self._op, method)(*args, **options)


class _OwnGram(Gram):
    exact = True
    products: Methods

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        return self.products.invert(r, mu)


class _WithTensors(Methods):
    """The same with the tensors of the forward pass, since they may be replaced before backward."""

    def __init__(self, op: Any, shape: Size, exact: bool, tensors: dict[str, Tensor]) -> None:
        super().__init__(op, shape, exact)
        self._tensors = tensors

    def call(self, method: str, *args: Any, **options: Any) -> Tensor:
        swaps = {}
        for name, tensor in self._tensors.items():
            now = attrgetter(name)(self._op)
            if tensor is not now:
                swaps[f"op.{name}"] = tensor
        if not swaps:
            return super().call(method, *args, **options)
        return torch.func.functional_call(
            _AnyMethod(self._op), swaps, (method, *args), options, tie_weights=False
        )


class _AnyMethod(nn.Module):
    """`functional_call` reaches only `forward`."""

    def __init__(self, op: nn.Module) -> None:
        super().__init__()
        self.op = op

    def forward(self, method: str, *args: Any, **options: Any) -> Tensor:
        return getattr(self.op, method)(*args, **options)


class Custom(Linear):
    """For pictures of one shape."""

    def __init__(self, op: nn.Module, shape: Size, exact: bool) -> None:
        self._op, self._shape, self._exact = op, shape, exact
        found = {
            f"{prefix}.{name}".lstrip("."): tensor
            for prefix, module in op.named_modules()
            for name, tensor in own_tensors(module).items()
        }
        self._names, self.tensors = tuple(found), tuple(found.values())
        self._own = self._methods(self.tensors)

    def matrix(self, x: Tensor, tensors: Sequence[Tensor]) -> Methods:
        same = all(a is b for a, b in zip(tensors, self.tensors, strict=True))
        return self._own if same else self._methods(tensors)

    def apply(self, x: Tensor, tensors: Sequence[Tensor] | None = None) -> Tensor:
        return self.matrix(x, tensors or self.tensors).apply(x)

    def adjoint(self, w: Tensor, tensors: Sequence[Tensor] | None = None) -> Tensor:
        return self.matrix(w, tensors or self.tensors).adjoint(w)

    def gradients(
        self, pairs: Pairs, tensors: Sequence[Tensor], needs: Sequence[bool]
    ) -> list[Tensor | None]:
        def pairing(*tensors: Tensor) -> Tensor:
            return torch.stack([(w * self.apply(x, tensors)).sum() for w, x in pairs]).sum()

        return gradients_of(pairing, tensors, needs)

    def verify(self, x: Tensor) -> Size:
        """Look for the usual mistakes, and return the shape of A x."""
        name = type(self._op).__name__
        y = self.apply(x.detach(), [t.detach() if t.requires_grad else t for t in self.tensors])
        if y.requires_grad:
            raise ValueError(
                f"{name} uses a tensor that needs a gradient but is none of its attributes, so the "
                "gradient would be lost; keep it as a parameter, a buffer or an attribute of its own"
            )
        # Reading values stalls an accelerator, which an exact operator should do only once.
        if has_values(y) and not (self._exact and _verified.get(self._op) == self._shape):
            with torch.no_grad():
                self._check_adjoint(name, x, y)
                if self._exact:
                    self._check_inverse(name, y)
                    _verified[self._op] = self._shape
        return tuple(y.shape)

    def _check_adjoint(self, name: str, x: Tensor, y: Tensor) -> None:
        direct, around = y.square().sum().item(), (x * self.adjoint(y)).sum().item()
        if abs(direct - around) > 0.02 * direct + torch.finfo(x.dtype).eps * x.square().sum().item():
            warnings.warn(
                f"{name}.adjoint is not the adjoint of its forward: ⟨A x, A x⟩ is {direct:.4g} but "
                f"⟨x, Aᵀ A x⟩ is {around:.4g}; check its scale, and that forward is linear",
                stacklevel=2,
            )

    def _check_inverse(self, name: str, y: Tensor) -> None:
        w = torch.arange(y.numel(), device=y.device).to(y).square().sin().view(y.shape)
        image = self.apply(self.adjoint(w))
        mu = (0.1 * image.norm() / w.norm().clamp_min(1)).clamp_min(1e-12).view((1,) * y.ndim)
        error = (self._own.invert(image + mu * w, mu) - w).norm() / w.norm().clamp_min(1)
        if not error <= 0.01:
            warnings.warn(
                f"{name}.gram_inverse does not invert A Aᵀ + μ: it is off by {error.item():.0%}; "
                "correct it, or leave it out to get conjugate gradients",
                stacklevel=2,
            )

    def _methods(self, tensors: Sequence[Tensor]) -> Methods:
        return _WithTensors(self._op, self._shape, self._exact, dict(zip(self._names, tensors, strict=True)))
