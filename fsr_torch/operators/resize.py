"""Antialiased reduction, as image libraries do it."""

from collections.abc import Hashable, Sequence

from fsr_torch._checks import check_choice, each, per_axis, real
from fsr_torch._names import FILTER_NAMES
from fsr_torch._tensors import Size
from fsr_torch.core.geometry import Grid, Layout, centred
from fsr_torch.operators.laid_out import LaidOut

RESIZE_PADDINGS = ("renormalize", "symmetric", "replicate", "circular")


class Resize(LaidOut):
    """Reduce n samples to `round(n / scale)`, with pixel centres aligned.

    Args:
        scale: A real number from 1 up, or one for each axis.
        filter: "bicubic", "bilinear", "box", "lanczos" (three lobes) or "gaussian" (standard deviation of
            half an output pixel).
        padding: "renormalize" drops the weights beyond the border, as `F.interpolate(antialias=True)` and
            Pillow do. "symmetric" mirrors the picture, as MATLAB does. "replicate" repeats the border,
            and "circular" joins opposite ones.

    Example:
        >>> fsr.Resize(2.5)(torch.rand(1, 3, 50, 75)).shape
        torch.Size([1, 3, 20, 30])
    """

    def __init__(
        self, scale: float | Sequence[float], filter: str = "bicubic", padding: str = "renormalize"
    ) -> None:
        super().__init__()
        check_choice("filter", filter, FILTER_NAMES)
        check_choice("padding", padding, RESIZE_PADDINGS)
        self.scale = each(scale, lambda value: real("scale", value, least=1))
        self.filter = filter
        self.padding = padding

    def extra_repr(self) -> str:
        return f"scale={self.scale}, filter={self.filter!r}, padding={self.padding!r}"

    def _settings(self) -> Hashable:
        return str(self.scale), self.filter, self.padding

    def _layout(self, size: Size) -> Layout:
        scales = per_axis("scale", self.scale, len(size))
        grids = [centred(n, max(round(n / s), 1)) for n, s in zip(size, scales, strict=True)]
        return Layout(self.filter, self.padding, tuple(grids))

    def _size(self, low: Size) -> Size:
        scales = per_axis("scale", self.scale, len(low))
        return tuple([round(m * scale) for m, scale in zip(low, scales, strict=True)])


class ResizeWindow(LaidOut):
    """A tile of a `Resize` at a fractional scale, where the samples fall differently in every tile."""

    def __init__(self, filter: str, grids: Sequence[Grid]) -> None:
        super().__init__()
        self.layout = Layout(filter, "renormalize", tuple(grids))

    def _layout(self, size: Size) -> Layout:
        return self.layout

    def _size(self, low: Size) -> Size:
        return self.layout.high
