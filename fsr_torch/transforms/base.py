"""What the solvers ask of a transform."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from fsr_torch._checks import check_float
from fsr_torch._compat import refuse_old_vmap
from fsr_torch._complex import to_pairs
from fsr_torch.core.autograd.penalties import Penalty
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.channels import MixChannels
from fsr_torch.operators.composed import is_stack


class Transform(nn.Module, ABC):
    """A linear map T. `transform @ op` is the transform of op's picture."""

    _mixes_channels = False
    _has_frames = False
    _is_orthogonal = False
    """Whether TᵀT is the identity."""
    _is_traceable = True
    """Whether its solve compiles, and runs under `torch.func`."""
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

    def __matmul__(self, inner: Degradation) -> "Transform":
        from fsr_torch.transforms.of_operator import OperatorTransform  # which is a subclass

        if not isinstance(inner, Degradation) or is_stack(inner):
            return NotImplemented
        return OperatorTransform(inner, self)

    def __rmatmul__(self, outer: Degradation) -> "Transform":
        """Mixing the channels may as well come first, unless a factor before this one mixes them too."""
        return self @ outer if type(outer) is MixChannels and not hasattr(self, "op") else NotImplemented

    def _picture_shape(self, x: Tensor) -> tuple[int, ...]:
        """That of T x, without any axis of bands or frames."""
        return tuple(x.shape)

    def _check_map(self, name: str) -> None:
        """Refuse a weight for each pixel, unless each coefficient belongs to one."""

    def _on_pairs(self) -> "Transform":
        """For complex pictures whose channels are pairs. Most transforms treat those like any others."""
        return self

    def _as_pairs(self, v: Any) -> Any:
        """The coefficients for that transform."""
        return to_pairs(v)

    def _weighted(self, weights: Tensor) -> "Transform":
        """For one that mixes channels: the same with a weight (B|1, C, 1, 1) for each channel of T x."""
        raise NotImplementedError

    def _invert(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """For an ill-conditioned transform: an x and a constant picture b with (TᵀT + ε) x + b = Tᵀ v."""
        raise NotImplementedError

    def _check_bands(self, v: Tensor, bands: int, axes: int) -> None:
        check_float("v", v, complex_too=True)
        if v.ndim != axes + 3 or v.shape[2] != bands or v.numel() == 0:
            size = "H, W" if axes == 2 else "D, H, W"
            raise ValueError(
                f"coefficients of {type(self).__name__} must have shape (B, C, {bands}, {size}), "
                f"got {tuple(v.shape)}; for an estimate x of the result, pass transform(x)"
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
