"""A blur that changes across the field, as in lenses, telescopes and microscopes."""

from collections.abc import Sequence

from torch import Tensor

from fsr_torch.core.autograd.elementary import Elementary
from fsr_torch.core.geometry import Layout
from fsr_torch.core.matrices.varying import VaryingKernels
from fsr_torch.operators.blur import blur_layout, blur_size, blur_steps, check_planes
from fsr_torch.operators.laid_out import LaidOut
from fsr_torch.support.checks import check_choice, check_float, each, keep, whole
from fsr_torch.support.names import PADDINGS
from fsr_torch.support.tensors import Size


class VaryingBlur(LaidOut):
    """Blur with a kernel that changes across the picture, then keep samples `0, scale, …`.

    x is divided into equal cells, with a kernel at the centre of each. A pixel of x spreads by the bilinear
    blend of the kernels around it, and beyond the outer centres by the nearest ones. The solve takes
    conjugate gradients.

    Args:
        kernels: (rows, columns, kh, kw) or (B|1, C|1, rows, columns, kh, kw). Each is convolved about index
            `k // 2` and used as given. An `nn.Parameter` is learned, and predicted ones get gradients.
        scale: A whole number, or one for each axis. 1 is deblurring.
        padding: As in `BlurDownsample`. What lies beyond the border spreads as the pixel that it copies does.

    Example:
        >>> sharp, soft = (fsr.kernels.gaussian(9, width) for width in (0.8, 2.0))
        >>> op = fsr.VaryingBlur(torch.stack([sharp, soft])[None], 2)
        >>> y = op(torch.rand(1, 3, 32, 48))
        >>> y.shape, fsr.solve(y, None, op, 1e-3).shape
        (torch.Size([1, 3, 16, 24]), torch.Size([1, 3, 32, 48]))
    """

    kernels: Tensor
    _matrix = VaryingKernels
    _paddings = PADDINGS

    def __init__(self, kernels: Tensor, scale: int | Sequence[int], padding: str = "reflect") -> None:
        super().__init__()
        check_choice("padding", padding, PADDINGS)
        self.scale = each(scale, lambda value: whole("scale", value))
        self.padding = padding
        blur_steps(self.scale, 0, 2)
        check_float("kernels", kernels)
        if kernels.ndim not in (4, 6) or kernels.numel() == 0:
            raise ValueError(
                "kernels must have shape (rows, columns, kh, kw) or (B|1, C|1, rows, columns, kh, kw), "
                f"got {tuple(kernels.shape)}; use kernels[None] for one row of them, "
                "and fsr.BlurDownsample for one kernel"
            )
        keep(self, "kernels", kernels)

    def extra_repr(self) -> str:
        return f"kernels={tuple(self.kernels.shape)}, scale={self.scale}, padding={self.padding!r}"

    def _linear(self, x: Tensor) -> Elementary:
        kernels = self.kernels if self.kernels.ndim == 6 else self.kernels[None, None]
        check_planes(kernels, x)
        layout = self._layout(tuple(x.shape[2:]))._replace(options=(x.shape[1],))
        return Elementary(self._matrix, layout, (kernels,), self._cache)

    @property
    def _same_for_channels(self) -> bool:  # type: ignore[override]
        return self.kernels.ndim == 4 or self.kernels.shape[1] == 1

    def _layout(self, size: Size) -> Layout:
        return blur_layout(size, self._taps(size), self.scale, self.padding, 0)

    def _size(self, low: Size) -> Size:
        return blur_size(low, self._taps(low), self.scale, self.padding)

    def _taps(self, size: Size) -> Size:
        if len(size) != 2:
            raise ValueError(
                f"VaryingBlur serves images (B, C, H, W), got a size of {size}; fold the depth into B"
            )
        return tuple(self.kernels.shape[-2:])
