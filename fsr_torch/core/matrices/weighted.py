"""A factor for each sample: the root of a confidence after A, or that of a map of μ after T."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from fsr_torch.core.geometry import Layout
from fsr_torch.core.matrices.base import ElementaryMatrix, Matrix, Period
from fsr_torch.core.matrices.structure import Absorbs
from fsr_torch.support.tensors import Size


class Gains(ElementaryMatrix, Absorbs):
    """The diagonal matrix of `gains`, which broadcast to the picture."""

    def __init__(self, gains: Tensor, size: Size) -> None:
        self._gains = gains
        self.low = size
        self.batch = len(gains)

    @classmethod
    def build(cls, layout: Layout, tensors: Sequence[Tensor], x: Tensor) -> "Gains":
        return Gains(tensors[0].to(x.dtype, copy=True), layout.low)

    def apply(self, x: Tensor) -> Tensor:
        return self._gains * x

    def adjoint(self, w: Tensor) -> Tensor:
        return self._gains * w

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        return (w * x).sum_to_size(self._gains.shape)

    def absorb(self, inner: Matrix) -> Matrix:
        return Weighted(inner, self._gains)


class Weighted(Matrix):
    """`root` times a matrix. Its circulant approximation leaves those factors out."""

    def __init__(self, a: Matrix, root: Tensor) -> None:
        self._a = a.unweighted
        self._root = root if a.root is None else root * a.root
        self.batch = max(len(root), a.batch)
        self.wraps = a.wraps
        self.mixes_channels = a.mixes_channels

    @property
    def root(self) -> Tensor:
        return self._root

    @property
    def unweighted(self) -> Matrix:
        return self._a

    def apply(self, x: Tensor) -> Tensor:
        return self._root * self._a.apply(x)

    def adjoint(self, w: Tensor) -> Tensor:
        return self._a.adjoint(self._root * w)

    def gram(self, w: Tensor, mu: Tensor) -> Tensor:
        return self._a.gram(self._root * w, torch.zeros_like(mu)).mul_(self._root).addcmul_(w, mu)

    def low_shape(self, shape: Sequence[int]) -> Size:
        return self._a.low_shape(shape)

    def split(self, y: Tensor) -> list[Tensor]:
        return self._a.split(y)

    def join(self, pictures: Iterator[Tensor]) -> Tensor:
        return self._a.join(pictures)

    @property
    def period(self) -> Period | None:
        return self._a.period

    def circulant(self, size: Size, like: Tensor) -> Matrix:
        return self._a.circulant(size, like)
