"""A blur followed by decimation, with any border."""

from ctypes import CDLL
from functools import partial

import torch
from torch import Tensor

from fsr_torch import native
from fsr_torch._compat import has_values, is_exporting
from fsr_torch._tensors import Size, fold
from fsr_torch.core.constants import upload
from fsr_torch.core.eigen import blur_basis, factorize
from fsr_torch.core.geometry import Axes, canvas, wrapped
from fsr_torch.core.host import moved
from fsr_torch.core.matrices.base import Gram, Matrix, Period
from fsr_torch.core.matrices.circulant import Circulant, Filter, NearlyCirculant, PortableFilter, cpu_filter
from fsr_torch.core.matrices.kronecker import Kronecker
from fsr_torch.core.products.native import NativeBlur
from fsr_torch.core.products.portable import Padded, Polyphase
from fsr_torch.core.tables import Array, convolution, dense
from fsr_torch.native import fourier as native_fourier

_MOST_DIRECT = 300
"""Past this many multiplications for each sample of x, the portable FFTs beat the native convolution."""
_MOST_DIRECT_AT_SCALE_1 = 16
"""Past this many, one more native FFT is faster than the two convolutions of a solve."""


class Blur(Matrix):
    """`stencil` is the flipped kernel, (B|1, C|1, …). Without a `library` it takes the portable form."""

    is_blur = True

    def __init__(self, stencil: Tensor, axes: Axes, library: CDLL | None) -> None:
        self._stencil = stencil
        self._axes = axes
        self._library = library if stencil.ndim == 4 else None
        self.low = tuple([axis.outputs for axis in axes])
        self.batch = stencil.shape[0]
        self.same_for_channels = stencil.shape[1] == 1
        self.wraps = axes[0].padding == "circular"
        self.period = blur_period(axes)
        self.is_periodic = all(axis.periodic for axis in axes)
        self.periodic_blur = (stencil, axes) if self.is_periodic else None
        direct = None if self._library is None else NativeBlur(self._library, stencil, axes)
        self._multiplications = 0 if direct is None else direct.multiplications
        if direct is not None and direct.multiplications <= _MOST_DIRECT:
            self.products = direct
        else:
            self.products = (Polyphase if self.is_periodic else Padded)(stencil, axes)

    def twin(self, size: Size, like: Tensor) -> Matrix:
        return Blur(moved(self._stencil, like), wrapped(self._axes, size), native.kernel_for(like))

    def build_gram(self) -> Gram:
        if self.is_periodic:
            return Circulant(self.products, self._filter(self._axes), self._deconvolution())
        if (bases := self._separable_bases()) is not None:
            return Kronecker(self.products, bases)
        smaller = None if self._library is None else partial(NativeBlur, self._library, self._stencil)
        return NearlyCirculant(self.products, self._filter(canvas(self._axes)), self._axes, smaller)

    def axis_matrices(self) -> list[Array] | None:
        if (factors := self._factors()) is None:
            return None
        return [
            dense(convolution(axis, taps), axis.size) for axis, taps in zip(self._axes, factors, strict=True)
        ]

    def _deconvolution(self) -> native_fourier.Deconvolution | None:
        """For a periodic blur, if that is the fastest solve."""
        if self._library is None or self._multiplications <= _MOST_DIRECT_AT_SCALE_1:
            return None
        if any(axis.scale > 1 for axis in self._axes) or not native_fourier.can_transform(self.low):
            return None
        folded = fold(self._stencil, self.low, [axis.start for axis in self._axes])
        return native_fourier.Deconvolution(self._library, folded)

    def _factors(self) -> list[Array] | None:
        """The taps of each axis, if the kernel is their outer product."""
        stencil = self._stencil
        if is_exporting() or not has_values(stencil):
            return None
        return factorize(stencil.detach().cpu().double().numpy(), torch.finfo(stencil.dtype).eps)

    def _separable_bases(self) -> list[list[Tensor]] | None:
        """The eigenvalues and eigenvectors of each axis."""
        if (factors := self._factors()) is None:
            return None
        stencil, rounding = self._stencil, torch.finfo(self._stencil.dtype).eps
        pairs = zip(self._axes, factors, strict=True)
        bases = [blur_basis(axis, taps.shape[:2], taps.tobytes(), rounding) for axis, taps in pairs]
        return [[upload(part, stencil.dtype, stencil.device) for part in basis] for basis in bases]

    def _filter(self, axes: Axes) -> Filter:
        if self._library is not None and not isinstance(self.products, Polyphase):
            return cpu_filter(self._library, self._stencil, axes)
        inner = self.products.inner if isinstance(self.products, Padded) else self.products
        assert isinstance(inner, Polyphase)
        return PortableFilter(inner.eigenvalues(), inner.fourier)


def blur_period(axes: Axes) -> Period:
    margins = [0 if axis.padding == "circular" else axis.taps - 1 for axis in axes]
    return Period(tuple([axis.scale for axis in axes]), (1,) * len(axes), tuple(margins))
