"""A blur followed by decimation, with any border."""

import math
from collections.abc import Callable, Sequence
from ctypes import CDLL
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from fsr_torch import native
from fsr_torch.core.constants import Held, held, upload
from fsr_torch.core.eigen import blur_basis, factorize
from fsr_torch.core.geometry import Axes, Layout, blur_axes, canvas, wrapped
from fsr_torch.core.host import moved
from fsr_torch.core.matrices.base import ClosedForm, ElementaryMatrix, GramInverse, Period
from fsr_torch.core.matrices.kronecker import Kronecker
from fsr_torch.core.products.native import NativeBlur
from fsr_torch.core.products.portable import Padded, Polyphase
from fsr_torch.core.products.triton import TritonBlur
from fsr_torch.core.tables import Array, convolution, dense
from fsr_torch.native.fourier import Circulant, can_transform, deconvolution
from fsr_torch.support.cache import lazy
from fsr_torch.support.compat import assume_constant, has_values, is_compiling, is_exporting, is_fixed
from fsr_torch.support.tensors import Size, cast, fold, spatial

_MOST_DIRECT = 300
"""Past this many multiplications for each sample of x, the portable FFTs beat direct taps."""
_MOST_DIRECT_AT_SCALE_1 = 16
"""Past this many, one more native FFT is faster than the two convolutions of a solve."""
_MOST_IN_STRIPS = 0.8
"""Past this share of the picture, the strips along the borders cost more than the blur's own products."""

_axes_once = lru_cache(maxsize=256)(blur_axes)  # a small solve with a new kernel feels their cost


class _Strip(NamedTuple):
    """The same blur on both ends of an axis, with the middle cut out."""

    dim: int
    reach: int
    """How many outputs the border alters. They depend on twice as many."""
    blur: NativeBlur


class Blur(ElementaryMatrix):
    """`stencil` is the flipped kernel, (B|1, C|1, …). Without a `library` it takes the portable form."""

    is_blur = True

    def __init__(self, stencil: Tensor, axes: Axes, library: CDLL | None) -> None:
        self._stencil = stencil
        self._axes = axes
        self._library = library if len(axes) == 2 else None
        self.low = tuple([axis.outputs for axis in axes])
        self.batch, channels = stencil.shape[:2]
        self.same_for_channels = channels == 1
        self.wraps = axes[0].padding == "circular"
        self.is_periodic = all(axis.periodic for axis in axes)

        self._native = None if self._library is None else NativeBlur(self._library, stencil, axes)
        self.products: NativeBlur | Polyphase | Padded
        if self._native is not None and self._native.multiplications <= _MOST_DIRECT:
            self.products = self._native
        else:
            periodic = TritonBlur if _suits_triton(stencil, axes) else Polyphase
            self.products = periodic(stencil, axes) if self.is_periodic else Padded(stencil, axes, periodic)

    @classmethod
    def build(cls, layout: Layout, tensors: Sequence[Tensor], x: Tensor) -> "Blur":
        stencil = stencil_of(tensors[0], x)
        axes = (blur_axes if is_compiling() else _axes_once)(layout, stencil.shape[2:])
        blur = Blur(stencil, axes, native.kernel_for(x))
        if is_dynamo_compiling() and not is_exporting() and is_fixed(tensors[0]):
            assert isinstance(blur.products, Polyphase)
            spectra = _constant_spectra(tensors[0], x.dtype, x.ndim, *layout.integers())
            blur.products.take_spectra(*spectra.tensors)  # the compiler drops what has computed its own
        return blur

    @classmethod
    def is_traceable(cls, layout: Layout) -> bool:
        return layout.padding == "circular" and all(
            g.size * g.unit == g.samples * g.step for g in layout.grids
        )

    def apply(self, x: Tensor) -> Tensor:
        return self.products.apply(x)

    def adjoint(self, w: Tensor) -> Tensor:
        return self.products.adjoint(w)

    def residual(self, y: Tensor | None, x: Tensor) -> Tensor:
        return self._native.residual(y, x) if self.products is self._native else super().residual(y, x)

    def add_adjoint(self, x: Tensor, w: Tensor) -> Tensor:
        return self.products.add_adjoint(x, w)

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        return self.products.gradient(w, x).flip(spatial(x))

    def gram(self, w: Tensor, mu: Tensor) -> Tensor:
        """With borders, A Aᵀ differs from a corner of a circulant matrix only near them."""
        if self.is_periodic or self._axes[0].padding == "valid":
            return self._circulant_gram(w, mu, False)
        if self._library is None or not self._strips:
            return super().gram(w, mu)
        image = self._circulant_gram(w, mu, False)
        for dim, reach, blur in self._strips:
            ends = torch.cat([w.narrow(dim, 0, 2 * reach), w.narrow(dim, -2 * reach, 2 * reach)], dim)
            ends = torch.addcmul(blur.apply(blur.adjoint(ends)), ends, mu)
            for start in (0, -reach):
                image.narrow(dim, start, reach).copy_(ends.narrow(dim, start, reach))
        return image

    def gram_inverse(self, x: Tensor) -> GramInverse:
        if not self.is_periodic and self._kronecker is not None:
            return GramInverse(self._kronecker.invert, exact=True)
        return self.circulant_gram_inverse()

    def circulant_gram_inverse(self) -> GramInverse:
        """The inverse by FFTs, which is exact only if the blur is periodic."""
        circulant = self._circulant_gram
        return GramInverse(lambda r, mu: circulant(r, mu, True), exact=self.is_periodic)

    @lazy
    def closed_form(self) -> ClosedForm | None:
        if not self.is_periodic:
            return None
        if self._library is not None and self._native is not None and can_transform(self.low):
            keeps_size = self._native.scales == (1, 1)
            if keeps_size and self._native.multiplications > _MOST_DIRECT_AT_SCALE_1:
                folded = fold(self._stencil, self.low, [axis.start for axis in self._axes])
                return deconvolution(self._library, folded)
            if self.products is self._native:
                return self._native.closed_form(self._circulant_gram)  # type: ignore[arg-type]
        return self.products.closed_form if isinstance(self.products, Polyphase) else None

    @property
    def period(self) -> Period:
        return blur_period(self._axes)

    def circulant(self, size: Size, like: Tensor) -> "Blur":
        return Blur(moved(self._stencil, like), wrapped(self._axes, size), native.kernel_for(like))

    def periodic_blur(self) -> tuple[Tensor, Axes] | None:
        return (self._stencil, self._axes) if self.is_periodic else None

    def axis_matrices(self) -> list[Array] | None:
        if (factors := self._separated_taps()) is None:
            return None
        pairs = zip(self._axes, factors, strict=True)
        return [dense(convolution(axis, taps), axis.size) for axis, taps in pairs]

    @lazy
    def _circulant_gram(self) -> Callable[[Tensor, Tensor, bool], Tensor]:
        """Multiplies or divides by A Aᵀ + μ; with borders, by that of the blur on a periodic canvas."""
        axes = self._axes if self.is_periodic else canvas(self._axes)
        size = self.low if self.is_periodic else tuple([axis.outputs for axis in axes])
        if self._library is not None and self._native is not None and can_transform(size):
            return Circulant(self._library, self._stencil, self._native.scales, size)
        portable = Polyphase(self._stencil, axes) if self.products is self._native else self.products
        return portable.circulant_gram  # type: ignore[union-attr]

    @lazy
    def _strips(self) -> list[_Strip]:
        """The strips that correct the circulant product, or none if they would not pay."""
        axes = self._axes
        # An even kernel looks as far past one border as the next odd one does.
        reaches = [math.ceil((axis.taps | 1) / axis.scale) for axis in axes]
        share = sum(4 * reach / axis.outputs for reach, axis in zip(reaches, axes, strict=True))
        if self._library is None or share >= _MOST_IN_STRIPS:
            return []
        strips = []
        for i, (axis, reach) in enumerate(zip(axes, reaches, strict=True)):
            cut = axis.outputs - 4 * reach
            ends = axis._replace(size=axis.size - cut * axis.scale, outputs=4 * reach)
            blur = NativeBlur(self._library, self._stencil, (*axes[:i], ends, *axes[i + 1 :]))
            strips.append(_Strip(2 + i, reach, blur))
        return strips

    @lazy
    def _kronecker(self) -> Kronecker | None:
        """The Gram matrix in the eigenvectors of each axis, if the kernel is separable."""
        if (factors := self._separated_taps()) is None:
            return None
        dtype, device = self._stencil.dtype, self._stencil.device
        pairs = zip(self._axes, factors, strict=True)
        bases = [blur_basis(axis, f.shape[:2], f.tobytes(), torch.finfo(dtype).eps) for axis, f in pairs]
        return Kronecker([[upload(part, dtype, device) for part in basis] for basis in bases])

    def _separated_taps(self) -> list[Array] | None:
        """The taps of each axis, if the kernel is their outer product."""
        stencil = self._stencil
        if is_exporting() or not has_values(stencil):
            return None
        return factorize(stencil.detach().cpu().double().numpy(), torch.finfo(stencil.dtype).eps)


@assume_constant
def _constant_spectra(kernel: Tensor, dtype: torch.dtype, axes: int, *numbers: int) -> Held:
    """`Polyphase.real_spectra`, computed while the graph is compiled."""

    def build() -> list[Tensor]:
        stencil = stencil_of(kernel, kernel.new_empty([0] * axes, dtype=dtype))
        blur = Polyphase(stencil, blur_axes(Layout.read(iter(numbers)), stencil.shape[2:]))
        return [part.clone(memory_format=torch.contiguous_format) for part in blur.real_spectra()]

    return held((dtype, numbers), build, kernel)


def _suits_triton(stencil: Tensor, axes: Axes) -> bool:
    multiplications = math.prod([axis.taps / axis.scale for axis in axes])
    return native.uses_triton(stencil) and len(axes) == 2 and multiplications <= _MOST_DIRECT


def stencil_of(kernel: Tensor, x: Tensor) -> Tensor:
    """The kernel flipped, with x's dtype and number of axes."""
    if kernel.ndim < x.ndim:
        kernel = kernel[None, None]
    return cast(kernel.flip(spatial(kernel)), x.dtype)


def blur_period(axes: Axes) -> Period:
    return Period(
        shift=tuple([axis.scale for axis in axes]),
        steps=(1,) * len(axes),
        radius=tuple([max(-axis.start, axis.start + axis.taps - 1) for axis in axes]),
        margin=tuple([0 if axis.padding == "circular" else axis.taps - 1 for axis in axes]),
    )
