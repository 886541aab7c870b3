"""What a solver may ask of a matrix. Each default is the answer of a matrix without that structure."""

import math
import zlib
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from fsr_torch.core.backends import Backend
from fsr_torch.core.geometry import Axes, Layout
from fsr_torch.core.phases import impulses
from fsr_torch.core.products.blur import BoundSolve, ClosedForm, LiveBlur, Products
from fsr_torch.core.tables import Array
from fsr_torch.support.tensors import Map, Size, probe

Inverse = Callable[[Tensor, Tensor], Tensor]
"""The inverse of a matrix that depends on μ. It takes a vector and μ, and returns a new tensor."""


class GramSolve(NamedTuple):
    """(A Aᵀ + μ)⁻¹, or a preconditioner for it."""

    apply: Inverse
    exact: bool


class Period(NamedTuple):
    """Shifting x by `shift` shifts y by `steps`, away from the borders. Each has one number for each axis."""

    shift: Size
    steps: Size
    radius: Size
    """How far from its own place a sample of y reads x."""
    margin: Size
    """The pixels that a circulant approximation adds, lest it join borders that A keeps apart."""

    @staticmethod
    def pixelwise(shift: Size) -> "Period":
        """The period of a matrix whose every sample reads its own pixel alone."""
        return Period(shift, shift, (0,) * len(shift), (0,) * len(shift))

    def low(self, size: Size) -> Size:
        """The size of a picture in y, for a periodic x of that size."""
        return tuple([n // p * q for n, p, q in zip(size, self.shift, self.steps, strict=True)])


class Factors(NamedTuple):
    """A as a mix of the channels and one map for all planes, which commute. None is the identity."""

    mix: Tensor | None
    planes: "Matrix | None"


class Sensors(NamedTuple):
    """A as parts that each read x. `unpack` turns y into the y of each part, and `pack` is its reverse."""

    parts: list[Factors | None]
    unpack: Callable[[Tensor], list[Tensor]]
    pack: Callable[[Sequence[Tensor]], Tensor]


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


class Estimate(NamedTuple):
    """For an A that is itself only estimated: a rough x, and the limits past which digits are its errors."""

    start: Tensor
    steps: int
    tolerance: float


class Matrix(Products):
    """A linear map of pictures of one size, dtype and device. No product changes or returns an argument."""

    low: Size
    """The size of y."""
    outputs: int | None = None
    """The channels of y, unless they are those of x."""
    frames = 1
    """How many pictures lie one below the other in y."""
    batch = 1
    """The number of samples, if each has a matrix of its own."""
    mixes_channels = False
    """Whether one channel of x may reach another of y."""
    same_for_channels = False
    """Whether it does the same to every channel."""
    is_blur = False
    """Whether y is a picture of x's planes that is no larger, and A Aᵀ has no null space to speak of."""
    is_known = True
    """False for a user's matrix, of which only trials tell anything."""
    has_fast_products = True
    """False if a product costs as much as one with its blocks at each frequency."""
    wraps = False
    """Whether it joins opposite borders."""
    is_periodic = False
    """Whether it equals its own circulant approximation."""

    # ---- Products

    def normal(self, x: Tensor) -> Tensor:
        """AᵀA x."""
        return self.adjoint(self.apply(x))

    def gain(self, x: Tensor) -> Tensor:
        """The root mean square of the singular values, from one product with a picture like x."""
        v = probe(x.shape, x)
        image = self.apply(v)
        return (image.square().sum() / v.square().mean() / min(image.numel(), v.numel())).sqrt()

    # ---- The form of y

    def low_shape(self, shape: Sequence[int]) -> Size:
        """The shape of A x, for an x of that shape."""
        return shape[0], self.outputs or shape[1], *self.low

    def is_tall(self, shape: Sequence[int]) -> bool:
        """Whether y has more samples than x, which makes A Aᵀ singular."""
        return math.prod(self.low_shape(shape)) > math.prod(shape)

    def acts_like_a_blur(self, x: Tensor) -> bool:
        """`is_blur`, which a user's matrix answers by a trial."""
        return self.is_blur

    def split(self, y: Tensor) -> list[Tensor]:
        """The pictures that y holds."""
        return [y] if self.frames == 1 else list(y.chunk(self.frames, 2))

    def join(self, pictures: Iterator[Tensor]) -> Tensor:
        """The reverse of `split`. It takes as many pictures as it needs."""
        frames = [next(pictures) for _ in range(self.frames)]
        return frames[0] if self.frames == 1 else torch.cat(frames, 2)

    # ---- Inverses

    def gram_inverse(self, x: Tensor) -> GramSolve | None:
        """The matrix's own inverse of A Aᵀ + μ, for pictures like x."""
        return None

    @property
    def closed_form(self) -> ClosedForm | None:
        """The residual, the exact Gram inverse and the adjoint, fused to save passes over the pictures."""
        return None

    def bound_solve(self, prior: Tensor) -> BoundSolve | None:
        """The closed form for priors like that one, if there is a shorter way to call it."""
        return None

    # ---- Shifts

    @property
    def period(self) -> Period | None:
        """The period of its circulant approximation, if it has one."""
        return None

    def circulant(self, size: Size, like: Tensor) -> "Matrix":
        """The closest periodic matrix, for a size that the period divides and for tensors like that one."""
        raise NotImplementedError(f"{type(self).__name__} has no period")

    def periodic_blur(self) -> tuple[Tensor, Axes] | None:
        """The stencil and the axes, if it is one blur that wraps around."""
        return None

    def rows(self, x: Tensor, grid: Size, each_channel: bool) -> Iterator[Tensor]:
        """Aᵀ of the `impulses` of each picture in y, for pictures like x."""
        blanks = self.split(x.new_zeros(self.low_shape(x.shape)))
        for i, blank in enumerate(blanks):
            for impulse in impulses(blank, grid, each_channel):
                yield self.adjoint(self.join(iter([*blanks[:i], impulse, *blanks[i + 1 :]])))

    # ---- Factors

    def factors(self) -> Factors | None:
        return Factors(None, self) if self.same_for_channels else None

    def sensors(self) -> Sensors:
        return Sensors([self.factors()], lambda y: [y], lambda parts: parts[0])

    def axis_matrices(self) -> list[Array] | None:
        """A dense matrix (B|1, C|1, m, n) for each axis, if it acts on each by itself."""
        return None

    def absorb(self, inner: "Matrix") -> "Matrix | None":
        """This matrix after `inner` as one matrix, if that keeps a structure which a chain would hide."""
        return None

    @property
    def root(self) -> Tensor | None:
        """The factor of each sample of y, if the matrix is those factors times `unweighted`."""
        return None

    @property
    def unweighted(self) -> "Matrix":
        return self

    # ---- Diagonal forms

    def normal_spectrum(self) -> Spectrum | None:
        """The eigenvalues of AᵀA, if the Fourier or the cosine transform makes it diagonal."""
        return None

    def rebased(self, periodic: bool) -> Rebased | None:
        """The matrix for x's Fourier coefficients if `periodic`, or else its cosines, if it is fast there."""
        return None

    def gram_diagonal(self, gains: Tensor) -> Tensor | None:
        """The diagonal of A diag(gains) Aᵀ, if that is nearly all of it."""
        return None

    def normal_diagonal(self) -> Tensor | None:
        """The diagonal of AᵀA, if that is nearly all of it."""
        return None

    @property
    def estimate(self) -> Estimate | None:
        return None


class ElementaryMatrix(Matrix):
    """A matrix that a layout and a few tensors define. It is linear in the first of them, its kernel."""

    classes: ClassVar[dict[int, type["ElementaryMatrix"]]] = {}
    """Every subclass by its `tag`."""
    tag: ClassVar[int]
    """The number that stands for the class in a compiled graph."""
    host_reads_tensors: ClassVar[bool] = False
    """Whether building it needs their values, which an accelerator waits for and an export lacks."""
    has_spectrum: ClassVar[bool] = False
    """Whether it has a `normal_spectrum`."""
    reads_halves: ClassVar[bool] = False
    """Whether its float32 matrix takes pictures in half precision, where the back end does."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.tag = zlib.crc32(cls.__name__.encode())
        cls.classes[cls.tag] = cls

    @classmethod
    @abstractmethod
    def build(cls, layout: Layout, tensors: Sequence[Tensor], x: Tensor) -> "ElementaryMatrix":
        """The matrix for pictures with x's dtype and device. Later edits of the tensors do not reach it."""

    @classmethod
    def live(cls, layout: Layout, tensors: Sequence[Tensor], backend: Backend) -> LiveBlur | None:
        """Products that read the tensors in each call, and so need no building, if the back end has them."""
        return None

    @classmethod
    def is_traceable(cls, layout: Layout) -> bool:
        """Whether a compiler can follow its products and its exact solve, which never wait for the host."""
        return False

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        """The derivative of ⟨w, A x⟩ by the kernel."""
        raise NotImplementedError(f"{type(self).__name__} has no kernel")
