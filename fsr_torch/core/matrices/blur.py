"""A blur followed by decimation, with any border."""

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from fsr_torch.core.backends import Backend, backend_for
from fsr_torch.core.constants import upload
from fsr_torch.core.eigen import blur_basis, factorize
from fsr_torch.core.geometry import Axes, Layout, blur_axes, wrapped
from fsr_torch.core.host import moved
from fsr_torch.core.matrices.base import ElementaryMatrix, GramSolve, Period
from fsr_torch.core.matrices.structure import Convolves
from fsr_torch.core.products.blur import ClosedForm, LiveBlur
from fsr_torch.core.products.kronecker import Kronecker
from fsr_torch.core.tables import Array, convolution, dense
from fsr_torch.support.cache import lazy
from fsr_torch.support.compat import has_values, is_compiling, is_exporting
from fsr_torch.support.tensors import Size, cast, spatial

_axes_once = lru_cache(maxsize=256)(blur_axes)  # a small solve with a new kernel feels their cost


class Blur(ElementaryMatrix, Convolves):
    """`stencil` is the flipped kernel, (B|1, C|1, …)."""

    is_blur = True

    def __init__(self, stencil: Tensor, axes: Axes, backend: Backend) -> None:
        self._stencil = stencil
        self._axes = axes
        self._backend = backend
        self.low = tuple([axis.outputs for axis in axes])
        self.batch, channels = stencil.shape[:2]
        self.same_for_channels = channels == 1
        self.wraps = axes[0].padding == "circular"
        self.is_periodic = all(axis.periodic for axis in axes)
        self.products = backend.blur(stencil, axes)

    @classmethod
    def build(cls, layout: Layout, tensors: Sequence[Tensor], x: Tensor) -> "Blur":
        stencil = stencil_of(tensors[0], x)
        axes = (blur_axes if is_compiling() else _axes_once)(layout, stencil.shape[2:])
        return Blur(stencil, axes, backend_for(x))

    @classmethod
    def live(cls, layout: Layout, tensors: Sequence[Tensor], backend: Backend) -> LiveBlur | None:
        return backend.live_blur(tensors[0], layout)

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
        return self.products.residual(y, x)

    def add_adjoint(self, x: Tensor, w: Tensor) -> Tensor:
        return self.products.add_adjoint(x, w)

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        return self.products.gradient(w, x).flip(spatial(x))

    def gram(self, w: Tensor, mu: Tensor) -> Tensor:
        if self.is_periodic or self._axes[0].padding == "valid":
            return self.products.circulant_gram(w, mu, False)
        return self.products.gram(w, mu)

    def gram_inverse(self, x: Tensor) -> GramSolve:
        if not self.is_periodic and self._kronecker is not None:
            return GramSolve(self._kronecker.invert, exact=True)
        return self.circulant_gram_inverse()

    def circulant_gram_inverse(self) -> GramSolve:
        """The inverse by FFTs, which is exact only if the blur is periodic."""
        circulant = self.products.circulant_gram
        return GramSolve(lambda r, mu: circulant(r, mu, True), exact=self.is_periodic)

    @lazy
    def closed_form(self) -> ClosedForm | None:
        return self.products.closed_form()

    @property
    def period(self) -> Period:
        return blur_period(self._axes)

    def circulant(self, size: Size, like: Tensor) -> "Blur":
        return Blur(moved(self._stencil, like), wrapped(self._axes, size), backend_for(like))

    def periodic_blur(self) -> tuple[Tensor, Axes] | None:
        return (self._stencil, self._axes) if self.is_periodic else None

    def axis_matrices(self) -> list[Array] | None:
        if (factors := self._separated_taps()) is None:
            return None
        pairs = zip(self._axes, factors, strict=True)
        return [dense(convolution(axis, taps), axis.size) for axis, taps in pairs]

    @lazy
    def _kronecker(self) -> Kronecker | None:
        """The Gram matrix in the eigenvectors of each axis, if the kernel is separable."""
        if (factors := self._separated_taps()) is None:
            return None
        dtype, device = self._stencil.dtype, self._stencil.device
        pairs = zip(self._axes, factors, strict=True)
        bases = [blur_basis(axis, f.shape[:2], f.tobytes(), torch.finfo(dtype).eps) for axis, f in pairs]
        return self._backend.kronecker([[upload(part, dtype, device) for part in basis] for basis in bases])

    def _separated_taps(self) -> list[Array] | None:
        """The taps of each axis, if the kernel is their outer product."""
        stencil = self._stencil
        if is_exporting() or not has_values(stencil):
            return None
        return factorize(stencil.detach().cpu().double().numpy(), torch.finfo(stencil.dtype).eps)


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
