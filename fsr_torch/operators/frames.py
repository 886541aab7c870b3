"""Several shifted frames of one picture."""

from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch.core.autograd import dispatch
from fsr_torch.core.autograd.elementary import Elementary
from fsr_torch.core.geometry import Layout
from fsr_torch.core.matrices.frames import ShiftedBlurs
from fsr_torch.operators.blur import BlurDownsample, blur_layout, blur_size, blur_steps
from fsr_torch.operators.description import interpolation
from fsr_torch.operators.laid_out import LaidOut
from fsr_torch.operators.subpixel import shifted_kernels
from fsr_torch.support.checks import (
    check_choice,
    check_device,
    check_float,
    check_images,
    each,
    keep,
    per_axis,
    whole,
)
from fsr_torch.support.complex import paired
from fsr_torch.support.names import PADDINGS
from fsr_torch.support.tensors import Size, working


class Frames(LaidOut):
    """K frames of one picture, each blurred, shifted and decimated: (B, C, H, W) to (B, K, C, h, w).

    Sample i of frame k lies at `offset + scale·(i + shifts[k])` in x. Between pixels, the kernel is
    interpolated.

    Args:
        kernel: (kh, kw) or (B|1, C|1, kh, kw) for all frames; (K, kh, kw) or (B|1, K, C|1, kh, kw) for each.
        scale: A whole number, or one for each axis.
        shifts: (K, 2) or (B, K, 2): rows, then columns, in pixels of y. They get gradients, as the kernel
            does.
        padding: As in `BlurDownsample`. With "circular" the solve is exact. With "valid", a frame that is
            shifted beyond x's margin sees its border repeated; give those samples no confidence.
        offset: As in `BlurDownsample`.

    Example:
        >>> shifts = torch.tensor([[0, 0], [0, 0.5], [0.5, 0], [0.5, 0.5]])
        >>> op, x = fsr.Frames(torch.ones(1, 1), 2, shifts), torch.rand(1, 3, 16, 16)
        >>> op(x).shape, torch.allclose(fsr.solve(op(x), None, op, 1e-8), x, atol=1e-5)
        (torch.Size([1, 4, 3, 8, 8]), True)
    """

    kernel: Tensor
    shifts: Tensor
    _matrix = ShiftedBlurs
    _paddings = PADDINGS

    def __init__(
        self,
        kernel: Tensor,
        scale: int | Sequence[int],
        shifts: Tensor,
        padding: str = "circular",
        offset: int | Sequence[int] = 0,
    ) -> None:
        super().__init__()
        check_choice("padding", padding, PADDINGS)
        self.scale = each(scale, lambda value: whole("scale", value))
        self.offset = each(offset, lambda value: whole("offset", value, least=0))
        self.padding = padding
        blur_steps(self.scale, self.offset, 2)
        check_float("kernel", kernel)
        check_float("shifts", shifts)
        if shifts.ndim not in (2, 3) or shifts.shape[-1] != 2 or shifts.numel() == 0:
            raise ValueError(f"shifts must have shape (K, 2) or (B, K, 2), got {tuple(shifts.shape)}")
        count = shifts.shape[-2]
        if not 2 <= kernel.ndim <= 5 or kernel.numel() == 0 or _five_axes(kernel).shape[2] not in (1, count):
            raise ValueError(
                f"for {count} frames, kernel must have shape (kh, kw), (B|1, C|1, kh, kw), "
                f"({count}, kh, kw) or (B|1, {count}, C|1, kh, kw); got {tuple(kernel.shape)}"
            )
        keep(self, "kernel", kernel)
        keep(self, "shifts", shifts)

    def extra_repr(self) -> str:
        shapes = f"kernel={tuple(self.kernel.shape)}, shifts={tuple(self.shifts.shape)}"
        return f"{shapes}, scale={self.scale}, padding={self.padding!r}, offset={self.offset}"

    @property
    def _frames(self) -> int:  # type: ignore[override]
        return self.shifts.shape[-2]

    @property
    def _same_for_channels(self) -> bool:  # type: ignore[override]
        return self.kernel.ndim < 4 or self.kernel.shape[-3] == 1

    def _check(self, name: str, y: Tensor) -> None:
        check_images(name, y, complex_too=True)
        if y.ndim != 5 or y.shape[1] != self._frames:
            raise ValueError(
                f"for {self._frames} shifts, {name} must have shape (B, {self._frames}, C, h, w); "
                f"got {tuple(y.shape)}"
            )

    def _packed(self, y: Tensor) -> Tensor:
        return y.transpose(1, 2).flatten(2, 3)

    def _unpacked(self, packed: Tensor, like: object) -> Tensor:
        return packed.unflatten(2, (self._frames, -1)).transpose(1, 2).contiguous()

    def _pictures(self, y: Tensor) -> list[Tensor]:
        return [y[:, self._frames // 2]]

    def _layout(self, size: Size) -> Layout:
        if len(size) != 2:
            raise ValueError(f"Frames serves images (B, C, H, W), got a size of {size}")
        blur = blur_layout(size, tuple(self.kernel.shape[-2:]), self.scale, self.padding, self.offset)
        return _of_frames(blur, self._frames)

    def _sharp_shape(self, y: Tensor) -> Size:
        return y.shape[0], y.shape[2], *self._size(tuple(y.shape[3:]))

    def _size(self, low: Size) -> Size:
        return blur_size(low, tuple(self.kernel.shape[-2:]), self.scale, self.padding)

    def _tensors(self, x: Tensor) -> tuple[Tensor, ...]:
        kernel, shifts = self.kernel, self.shifts
        check_device("the kernel", kernel, "the picture", x)
        check_device("shifts", shifts, "the picture", x)
        own = (*_five_axes(kernel).shape[:2], shifts.shape[0] if shifts.ndim == 3 else 1)
        if any(n != 1 and n != m for n, m in zip(own, (*x.shape[:2], x.shape[0]), strict=True)):
            raise ValueError(
                f"{self.extra_repr()} do not fit pictures with batch and channels {tuple(x.shape[:2])}; "
                "expected their B and C to be 1 or the same as those"
            )

        def build() -> tuple[Tensor, Tensor]:
            # A CPU may solve in float64 for a tiny μ, which would divide by the rounding of float32 kernels.
            dtype = torch.float64 if x.is_cpu else working(x).dtype
            return shifted_kernels(_five_axes(kernel).to(dtype), self._pixels(shifts.to(dtype)))

        return self._cache.derive(x, self.scale, build, (kernel, shifts), costly=True)

    def _interpolate(self, y: Tensor) -> Tensor:
        """The interpolation of the middle frame, moved to where that frame lies."""
        size = self._sharp_shape(y)[2:]
        circular = self.padding == "circular"
        x = interpolation(self._pictures(y)[0], self._layout(size).grids, circular)

        def build() -> tuple[Tensor, Tensor]:
            middle = self._pixels(self.shifts.to(x.dtype)).narrow(2, self._frames // 2, 1)
            # Half a pixel more, since x was interpolated on the layout's grid.
            return shifted_kernels(x.new_ones(1, 1, 1, 1, 1), 0.5 - middle)

        tensors = self._cache.derive(x, ("middle", self.scale), build, (self.shifts,), costly=True)
        move = blur_layout(size, (1, 1), 1, "circular" if circular else "replicate", 0)
        return dispatch.multiply(Elementary(ShiftedBlurs, _of_frames(move, 1), tensors, self._cache), x)

    def _one_frame(self, y: Tensor) -> tuple[BlurDownsample, Tensor]:
        kernels = _five_axes(self.kernel)
        blur = BlurDownsample(kernels[:, :, kernels.shape[2] // 2], self.scale, self.padding, self.offset)
        return blur, self._pictures(y)[0]

    def _on_pairs(self) -> "Frames":
        return Frames(paired(self.kernel, -3), self.scale, self.shifts, self.padding, self.offset)

    def _pixels(self, shifts: Tensor) -> Tensor:
        """(B|1, 1, K, 2), in pixels of x."""
        rows, columns = shifts.reshape(-1, 1, *shifts.shape[-2:]).unbind(3)
        down, across = per_axis("scale", self.scale, 2)
        return torch.stack([rows * down, columns * across], 3)


def _of_frames(blur: Layout, count: int) -> Layout:
    """The taps that interpolate the kernel, an even number, move the middle of its array by half a pixel."""
    grids = tuple([grid._replace(first=grid.first + 1) for grid in blur.grids])
    return Layout(blur.padding, grids, count)


def _five_axes(kernel: Tensor) -> Tensor:
    """(B|1, C|1, K|1, kh, kw)"""
    if kernel.ndim == 5:
        return kernel.transpose(1, 2)
    return kernel[:, :, None] if kernel.ndim == 4 else kernel.reshape(1, 1, -1, *kernel.shape[-2:])
