"""What the solvers ask of a transform."""

from abc import ABC, abstractmethod

from torch import Tensor, nn

from fsr_torch._checks import check_float
from fsr_torch._tensors import Size
from fsr_torch.transforms.metric import Metric


class Transform(nn.Module, ABC):
    _needs_float64 = False
    """Whether TᵀT may nearly vanish at other frequencies than 0."""

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """T x."""

    @abstractmethod
    def adjoint(self, v: Tensor) -> Tensor:
        """Tᵀ v."""

    @abstractmethod
    def _metric(self, size: Size, like: Tensor) -> Metric | None:
        """TᵀT + ε for pictures of `size`, or None if TᵀT is the identity."""

    def _spectrum(self, size: Size, like: Tensor) -> Tensor | None:
        """The frequency response of TᵀT + ε, borders aside."""
        metric = self._metric(size, like)
        return None if metric is None else metric.values

    def _check_bands(self, v: Tensor, bands: int, axes: int) -> None:
        check_float("v", v)
        if v.ndim != axes + 3 or v.shape[2] != bands or v.numel() == 0:
            size = "H, W" if axes == 2 else "D, H, W"
            raise ValueError(
                f"coefficients of {type(self).__name__} must have shape (B, C, {bands}, {size}), "
                f"got {tuple(v.shape)}; for a picture x, pass transform(x)"
            )


def check_transform(transform: object) -> None:
    if transform is not None and not isinstance(transform, Transform):
        raise TypeError(
            f"transform must be an fsr.Gradient, fsr.Wavelet or fsr.FilterBank, or None; got {transform!r}"
        )
