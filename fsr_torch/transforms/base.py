"""What the solvers ask of a transform."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from fsr_torch._checks import check_float
from fsr_torch.core.matrices.metric import Penalty


class Transform(nn.Module, ABC):
    _ill_conditioned = False
    """Whether TᵀT may nearly vanish at other frequencies than 0."""

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """T x."""

    @abstractmethod
    def adjoint(self, v: Tensor) -> Tensor:
        """Tᵀ v."""

    @abstractmethod
    def _penalty(self, x: Tensor, periodic: bool = False) -> Penalty | None:
        """TᵀT + ε for pictures like x, or None if TᵀT is the identity. `periodic` ignores the borders."""

    def _invert(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """For an ill-conditioned transform: an x and a constant picture b with (TᵀT + ε) x + b = Tᵀ v."""
        raise NotImplementedError

    def _check_bands(self, v: Tensor, bands: int, axes: int) -> None:
        check_float("v", v)
        if v.ndim != axes + 3 or v.shape[2] != bands or v.numel() == 0:
            size = "H, W" if axes == 2 else "D, H, W"
            raise ValueError(
                f"coefficients of {type(self).__name__} must have shape (B, C, {bands}, {size}), "
                f"got {tuple(v.shape)}; for a picture x, pass transform(x)"
            )


class WithAdjoint(torch.autograd.Function):
    """A linear map of each sample, which autograd does not look into: its backward is `back`."""

    @staticmethod
    def forward(v: Tensor, forth: Callable[[Tensor], Tensor], back: Callable[[Tensor], Tensor]) -> Tensor:
        return forth(v).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.maps = inputs[1:]

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, None, None]:
        return WithAdjoint.apply(g, *ctx.maps[::-1]), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return WithAdjoint.apply(tangent, *ctx.maps)

    @staticmethod
    def vmap(info: Any, dims: Any, v: Tensor, *maps: Any) -> tuple[Tensor, int]:
        merged = v.movedim(dims[0], 0).flatten(0, 1)
        return WithAdjoint.apply(merged, *maps).unflatten(0, (info.batch_size, -1)), 0


def check_transform(transform: object) -> None:
    if transform is not None and not isinstance(transform, Transform):
        raise TypeError(
            f"transform must be an fsr.Gradient, fsr.Wavelet or fsr.FilterBank, or None; got {transform!r}"
        )
