"""Convolution followed by decimation: the paper's A = S H."""

from collections.abc import Hashable, Sequence
from functools import lru_cache

import torch
from torch import Tensor

from fsr_torch.core.autograd import dispatch
from fsr_torch.core.autograd.combined import Chained
from fsr_torch.core.autograd.elementary import Elementary
from fsr_torch.core.autograd.linear import Linear
from fsr_torch.core.geometry import BORDERS, Grid, Layout, blur_axes, unit_grids
from fsr_torch.core.matrices.blur import Blur
from fsr_torch.core.matrices.weighted import Gains
from fsr_torch.operators.complex_blur import ComplexBlur
from fsr_torch.operators.description import Operator
from fsr_torch.operators.laid_out import LaidOut, StridedStencil
from fsr_torch.support.checks import (
    check_choice,
    check_device,
    check_float,
    each,
    keep,
    keep_settings,
    per_axis,
    whole,
)
from fsr_torch.support.compat import is_transforming
from fsr_torch.support.complex import paired
from fsr_torch.support.tensors import Size, spatial, working_like

_UNSEEN = 1e-5


class BlurDownsample(LaidOut):
    """Convolve with `kernel`, then keep samples `offset, offset + scale, …`.

    Args:
        kernel: (kh, kw) or (B|1, C|1, kh, kw), with one more axis for volumes. It is convolved about index
            `k // 2` and used as given. An `nn.Parameter` is learned, and a predicted one gets gradients.
            It may be complex.
        scale: A whole number, or one for each axis. 1 is deblurring.
        padding: "circular", "reflect", "replicate" or "zeros", as in `nn.Conv2d`; "symmetric" or
            "renormalize", as in `Resize`; or "valid", which assumes nothing beyond the border, so that x is
            larger by the kernel's size less one.
        offset: The first sample kept, below `scale`; one number or one for each axis.

    Example:
        >>> op = fsr.BlurDownsample(fsr.kernels.gaussian(9, 1.6), 4)
        >>> y = op(torch.rand(2, 3, 64, 48))
        >>> y.shape, op.adjoint(y).shape
        (torch.Size([2, 3, 16, 12]), torch.Size([2, 3, 64, 48]))
    """

    kernel: Tensor
    scale: int | Size
    offset: int | Size
    padding: str
    _matrix = Blur
    _paddings = BORDERS

    def __init__(
        self,
        kernel: Tensor,
        scale: int | Sequence[int],
        padding: str = "circular",
        offset: int | Sequence[int] = 0,
    ) -> None:
        super().__init__()
        check_choice("padding", padding, BORDERS)
        scales = each(scale, _whole_scale)
        offsets = each(offset, _whole_offset)
        check_kernel(kernel, complex_too=True)
        if type(scales) is not int or offsets != 0:  # one scale without an offset suits any kernel
            blur_steps(scales, offsets, kernel.ndim if kernel.ndim < 4 else kernel.ndim - 2)
        if padding == "renormalize" and kernel.is_complex():
            raise ValueError("a complex kernel has no weights to renormalize; use another padding")
        keep_settings(self, scale=scales, offset=offsets, padding=padding)
        keep(self, "kernel", kernel)

    def extra_repr(self) -> str:
        shape = tuple(self.kernel.shape)
        return f"kernel={shape}, scale={self.scale}, padding={self.padding!r}, offset={self.offset}"

    def _settings(self) -> tuple[Hashable, Tensor] | None:
        """All that its solve depends on. The kernel is found without the time that `nn.Module` takes."""
        if self.padding == "renormalize":  # which takes two matrices
            return None
        kernel = self._buffers.get("kernel")
        return (self.scale, self.padding, self.offset), self.kernel if kernel is None else kernel

    @property
    def _is_complex(self) -> bool:  # type: ignore[override]
        return self.kernel.is_complex()

    def _real_parts(self) -> list[LaidOut]:
        return [self._with_kernel(self.kernel.real), self._with_kernel(self.kernel.imag)]

    def _on_pairs(self) -> Operator:
        if self._is_complex:
            return ComplexBlur(self)
        return self._with_kernel(paired(self.kernel, 1 - self.kernel.ndim))

    def _with_kernel(self, kernel: Tensor) -> "BlurDownsample":
        return BlurDownsample(kernel, self.scale, self.padding, self.offset)

    def _as_convolution(self) -> StridedStencil:
        kernel = self.kernel.detach()
        if self.padding == "renormalize":
            raise ValueError("a blur with padding='renormalize' cannot be frozen; use 'replicate'")
        if kernel.ndim not in (2, 4) or (kernel.ndim == 4 and len(kernel) > 1) or not kernel.isfinite().all():
            raise ValueError(
                "a frozen blur has a finite kernel of shape (kh, kw) or (1, C|1, kh, kw), "
                f"got {tuple(kernel.shape)}; "
                "freeze a module for each sample's kernel, and use torch.compile for volumes"
            )
        layout = self._layout(self._size((1, 1)))
        starts = tuple(axis.start for axis in blur_axes(layout, kernel.shape[-2:]))
        stencil = kernel.double().flip(-2, -1).reshape(-1, *kernel.shape[-2:])
        return StridedStencil(stencil, layout.grids, starts, self.padding)

    def _linear(self, x: Tensor) -> Linear:
        blur = super()._linear(x)
        if self.padding != "renormalize":
            return blur
        assert isinstance(blur, Elementary)
        blur = Elementary(Blur, blur.layout._replace(padding="zeros"), blur.tensors, self._cache)
        kernel = blur.tensors[0].to(working_like(x).dtype)
        kernel = kernel if kernel.ndim == x.ndim else kernel[None, None]
        within = dispatch.multiply(blur, kernel.new_ones(*kernel.shape[:2], *x.shape[2:]))
        total = kernel.sum(spatial(kernel), keepdim=True)
        # Where the kernel sums to nothing within the picture, no factor can restore its sum.
        is_seen = within.abs() > _UNSEEN * kernel.abs().sum(spatial(kernel), keepdim=True)
        gains = torch.where(is_seen, total / within.where(is_seen, 1), 1)
        layout = Layout("circular", unit_grids(blur.layout.low))
        return Chained([Elementary(Gains, layout, (gains,), None), blur], (1,), None)

    def _tensors(self, x: Tensor) -> tuple[Tensor, ...]:
        kernel = self._check_kernel(x)
        check_float("the kernel", kernel)
        # `vmap` needs a batch axis. Eager calls are faster without that view.
        return (kernel[None, None] if kernel.ndim < 4 and is_transforming() else kernel,)

    def _check_kernel(self, x: Tensor) -> Tensor:
        """The kernel, if it fits pictures like x."""
        check_planes(kernel := self.kernel, x)
        return kernel

    @property
    def _same_for_channels(self) -> bool:  # type: ignore[override]
        return self.kernel.ndim < 4 or self.kernel.shape[1] == 1

    def _layout(self, size: Size) -> Layout:
        # Small pictures feel the cost of a layout.
        lay_out = blur_layout if torch.compiler.is_compiling() else _blur_layout_once
        return lay_out(size, taps(self.kernel, len(size)), self.scale, self.padding, self.offset)

    def _size(self, low: Size) -> Size:
        return blur_size(low, taps(self.kernel, len(low)), self.scale, self.padding)


def _whole_scale(value: int) -> int:
    hint = "; use fsr.Resize for a fractional scale, as in fsr.Resize(scale) @ fsr.BlurDownsample(kernel, 1)"
    return whole("scale", value, hint=hint)


def _whole_offset(value: int) -> int:
    return whole("offset", value, least=0)


def blur_size(low: Size, taps: Size, scales: int | Size, padding: str) -> Size:
    """The size of x that a y of size `low` implies."""
    axes = zip(low, per_axis("scale", scales, len(low)), taps, strict=True)
    return tuple([m * scale + (k - 1 if padding == "valid" else 0) for m, scale, k in axes])


def blur_layout(size: Size, taps: Size, scales: int | Size, padding: str, offsets: int | Size) -> Layout:
    """A blur's layout. It counts half pixels, since the middle of an even kernel lies between two."""
    valid = padding == "valid"
    grids = []
    for n, k, (scale, offset) in zip(size, taps, blur_steps(scales, offsets, len(size)), strict=True):
        least = offset + (k if valid else 1)
        if n < least:
            raise ValueError(
                f"a picture of size {size} is too small for a kernel of size {taps} with padding={padding!r} "
                f"and offset={offsets}; expected at least {least} samples where it has {n}"
            )
        start = offset if valid else offset - (k - 1) // 2
        grids.append(Grid(n, (n - least) // scale + 1, 2 * start + k - 1, 2 * scale, 2))
    return Layout(padding, tuple(grids))


_blur_layout_once = lru_cache(maxsize=256)(blur_layout)


def blur_steps(scales: int | Size, offsets: int | Size, axes: int) -> list[tuple[int, int]]:
    steps = list(zip(per_axis("scale", scales, axes), per_axis("offset", offsets, axes), strict=True))
    if any(offset >= scale for scale, offset in steps):
        raise ValueError(f"offset must be below the scale {scales}, got {offsets}")
    return steps


def check_planes(kernel: Tensor, x: Tensor) -> None:
    """Refuse a kernel that does not fit the device, batch and channels of pictures like x."""
    check_device("the kernel", kernel, "the picture", x)
    planes = x.shape[:2]
    if kernel.ndim > 3 and not (kernel.shape[0] in (1, planes[0]) and kernel.shape[1] in (1, planes[1])):
        raise ValueError(
            f"a kernel of shape {tuple(kernel.shape)} does not fit pictures with batch and channels "
            f"{tuple(planes)}; expected each of its first two axes to be 1 or the same as theirs"
        )


def check_kernel(kernel: Tensor, complex_too: bool = False) -> None:
    check_float("kernel", kernel, complex_too)
    if not 2 <= kernel.ndim <= 5 or kernel.numel() == 0:
        raise ValueError(
            "kernel must have shape (kh, kw) or (B|1, C|1, kh, kw), with one more axis for volumes, "
            f"got {tuple(kernel.shape)}"
            + (
                "; for signals (B, C, 1, N) use kernel[None], and a scale of (1, s)"
                if kernel.ndim == 1
                else ""
            )
        )


def taps(kernel: Tensor, axes: int) -> Size:
    """The kernel's size, if it suits pictures with that many axes."""
    if kernel.ndim not in (axes, axes + 2):
        expected = "(kh, kw) or (B|1, C|1, kh, kw)" if axes == 2 else "(kd, kh, kw) or (B|1, C|1, kd, kh, kw)"
        raise ValueError(
            f"{'images' if axes == 2 else 'volumes'} need a kernel of shape {expected}; "
            f"got {tuple(kernel.shape)}"
        )
    return tuple(kernel.shape[-axes:])
