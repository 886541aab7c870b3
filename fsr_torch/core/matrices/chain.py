"""One matrix after another."""

import math
from collections.abc import Iterator, Sequence

from torch import Tensor

from fsr_torch._precision import exactly
from fsr_torch._tensors import Size
from fsr_torch.core.matrices.base import Factors, Matrix, MatrixWithProducts, Period
from fsr_torch.core.matrices.stack import FrameStack


def chain(outer: Matrix, inner: Matrix) -> Matrix:
    """`outer` after `inner`, and after each of its frames if it makes several."""
    if isinstance(inner, FrameStack):
        return inner.with_parts([chain(outer, frame) for frame in inner.parts], inner.size)
    if isinstance(inner, Chain):
        return Chain(chain(outer, inner.outer), inner.inner)
    return Chain(outer, inner)


class Chain(MatrixWithProducts):
    """`inner` makes one picture."""

    def __init__(self, outer: Matrix, inner: Matrix) -> None:
        self.outer, self.inner = outer, inner
        self.batch = max(outer.batch, inner.batch)
        self.mixes_channels = outer.mixes_channels or inner.mixes_channels
        self.same_for_channels = outer.same_for_channels and inner.same_for_channels
        self.is_blur = outer.is_blur and inner.is_blur
        self.has_fast_products = outer.has_fast_products and inner.has_fast_products
        self.wraps = outer.wraps and inner.wraps
        self.is_periodic = outer.is_periodic and inner.is_periodic
        if outer.period is not None and inner.period is not None:
            self.period = _chained(outer.period, inner.period)

    def apply(self, x: Tensor) -> Tensor:
        return self.outer.products.apply(self.inner.products.apply(x))

    def adjoint(self, w: Tensor) -> Tensor:
        return self.inner.products.adjoint(self.outer.products.adjoint(w))

    def add_adjoint(self, x: Tensor, w: Tensor) -> Tensor:
        return self.inner.products.add_adjoint(x, self.outer.products.adjoint(w))

    def twin(self, size: Size, like: Tensor) -> Matrix:
        assert self.inner.period is not None
        shift, steps, _ = self.inner.period
        between = tuple(n // p * q for n, p, q in zip(size, shift, steps, strict=True))
        return Chain(self.outer.twin(between, like), self.inner.twin(size, like))

    def factors(self) -> Factors | None:
        return product_of(self.outer.factors(), self.inner.factors())

    def low_shape(self, shape: Sequence[int]) -> Size:
        return self.outer.low_shape(self.inner.low_shape(shape))

    def split(self, y: Tensor) -> list[Tensor]:
        return self.outer.split(y)

    def join(self, pictures: Iterator[Tensor]) -> Tensor:
        return self.outer.join(pictures)

    def rows(self, shape: Size, grid: Size, like: Tensor, each_channel: bool) -> Iterator[Tensor]:
        between = self.inner.low_shape(shape)
        return map(self.inner.products.adjoint, self.outer.rows(between, grid, like, each_channel))


def product_of(outer: Factors | None, inner: Factors | None) -> Factors | None:
    if outer is None or inner is None:
        return None
    mix = inner.mix if outer.mix is None else outer.mix
    if outer.mix is not None and inner.mix is not None:
        mix = exactly(Tensor.matmul, outer.mix, inner.mix)
    if outer.planes is not None and inner.planes is not None:
        return Factors(mix, chain(outer.planes, inner.planes))
    return Factors(mix, outer.planes or inner.planes)


def _chained(outer: Period, inner: Period) -> Period:
    shift, steps, margin = [], [], []
    for axis in range(len(inner.shift)):
        # The least shift of the picture between them that is a whole period for both.
        between = math.lcm(inner.steps[axis], outer.shift[axis])
        shift.append(between // inner.steps[axis] * inner.shift[axis])
        steps.append(between // outer.shift[axis] * outer.steps[axis])
        margin.append(inner.margin[axis] + outer.margin[axis] * shift[-1] // between)
    return Period(tuple(shift), tuple(steps), tuple(margin))
