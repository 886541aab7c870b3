"""Convolution followed by decimation: the paper's A = S H."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import torch
from torch import Tensor

from fsr_torch._checks import check_choice, check_device, check_float, each, keep, per_axis, whole
from fsr_torch._forms import Form, Pairs
from fsr_torch._names import PADDINGS
from fsr_torch._tensors import Size, smooth_length, wrap
from fsr_torch.operators.base import Routed
from fsr_torch.operators.filters import Grid
from fsr_torch.operators.geometry import Axes, Axis, pad
from fsr_torch.operators.linear import Linear
from fsr_torch.operators.routes.base import Route
from fsr_torch.operators.routes.choice import choose
from fsr_torch.operators.routes.fourier import Fourier


class BlurDownsample(Routed):
    """Convolve with `kernel`, then keep samples `offset, offset + scale, …`.

    Args:
        kernel: (kh, kw) or (B|1, C|1, kh, kw), with one more axis for volumes. It is convolved about index
            `k // 2` and used as given. An `nn.Parameter` is learned, and a predicted one gets gradients.
        scale: A whole number, or one for each axis. 1 is deblurring.
        padding: "circular", "reflect", "replicate" or "zeros", as in `nn.Conv2d`; or "valid", which assumes
            nothing beyond the border, so that x is larger by the kernel's size less one.
        offset: The first sample kept, below `scale`; one number or one for each axis.

    Example:
        >>> op = fsr.BlurDownsample(fsr.kernels.gaussian(9, 1.6), 4)
        >>> y = op(torch.rand(2, 3, 64, 48))
        >>> y.shape, op.adjoint(y).shape
        (torch.Size([2, 3, 16, 12]), torch.Size([2, 3, 64, 48]))
    """

    kernel: Tensor

    def __init__(
        self,
        kernel: Tensor,
        scale: int | Sequence[int],
        padding: str = "circular",
        offset: int | Sequence[int] = 0,
    ) -> None:
        super().__init__()
        check_choice("padding", padding, PADDINGS)
        hint = "; use fsr.Resize for a fractional scale"
        self.scale = each(scale, lambda value: whole("scale", value, hint=hint))
        self.offset = each(offset, lambda value: whole("offset", value, least=0))
        self.padding = padding
        self._steps(_batched(kernel).ndim - 2)
        keep(self, "kernel", kernel)

    def extra_repr(self) -> str:
        shape = tuple(self.kernel.shape)
        return f"kernel={shape}, scale={self.scale}, padding={self.padding!r}, offset={self.offset}"

    def _linear(self, size: Size, like: Tensor) -> Linear:
        kernel = self.kernel
        self._check_fit(like)

        def build() -> tuple[Axes, Route, Callable[[], Fourier] | None]:
            axes, stencil = self._axes(size), self._stencil().to(like.dtype)
            periodic = all(axis.periodic for axis in axes)
            return axes, choose(stencil, axes), cache(lambda: Fourier(stencil, axes)) if periodic else None

        key = (size, kernel.shape, self.scale, self.padding, self.offset, like.dtype, like.device)
        axes, route, fourier = self._cache.get(key, build, kernel)
        low = (*like.shape[:2], *(axis.outputs for axis in axes))
        return Linear(route, low, Form((kernel,), partial(_pairing, axes)), fourier)

    def _low(self, size: Size, like: Tensor) -> Size:
        self._check_fit(like)
        return super()._low(size, like)

    def _check_fit(self, like: Tensor) -> None:
        kernel, planes = self.kernel, like.shape[:2]
        check_device("the kernel", kernel, "the picture", like)
        if kernel.ndim > 3 and any(n != 1 and n != m for n, m in zip(kernel.shape, planes, strict=False)):
            raise ValueError(
                f"a kernel of shape {tuple(kernel.shape)} does not fit pictures with batch and channels "
                f"{tuple(planes)}; expected each of its first two axes to be 1 or the same as theirs"
            )

    def _blueprint(self) -> tuple[object, ...]:
        return self.scale, self.padding, self.offset

    def _stencil(self) -> Tensor:
        return _flip(_batched(self.kernel))

    def _kernel_gradient(self, w: Tensor, x: Tensor) -> Tensor:
        """The derivative of ⟨w, A x⟩ by the batched kernel."""
        return _flip(_correlation(self._axes(tuple(x.shape[2:])), [(w, x)], _batched(self.kernel).shape[:2]))

    def _size(self, y: Tensor) -> Size:
        taps = self._taps(y.ndim - 2)
        margins = [k - 1 if self.padding == "valid" else 0 for k in taps]
        scales = per_axis("scale", self.scale, len(taps))
        return tuple(m * s + margin for m, s, margin in zip(y.shape[2:], scales, margins, strict=True))

    def _grids(self, size: Size) -> tuple[Grid, ...]:
        return tuple(
            Grid(axis.size, axis.outputs, axis.start + (axis.taps - 1) / 2, axis.scale, axis.periodic)
            for axis in self._axes(size)
        )

    def _axes(self, size: Size) -> Axes:
        axes, valid = [], self.padding == "valid"
        for n, k, (scale, offset) in zip(size, self._taps(len(size)), self._steps(len(size)), strict=True):
            least = offset + (k if valid else 1)
            if n < least:
                raise ValueError(
                    f"a picture of size {size} is too small for {self.extra_repr()}; "
                    f"expected at least {least} samples where it has {n}"
                )
            start = offset if valid else offset - (k - 1) // 2
            axes.append(Axis(n, (n - least) // scale + 1, k, scale, start, self.padding))
        return tuple(axes)

    def _taps(self, axes: int) -> Size:
        shape = tuple(self.kernel.shape)
        if len(shape) not in (axes, axes + 2):
            expected = (
                "(kh, kw) or (B|1, C|1, kh, kw)" if axes == 2 else "(kd, kh, kw) or (B|1, C|1, kd, kh, kw)"
            )
            raise ValueError(
                f"{'images' if axes == 2 else 'volumes'} need a kernel of shape {expected}, got {shape}"
            )
        return shape[-axes:]

    def _steps(self, axes: int) -> list[tuple[int, int]]:
        steps = list(
            zip(per_axis("scale", self.scale, axes), per_axis("offset", self.offset, axes), strict=True)
        )
        if any(offset >= scale for scale, offset in steps):
            raise ValueError(f"offset must be below the scale {self.scale}, got {self.offset}")
        return steps


def _batched(kernel: Tensor) -> Tensor:
    check_float("kernel", kernel)
    if not 2 <= kernel.ndim <= 5 or kernel.numel() == 0:
        raise ValueError(
            "kernel must have shape (kh, kw) or (B|1, C|1, kh, kw), with one more axis for volumes, "
            f"got {tuple(kernel.shape)}"
        )
    return kernel[None, None] if kernel.ndim < 4 else kernel


def _flip(kernel: Tensor) -> Tensor:
    return kernel.flip(tuple(range(2, kernel.ndim))).contiguous()


def _pairing(axes: Axes, pairs: Pairs, kernel: Tensor) -> Tensor:
    """Σ ⟨w, A x⟩."""
    stencil = _flip(_batched(kernel))
    return (_correlation(axes, pairs, stencil.shape[:2]) * stencil).sum()


def _correlation(axes: Axes, pairs: Pairs, planes: Size) -> Tensor:
    """Of each x with its w, at every tap, summed down to the batch and channels `planes`."""
    dims = tuple(range(-len(axes), 0))
    lengths = [smooth_length(-(-axis.span // axis.scale)) for axis in axes]
    size = [n * axis.scale for n, axis in zip(lengths, axes, strict=True)]
    spectra = []
    for w, x in pairs:
        high, low = torch.fft.rfftn(pad(x, axes), size, dims), torch.fft.fftn(w, lengths, dims)
        for dim in dims:  # zero insertion repeats the spectrum
            low = wrap(low, dim, 0, high.shape[dim])
        spectra.append((high * low.conj()).sum_to_size(*planes, *high.shape[2:]))
    correlation = torch.fft.irfftn(sum(spectra[1:], spectra[0]), size, dims)
    return correlation[(..., *(slice(axis.taps) for axis in axes))]
