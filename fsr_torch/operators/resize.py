"""Antialiased reduction, as image libraries do it."""

from collections.abc import Sequence

from torch import Tensor

from fsr_torch._checks import check_choice, each, per_axis, real
from fsr_torch._tensors import Size
from fsr_torch.operators.base import Routed
from fsr_torch.operators.filters import FILTERS, Grid, reduction
from fsr_torch.operators.linear import Linear
from fsr_torch.operators.routes.separable import Separable


class Resize(Routed):
    """Reduce n samples to `round(n / scale)`, with pixel centres aligned.

    Args:
        scale: A real number from 1 up, or one for each axis.
        filter: "bicubic", "bilinear", "box", "lanczos" (three lobes) or "gaussian" (standard deviation of
            half an output pixel).
        padding: "renormalize" drops the weights beyond the border, as `F.interpolate(antialias=True)` and
            Pillow do. "symmetric" mirrors the picture, as MATLAB does. "replicate" repeats the border.

    Example:
        >>> fsr.Resize(2.5)(torch.rand(1, 3, 50, 75)).shape
        torch.Size([1, 3, 20, 30])
    """

    def __init__(
        self, scale: float | Sequence[float], filter: str = "bicubic", padding: str = "renormalize"
    ) -> None:
        super().__init__()
        check_choice("filter", filter, FILTERS)
        check_choice("padding", padding, ("renormalize", "symmetric", "replicate"))
        self.scale = each(scale, lambda value: real("scale", value, least=1))
        self.filter, self.padding = filter, padding

    def extra_repr(self) -> str:
        return f"scale={self.scale}, filter={self.filter!r}, padding={self.padding!r}"

    def _linear(self, size: Size, like: Tensor) -> Linear:
        grids = self._grids(size)
        route = self._cache.get(
            (grids, self.filter, self.padding, like.dtype, like.device),
            lambda: Separable([reduction(grid, self.filter, self.padding, like) for grid in grids], like),
        )
        return Linear(route, (*like.shape[:2], *(grid.samples for grid in grids)))

    def _blueprint(self) -> tuple[object, ...]:
        return self.scale, self.filter, self.padding

    def _size(self, y: Tensor) -> Size:
        scales = per_axis("scale", self.scale, y.ndim - 2)
        return tuple(round(m * scale) for m, scale in zip(y.shape[2:], scales, strict=True))

    def _grids(self, size: Size) -> tuple[Grid, ...]:
        scales = per_axis("scale", self.scale, len(size))
        return tuple(Grid.centred(n, max(round(n / s), 1)) for n, s in zip(size, scales, strict=True))
