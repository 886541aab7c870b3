"""Several shifted frames of one picture."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch._checks import check_choice, check_device, check_float, each, keep, per_axis, whole
from fsr_torch._modes import tracing
from fsr_torch._names import PADDINGS
from fsr_torch._tensors import Size, needs_graph, working
from fsr_torch.core.autograd import dispatch
from fsr_torch.core.autograd.linear import Builtin
from fsr_torch.core.geometry import Layout
from fsr_torch.operators.blur import blur_layout, blur_steps
from fsr_torch.operators.builtin import BuiltinDegradation


def _quintic() -> list[list[float]]:
    """The weights of the samples −3 … 4 at a place t between 0 and 1, as polynomials in t.

    They are Hermite's quintic, with slopes and curvatures from seven samples. It has two continuous
    derivatives, so a shift may be learned across whole pixels.
    """
    seven = np.linalg.inv(np.vander(np.arange(-3, 4), increasing=True))[
        :3
    ]  # value, slope, half the curvature
    ends = np.concatenate([np.pad(seven, ((0, 0), (0, 1))), np.pad(seven, ((0, 0), (1, 0)))])
    conditions = [*np.eye(3, 6), [1] * 6, range(6), [n * (n - 1) / 2 for n in range(6)]]
    return np.linalg.solve(np.array(conditions), ends).round(14).tolist()


_QUINTIC, _TAPS = _quintic(), 8


class Frames(BuiltinDegradation):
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
        self.offset, self.padding = each(offset, lambda value: whole("offset", value, least=0)), padding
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

    def _packed(self, y: Tensor) -> Tensor:
        if y.ndim != 5 or y.shape[1] != self.shifts.shape[-2]:
            raise ValueError(
                f"for {self.shifts.shape[-2]} shifts, y must have shape "
                f"(B, {self.shifts.shape[-2]}, C, h, w); got {tuple(y.shape)}"
            )
        return y.transpose(1, 2).flatten(2, 3)

    def _unpacked(self, y: Tensor) -> Tensor:
        return y.unflatten(2, (self.shifts.shape[-2], -1)).transpose(1, 2).contiguous()

    def _layout(self, size: Size) -> Layout:
        if len(size) != 2:
            raise ValueError(f"Frames serves images (B, C, H, W), got a size of {size}")
        grids = blur_layout(size, tuple(self.kernel.shape[-2:]), self.scale, self.padding, self.offset).grids
        # The interpolation's taps, an even number, move the middle of the array by half a pixel.
        return Layout(
            "frames", self.padding, tuple(g._replace(first=g.first + 1) for g in grids), self.shifts.shape[-2]
        )

    def _size(self, y: Tensor) -> Size:
        margins = [k - 1 if self.padding == "valid" else 0 for k in self.kernel.shape[-2:]]
        low, scales = (y.shape[2] // self.shifts.shape[-2], y.shape[3]), per_axis("scale", self.scale, 2)
        return tuple(m * s + margin for m, s, margin in zip(low, scales, margins, strict=True))

    def _tensors(self, x: Tensor) -> tuple[Tensor, ...]:
        kernel, shifts = self.kernel, self.shifts
        check_device("the kernel", kernel, "the picture", x)
        check_device("shifts", shifts, "the picture", x)
        leads = (*_five_axes(kernel).shape[:2], shifts.shape[0] if shifts.ndim == 3 else 1)
        if any(n != 1 and n != m for n, m in zip(leads, (*x.shape[:2], x.shape[0]), strict=True)):
            raise ValueError(
                f"{self.extra_repr()} do not fit pictures with batch and channels {tuple(x.shape[:2])}; "
                "expected their B and C to be 1 or the same as those"
            )

        def build() -> tuple[Tensor, Tensor]:
            dtype = working(x).dtype
            return _shifted(_five_axes(kernel).to(dtype), self._pixels(shifts.to(dtype)))

        if tracing() or needs_graph(kernel, shifts):
            return build()
        return self._cache.get(x, self.scale, build, (kernel, shifts))

    def _aligned(self, x: Tensor) -> Tensor:
        middle = self.shifts.shape[-2] // 2
        # Half a pixel more, since x was interpolated on the layout's grid.
        tensors = _shifted(
            x.new_ones(1, 1, 1, 1, 1), 0.5 - self._pixels(self.shifts.to(x.dtype))[:, :, middle : middle + 1]
        )
        layout = blur_layout(
            tuple(x.shape[2:]), (1, 1), 1, "circular" if self.padding == "circular" else "replicate", 0
        )
        moved = Layout("frames", layout.padding, tuple(g._replace(first=g.first + 1) for g in layout.grids))
        return dispatch.multiply(Builtin(moved, tensors, self._cache), x)

    def _middle_kernel(self) -> Tensor:
        kernel = _five_axes(self.kernel)
        return kernel[:, :, kernel.shape[2] // 2]

    def _pixels(self, shifts: Tensor) -> Tensor:
        """(B|1, 1, K, 2), in pixels of x."""
        rows, columns = shifts.reshape(-1, 1, *shifts.shape[-2:]).unbind(3)
        down, across = per_axis("scale", self.scale, 2)
        return torch.stack([rows * down, columns * across], 3)


def _five_axes(kernel: Tensor) -> Tensor:
    """(B|1, C|1, K|1, kh, kw)"""
    if kernel.ndim == 5:
        return kernel.transpose(1, 2)
    return kernel[:, :, None] if kernel.ndim == 4 else kernel.reshape(1, 1, -1, *kernel.shape[-2:])


def _shifted(kernel: Tensor, pixels: Tensor) -> tuple[Tensor, Tensor]:
    """The kernels, moved by the shifts' fractions and laid one below the other; and the whole pixels left."""
    offsets = pixels.detach().floor()
    t, weights = (pixels - offsets)[..., None], pixels.new_zeros(())
    for coefficients in pixels.new_tensor(_QUINTIC).flip(0):
        weights = weights * t + coefficients
    for axis in (1, 0):
        windows = F.pad(kernel, (_TAPS - 1, _TAPS - 1)).unfold(-1, _TAPS, 1)
        kernel = (windows * weights[:, :, :, axis, None, None]).sum(-1).mT
    return kernel.flatten(2, 3), offsets
