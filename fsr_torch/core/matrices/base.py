"""What every matrix answers. It defines `apply` and `adjoint`; structure.py has what only some know."""

import zlib
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from fsr_torch.core.backends import Backend
from fsr_torch.core.geometry import Layout
from fsr_torch.core.products.blur import ClosedForm, LiveBlur, Products
from fsr_torch.support.tensors import Size, probe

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

    # ---- Shifts

    @property
    def period(self) -> Period | None:
        """The period of its circulant approximation, if it has one."""
        return None

    def circulant(self, size: Size, like: Tensor) -> "Matrix":
        """The closest periodic matrix, for a size that the period divides and for tensors like that one."""
        raise NotImplementedError(f"{type(self).__name__} has no period")

    # ---- Factors

    def factors(self) -> Factors | None:
        return Factors(None, self) if self.same_for_channels else None

    @property
    def root(self) -> Tensor | None:
        """The factor of each sample of y, if the matrix is those factors times `unweighted`."""
        return None

    @property
    def unweighted(self) -> "Matrix":
        return self


class ElementaryMatrix(Matrix):
    """A matrix that a layout and a few tensors define. It is linear in the first of them, its kernel."""

    classes: ClassVar[dict[int, type["ElementaryMatrix"]]] = {}
    """Every subclass by its `tag`."""
    tag: ClassVar[int]
    """The number that stands for the class in a compiled graph."""
    host_reads_tensors: ClassVar[bool] = False
    """Whether building it needs their values, which an accelerator waits for and an export lacks."""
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
