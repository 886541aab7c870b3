"""A built-in operator at one size, dtype and device: its products, and its Gram matrix."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from ctypes import CDLL
from functools import partial

import torch
from torch import Tensor

from fsr_torch._compat import has_values, is_exporting
from fsr_torch._tensors import spatial
from fsr_torch.core.constants import constants, upload
from fsr_torch.core.eigen import blur_basis, factorize
from fsr_torch.core.geometry import Axes, Layout, blur_axes, canvas
from fsr_torch.core.matrices.base import Gram
from fsr_torch.core.matrices.circulant import Circulant, Filter, NearlyCirculant, PortableFilter, cpu_filter
from fsr_torch.core.matrices.kronecker import Kronecker
from fsr_torch.core.matrices.metric import Metric
from fsr_torch.core.products.banded import Banded
from fsr_torch.core.products.base import Products
from fsr_torch.core.products.native import NativeBlur
from fsr_torch.core.products.portable import Padded, Polyphase

Inverse = Callable[[Tensor, Tensor], Tensor]
"""Takes a picture and μ."""
DIRECT = 300
"""Past this many multiplications for each sample of x, the portable FFTs beat the native convolution."""


class Matrix(ABC):
    """A, as the solvers see it."""

    products: Products
    wraps = False
    """Whether it joins opposite borders."""
    mixes_channels = False
    """Whether one channel of x may reach another of y."""
    periodic: tuple[Tensor, Axes] | None = None
    """The stencil and the axes, if it is a periodic blur."""
    stacked = False
    """Whether y is several frames, and so no picture."""
    tall = False
    """Whether y has more samples than x, which makes A Aᵀ singular."""
    _gram: Gram | None = None

    @property
    def gram(self) -> Gram:
        """Built on first use, since A x alone does not need it."""
        if self._gram is None:
            self._gram = self.build_gram()
        return self._gram

    @abstractmethod
    def build_gram(self) -> Gram: ...

    def normal_inverse(self, metric: Metric | None, x: Tensor) -> Inverse | None:
        """Something close to (AᵀA/μ + M)⁻¹ for pictures like x, if it knows of any."""
        return None

    def own_solver(self, metric: Metric | None) -> Callable[..., tuple[Tensor, Tensor | None]] | None:
        """A `Solver`, if it has a better one than those that serve every matrix."""
        return None

    def coupled(self, r: Tensor) -> tuple[int, ...]:
        """The axes of r that one linear system spans."""
        return (1, *spatial(r)) if self.mixes_channels else spatial(r)


class MatrixWithProducts(Matrix, Products):
    """One that is its own products. It stores no reference to itself, so its memory is freed at once."""

    @property
    def products(self) -> Products:  # type: ignore[override]
        return self

    @property
    def gram(self) -> Gram:
        return self.build_gram()


class Resampling(Matrix):
    def __init__(self, layout: Layout, x: Tensor, library: CDLL | None) -> None:
        self.products, self._layout, self._empty = Banded(layout, x, library), layout, x.new_empty(0)

    def build_gram(self) -> Gram:
        (kind, padding, grids, _), x = self._layout, self._empty
        rounding = torch.finfo(x.dtype).eps
        bases = [constants(x, "resampling_basis", kind, padding, rounding, *grid) for grid in grids]
        return Kronecker(self.products, bases)


class Blur(Matrix):
    def __init__(self, layout: Layout, stencil: Tensor, library: CDLL | None) -> None:
        self._stencil, self._axes = stencil, blur_axes(layout, stencil.shape[2:])
        self._library, self.wraps = library if stencil.ndim == 4 else None, layout.padding == "circular"
        if all(axis.periodic for axis in self._axes):
            self.periodic = stencil, self._axes
        self.products = blur_products(stencil, self._axes, self._library)

    def build_gram(self) -> Gram:
        stencil, axes = self._stencil, self._axes
        if self.periodic is not None:
            return Circulant(self.products, self._filter(axes))
        if not is_exporting() and has_values(stencil):
            rounding = torch.finfo(stencil.dtype).eps
            if factors := factorize(stencil.detach().cpu().double().numpy(), rounding):
                pairs = zip(axes, factors, strict=True)
                bases = [blur_basis(axis, f.shape[:2], f.tobytes(), rounding) for axis, f in pairs]
                tensors = [[upload(part, stencil.dtype, stencil.device) for part in b] for b in bases]
                return Kronecker(self.products, tensors)
        smaller = None if self._library is None else partial(NativeBlur, self._library, stencil)
        return NearlyCirculant(self.products, self._filter(canvas(axes)), axes, smaller)

    def _filter(self, axes: Axes) -> Filter:
        if self._library is not None and not isinstance(self.products, Polyphase):
            return cpu_filter(self._library, self._stencil, axes)
        inner = self.products.inner if isinstance(self.products, Padded) else self.products
        assert isinstance(inner, Polyphase)
        return PortableFilter(inner.eigenvalues(), inner.fourier)


def blur_products(stencil: Tensor, axes: Axes, library: CDLL | None) -> Products:
    if library is not None and _work(stencil, axes) <= DIRECT:
        return NativeBlur(library, stencil, axes)
    return (Polyphase if all(axis.periodic for axis in axes) else Padded)(stencil, axes)


def _work(stencil: Tensor, axes: Axes) -> float:
    """Multiplications for each sample of x. The native code skips zeros."""
    phases, taps = math.prod(axis.scale for axis in axes), math.prod(stencil.shape[2:])
    return (taps if taps <= DIRECT * phases else int(stencil.count_nonzero((2, 3)).max())) / phases
