"""Structures that a few matrices have, and a faster solver needs. A matrix inherits those that it has."""

from abc import abstractmethod
from typing import NamedTuple

from torch import Tensor

from fsr_torch.core.geometry import Axes
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.tables import Array
from fsr_torch.support.tensors import Map, Size


class Spectrum(NamedTuple):
    """Eigenvalues (B|1, C|1, …): in the order of `fftn` if `periodic`, or else of the cosine transform."""

    values: Tensor
    periodic: bool
    spacing: tuple[float, ...] = ()
    """Of each axis, if the matrix takes differences."""


class Basis(NamedTuple):
    """A change of variables. `forth` gives the new ones, and `back` is its adjoint."""

    forth: Map
    back: Map


class Rebased(NamedTuple):
    """A between other bases of x and y. `arrange` puts a spectrum's values in the order of x's new basis."""

    a: "Matrix"
    size: Size
    """That of x's coefficients."""
    of_x: Basis
    of_y: Basis | None
    arrange: Map


class Convolves(Matrix):
    """One stencil, with a stride and some border."""

    @abstractmethod
    def periodic_blur(self) -> tuple[Tensor, Axes] | None:
        """The stencil and the axes, if it wraps around."""

    @abstractmethod
    def axis_matrices(self) -> list[Array] | None:
        """A dense matrix (B|1, C|1, m, n) for each axis, if it acts on each by itself."""


def periodic_blur(a: Matrix) -> tuple[Tensor, Axes] | None:
    """The stencil and the axes, if it is one blur that wraps around."""
    return a.periodic_blur() if isinstance(a, Convolves) else None


class HasSpectrum(Matrix):
    @abstractmethod
    def normal_spectrum(self) -> Spectrum:
        """The eigenvalues of AᵀA, which the Fourier or the cosine transform makes diagonal."""


class Rebases(Matrix):
    @abstractmethod
    def rebased(self, periodic: bool) -> Rebased | None:
        """The matrix for x's Fourier coefficients if `periodic`, or else its cosines, if it is fast there."""


class Absorbs(Matrix):
    @abstractmethod
    def absorb(self, inner: Matrix) -> Matrix | None:
        """This matrix after `inner` as one matrix, if that keeps a structure which a chain would hide."""


class NearlyDiagonalGram(Matrix):
    @abstractmethod
    def gram_diagonal(self, gains: Tensor) -> Tensor:
        """The diagonal of A diag(gains) Aᵀ, which is nearly all of it."""


class KnownByTrial(Matrix):
    @abstractmethod
    def acts_like_a_blur(self, x: Tensor) -> bool:
        """What `is_blur` says of other matrices, for pictures like x."""


class Estimated(Matrix):
    """A matrix that is itself only estimated, so that digits past its limits would be its errors."""

    start: Tensor
    """A rough x."""
    steps: int
    tolerance: float

    @abstractmethod
    def normal_diagonal(self) -> Tensor:
        """The diagonal of AᵀA, which is nearly all of it."""
