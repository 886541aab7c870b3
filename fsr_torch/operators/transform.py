"""The operators that are made to be the T of the penalty μ‖T x − v‖²."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fsr_torch.operators.base import Builtin, Composed, Degradation
from fsr_torch.operators.channels import MixChannels
from fsr_torch.operators.description import describe, is_builtin
from fsr_torch.support.checks import check_float
from fsr_torch.support.compat import refuse_old_vmap
from fsr_torch.support.tensors import Map, Size


class Transform(Builtin):
    """It turns each channel into bands of x's size: (B, C, …) to (B, C, band, …)."""

    _mixes_channels = False
    _same_for_channels = True
    _gives_bands = True

    def adjoint(self, v: Tensor, size: Sequence[int] | None = None) -> Tensor:
        """Tᵀ v."""
        self._check("v", v)
        self._run_hooks(v, size)
        return self._adjoint(v)

    def __rmatmul__(self, outer: Degradation) -> Degradation:
        """Mixing the channels may as well come first."""
        if is_builtin(outer, MixChannels):
            return self @ outer
        return NotImplemented

    def _after(self, inner: Degradation) -> Degradation:
        return Transformed(self, inner)

    @abstractmethod
    def _adjoint(self, v: Tensor) -> Tensor:
        """`adjoint`, for checked coefficients."""

    @abstractmethod
    def _bands(self, axes: int) -> int:
        """How many bands a picture with so many axes gives."""

    def _axes(self, v: Tensor) -> int:
        """Those of the picture that has these coefficients."""
        return 3 if v.ndim == 6 else 2

    def _check(self, name: str, y: Tensor) -> None:
        check_float(name, y, complex_too=True)
        axes = self._axes(y)
        if y.ndim != axes + 3 or y.shape[2] != self._bands(axes) or y.numel() == 0:
            size = "H, W" if axes == 2 else "D, H, W"
            raise ValueError(
                f"coefficients of {type(self).__name__} must have shape (B, C, {self._bands(axes)}, {size}), "
                f"got {tuple(y.shape)}; for an estimate x of the result, pass transform(x)"
            )

    def _sharp_shape(self, y: Tensor) -> Size:
        return *y.shape[:2], *y.shape[-self._axes(y) :]

    def _image_shape(self, x: Tensor) -> Size:
        return *x.shape[:2], self._bands(x.ndim - 2), *x.shape[2:]

    def _packed(self, y: Tensor) -> Tensor:
        return y.flatten(2, 3)

    def _unpacked(self, packed: Tensor, like: Tensor) -> Tensor:
        return packed.reshape(like.shape)

    def _pictures(self, y: Tensor) -> list[Tensor]:
        return [y.flatten(1, -1 - self._axes(y))]


class Transformed(Composed):
    """`transform @ op`: the transform of op's picture. A `state_dict` knows the inner operator as `op`."""

    _gives_bands = True

    def __init__(self, outer: Degradation, op: Degradation) -> None:
        Builtin.__init__(self)
        self.op = op
        self.outer = outer

    @property
    def inner(self) -> Degradation:  # type: ignore[override]
        return self.op

    def adjoint(self, v: Tensor, size: Sequence[int] | None = None) -> Tensor:
        return super().adjoint(v, size)

    def _after(self, inner: Degradation) -> Degradation:
        return Transformed(self.outer, self.op @ inner)

    def _between(self, x: Tensor) -> Tensor:
        if describe(self.op)._frames or len(describe(self.op)._image_shape(x)) != x.ndim:
            raise ValueError(
                f"{type(self.outer).__name__} needs one picture, and {type(self.op).__name__} gives frames "
                "or further axes; let the operator give one picture"
            )
        return super()._between(x)


class WithAdjoint(torch.autograd.Function):
    """A linear map of each sample, which autograd does not look into: its backward is `back`."""

    @staticmethod
    def forward(v: Tensor, forth: Map, back: Map) -> Tensor:
        return forth(v).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.maps = inputs[1:]

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, None, None]:
        refuse_old_vmap(g)
        return WithAdjoint.apply(g, *ctx.maps[::-1]), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        refuse_old_vmap(tangent)
        return WithAdjoint.apply(tangent, *ctx.maps)

    @staticmethod
    def vmap(info: Any, dims: Any, v: Tensor, *maps: Any) -> tuple[Tensor, int]:
        merged = v.movedim(dims[0], 0).flatten(0, 1)
        return WithAdjoint.apply(merged, *maps).unflatten(0, (info.batch_size, -1)), 0
