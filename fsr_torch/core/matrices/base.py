"""What the solvers may ask of A."""

import math
from abc import ABC
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from fsr_torch._tensors import Size, spatial
from fsr_torch.core.geometry import Axes
from fsr_torch.core.phases import impulses
from fsr_torch.core.products.base import Products
from fsr_torch.core.products.cosines import InCosines
from fsr_torch.core.tables import Array
from fsr_torch.native.fourier import ClosedForm

T = TypeVar("T")


class Gram:
    """A Aᵀ + μ, where μ is (B|1, C|1, 1, 1). This one knows only A's products, and a subclass knows more."""

    exact = False
    """Whether `invert` is the true inverse, or only a preconditioner."""
    closed_form: ClosedForm | None = None
    """Native code that runs the whole formula in one call, if there is any."""

    def __init__(self, products: Products) -> None:
        self.products = products

    def multiply(self, w: Tensor, mu: Tensor) -> Tensor:
        return torch.addcmul(self.products.apply(self.products.adjoint(w)), w, mu)

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        return r.clone()


class Period(NamedTuple):
    """Shifting x by `shift` shifts y by `steps`, away from the borders. Each has one number for each axis."""

    shift: Size
    steps: Size
    margin: Size
    """How many more pixels a twin needs, lest it join borders that A keeps apart."""

    @staticmethod
    def of_one(axes: int) -> "Period":
        return Period((1,) * axes, (1,) * axes, (0,) * axes)


class Factors(NamedTuple):
    """A as a mix of channels and a map of planes, which commute. None is the identity."""

    mix: Tensor | None
    planes: "Matrix | None"


class Matrix(ABC):
    """A at one size, dtype and device."""

    products: Products
    low: Size
    """The size of y."""
    outputs: int | None = None
    """The channels of y, unless they are those of x."""
    batch = 1
    """The number of samples, if each has an A of its own."""
    mixes_channels = False
    """Whether one channel of x may reach another of y."""
    same_for_channels = False
    """Whether it does the same to every channel."""
    is_blur = False
    """Whether y is a picture of x's planes that is no larger, and A Aᵀ has no null space to speak of."""
    has_fast_products = True
    """False if they cost as much as a product with its blocks."""
    is_foreign = False
    """Whether it is a user's, so that only a trial shows what it does."""
    wraps = False
    """Whether it joins opposite borders."""
    period: Period | None = None
    """That of its `twin`, if it has one."""
    is_periodic = False
    """Whether it equals its twin of the same size."""
    periodic_blur: tuple[Tensor, Axes] | None = None
    """The stencil and the axes, if it is one blur that wraps around."""
    _gram: Gram | None = None

    @property
    def gram(self) -> Gram:
        """Built on first use, since A x alone does not need it."""
        if self._gram is None:
            self._gram = self.build_gram()
        return self._gram

    def build_gram(self) -> Gram:
        return Gram(self.products)

    def twin(self, size: Size, like: Tensor) -> "Matrix":
        """The closest periodic matrix, for a size that the period divides, and for tensors like that one."""
        raise NotImplementedError(f"{type(self).__name__} has no period")

    def factors(self) -> Factors | None:
        return Factors(None, self) if self.same_for_channels else None

    def axis_matrices(self) -> list[Array] | None:
        """Dense, (B|1, C|1, m, n), if it acts on each axis by itself."""
        return None

    def in_cosines(self) -> InCosines | None:
        """Its products in the cosine basis, if it is sparse there."""
        return None

    def low_shape(self, shape: Sequence[int]) -> Size:
        """That of A x."""
        return shape[0], self.outputs or shape[1], *self.low

    def split(self, y: Tensor) -> list[Tensor]:
        """The pictures that y holds."""
        return [y]

    def join(self, pictures: Iterator[Tensor]) -> Tensor:
        """The reverse of `split`. It takes as many pictures as it needs."""
        return next(pictures)

    def rows(self, shape: Size, grid: Size, like: Tensor, each_channel: bool) -> Iterator[Tensor]:
        """Aᵀ of the `impulses` of each picture in y, for x of that shape."""
        return map(self.products.adjoint, impulses(self.low_shape(shape), grid, like, each_channel))

    def is_tall(self, shape: Sequence[int]) -> bool:
        """Whether y has more samples than x, which makes A Aᵀ singular."""
        return math.prod(self.low_shape(shape)) > math.prod(shape)

    def coupled(self, v: Tensor) -> Size:
        """The axes of x or y that one linear system spans."""
        return (1, *spatial(v)) if self.mixes_channels else spatial(v)

    def remember(self, x: Tensor, key: Hashable, measure: Callable[[], T]) -> T:
        """A trial's result. A matrix that is made anew for each solve can keep it elsewhere."""
        return measure()


class MatrixWithProducts(Matrix, Products):
    """One that is its own products. It stores no reference to itself, so its memory is freed at once."""

    @property
    def products(self) -> Products:  # type: ignore[override]
        return self

    @property
    def gram(self) -> Gram:
        return self.build_gram()
