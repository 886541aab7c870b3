"""A confidence c for each sample makes the operator √c A and the data √c y."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from fsr_torch._tensors import Size, middle
from fsr_torch.core.matrices.base import Gram, Matrix, MatrixWithProducts

Map = Callable[[Tensor], Tensor]


class Weighted(MatrixWithProducts):
    """`root` is √c, in y's shape."""

    unweighted: Matrix
    root: Tensor

    def __init__(self, a: Matrix, root: Tensor) -> None:
        if isinstance(a, Weighted):
            root = root * a.root
            a = a.unweighted
        self.unweighted, self.root = a, root
        self.batch = len(root)
        self.wraps = a.wraps
        self.mixes_channels = a.mixes_channels
        self.period = a.period
        # Neither zeros nor a few huge values sway this mean.
        dims = a.coupled(root)
        count = root.sqrt().sum(dims, keepdim=True).clamp_min(torch.finfo(root.dtype).tiny)
        typical = root.sum(dims, keepdim=True) / count
        self.typical = typical.where(typical > 0, 1) ** 4
        self._relative = root.square() / self.typical

    def apply(self, x: Tensor) -> Tensor:
        return self.root * self.unweighted.products.apply(x)

    def adjoint(self, w: Tensor) -> Tensor:
        return self.unweighted.products.adjoint(self.root * w)

    def build_gram(self) -> Gram:
        return _WeightedGram(self)

    def twin(self, size: Size, like: Tensor) -> Matrix:
        return self.unweighted.twin(size, like)

    def low_shape(self, shape: Sequence[int]) -> Size:
        return self.unweighted.low_shape(shape)

    def split(self, y: Tensor) -> list[Tensor]:
        return self.unweighted.split(y)

    def join(self, pictures: Iterator[Tensor]) -> Tensor:
        return self.unweighted.join(pictures)

    def gram_diagonal(self) -> Tensor:
        """The middle entry on the diagonal of the unweighted A Aᵀ."""
        impulse = torch.zeros_like(self.root)
        middle(impulse).fill_(1)
        return middle(self.unweighted.gram.multiply(impulse, torch.zeros_like(self.typical))).abs()

    def masked(self, inverse: Map, diagonal: Tensor, mu: Tensor) -> Map:
        """A preconditioner for √c K √c + μ, from the `inverse` of K + μ/`typical` and K's typical `diagonal`.

        It blends that inverse with the inverse of the diagonal, so that it is right where c is typical,
        where c is 0, and wherever K is diagonal.
        """
        mu = mu / self.typical
        ratio = (diagonal + mu) / torch.addcmul(mu, self._relative, diagonal)
        share = (self._relative * ratio).clamp_max_(1)
        around = (share * ratio / self.typical).sqrt_()
        rest = (1 - share).mul_(ratio / ((diagonal + mu) * self.typical))
        return lambda r: (around * inverse(around * r)).addcmul_(rest, r)


class _WeightedGram(Gram):
    products: Weighted

    def multiply(self, w: Tensor, mu: Tensor) -> Tensor:
        a = self.products
        return a.unweighted.gram.multiply(a.root * w, torch.zeros_like(mu)).mul_(a.root).addcmul_(w, mu)
