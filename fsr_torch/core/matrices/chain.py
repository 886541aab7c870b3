"""One matrix after another."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from fsr_torch.core.matrices.base import Factors, GramSolve, Matrix, Period
from fsr_torch.core.matrices.stack import FrameStack
from fsr_torch.core.matrices.structure import Absorbs
from fsr_torch.support.precision import exactly
from fsr_torch.support.tensors import Size, stand_in

_LEAST_POWER = 1e-30


def chain(outer: Matrix, inner: Matrix) -> Matrix:
    """`outer` after `inner`, and after each of its frames if it makes several."""
    if isinstance(outer, Absorbs) and (merged := outer.absorb(inner)) is not None:
        return merged
    if isinstance(inner, FrameStack):
        return inner.with_parts([chain(outer, frame) for frame in inner.parts], inner.size)
    if isinstance(inner, Chain):
        return Chain(chain(outer, inner.outer), inner.inner)
    return Chain(outer, inner)


class Chain(Matrix):
    """`outer` after `inner`, which makes one picture."""

    def __init__(self, outer: Matrix, inner: Matrix) -> None:
        self.outer = outer
        self.inner = inner
        self.batch = max(outer.batch, inner.batch)
        self.mixes_channels = outer.mixes_channels or inner.mixes_channels
        self.same_for_channels = outer.same_for_channels and inner.same_for_channels
        self.is_blur = outer.is_blur and inner.is_blur
        self.has_fast_products = outer.has_fast_products and inner.has_fast_products
        self.wraps = outer.wraps and inner.wraps
        self.is_periodic = outer.is_periodic and inner.is_periodic

    def apply(self, x: Tensor) -> Tensor:
        return self.outer.apply(self.inner.apply(x))

    def adjoint(self, w: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(w))

    def add_adjoint(self, x: Tensor, w: Tensor) -> Tensor:
        return self.inner.add_adjoint(x, self.outer.adjoint(w))

    def gram(self, w: Tensor, mu: Tensor) -> Tensor:
        """A blur between the two may have a faster way than its two products."""
        if not self.is_blur:
            return super().gram(w, mu)
        between = self.inner.gram(self.outer.adjoint(w), mu.new_zeros((1,) * w.ndim))
        return torch.addcmul(self.outer.apply(between), w, mu)

    def low_shape(self, shape: Sequence[int]) -> Size:
        return self.outer.low_shape(self.inner.low_shape(shape))

    def split(self, y: Tensor) -> list[Tensor]:
        return self.outer.split(y)

    def join(self, pictures: Iterator[Tensor]) -> Tensor:
        return self.outer.join(pictures)

    def gram_inverse(self, x: Tensor) -> GramSolve | None:
        """Without a circulant approximation, the outer inverse serves, as if the inner matrix only scaled."""
        outer = None if self.period else self.outer.gram_inverse(self.between(x))
        if outer is None or not outer.exact:
            return None
        power = self.inner.gain(x).square().clamp_min(_LEAST_POWER)
        return GramSolve(lambda r, mu: outer.apply(r, mu / power) / power, exact=False)

    @property
    def period(self) -> Period | None:
        outer, inner = self.outer.period, self.inner.period
        if outer is None or inner is None:
            return None
        shift, steps, radius, margin = [], [], [], []
        for axis in range(len(inner.shift)):
            # The least shift of the picture between them that is a whole period for both.
            between = math.lcm(inner.steps[axis], outer.shift[axis])
            shift.append(between // inner.steps[axis] * inner.shift[axis])
            steps.append(between // outer.shift[axis] * outer.steps[axis])
            radius.append(inner.radius[axis] + math.ceil(outer.radius[axis] * shift[-1] / between))
            margin.append(inner.margin[axis] + outer.margin[axis] * shift[-1] // between)
        return Period(tuple(shift), tuple(steps), tuple(radius), tuple(margin))

    def circulant(self, size: Size, like: Tensor) -> Matrix:
        period = self.inner.period
        assert period is not None
        return Chain(self.outer.circulant(period.low(size), like), self.inner.circulant(size, like))

    def factors(self) -> Factors | None:
        return after(self.outer.factors(), self.inner.factors())

    def between(self, x: Tensor) -> Tensor:
        """A stand-in for what the inner matrix makes of x."""
        return stand_in(self.inner.low_shape(x.shape), x)


def after(outer: Factors | None, inner: Factors | None) -> Factors | None:
    if outer is None or inner is None:
        return None
    mix = inner.mix if outer.mix is None else outer.mix
    if outer.mix is not None and inner.mix is not None:
        mix = exactly(Tensor.matmul, outer.mix, inner.mix)
    if outer.planes is not None and inner.planes is not None:
        return Factors(mix, chain(outer.planes, inner.planes))
    return Factors(mix, outer.planes or inner.planes)
