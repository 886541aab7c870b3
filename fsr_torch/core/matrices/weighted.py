"""A confidence c for each sample makes the operator √c A and the data √c y."""

import torch
from torch import Tensor

from fsr_torch._compat import has_values
from fsr_torch._tensors import middle
from fsr_torch.core.matrices.base import Gram
from fsr_torch.core.matrices.blur import Inverse, Matrix, MatrixWithProducts
from fsr_torch.core.matrices.metric import Metric
from fsr_torch.core.solvers.cg import Limits, Map
from fsr_torch.core.solvers.formula import Solution, Solver


class Weighted(MatrixWithProducts):
    def __init__(self, a: Matrix, confidence: Tensor) -> None:
        if has_values(confidence) and not 0 <= (least := confidence.min()) <= confidence.max() < torch.inf:
            bad = least.item() if least < 0 else confidence.max().item()
            raise ValueError(f"confidence must be finite and at least 0, got a tensor that holds {bad}")
        self.unweighted, self.root = a, confidence.sqrt()
        self.wraps, self.mixes_channels, self.tall, self.stacked = (
            a.wraps,
            a.mixes_channels,
            a.tall,
            a.stacked,
        )
        dims, tiny = a.coupled(confidence), torch.finfo(confidence.dtype).tiny
        # Neither zeros nor a few huge values sway this mean.
        typical = self.root.sum(dims, keepdim=True) / self.root.sqrt().sum(dims, keepdim=True).clamp_min(tiny)
        self.typical = typical.where(typical > 0, 1) ** 4
        self._relative = confidence / self.typical

    def apply(self, x: Tensor) -> Tensor:
        return self.root * self.unweighted.products.apply(x)

    def adjoint(self, w: Tensor) -> Tensor:
        return self.unweighted.products.adjoint(self.root * w)

    def build_gram(self) -> Gram:
        return _WeightedGram(self)

    def normal_inverse(self, metric: Metric | None, x: Tensor) -> Inverse | None:
        inverse = self.unweighted.normal_inverse(metric, x)
        mean = (self._relative.mean(self.coupled(x), keepdim=True) * self.typical).clamp_min(1e-12)
        return None if inverse is None else lambda r, mu: inverse(r, mu / mean)

    def masked(self, inverse: Map, diagonal: Tensor, mu: Tensor) -> Map:
        """A preconditioner for √c K √c + μ, from one for K + μ/`typical` and K's typical `diagonal`.

        It is right where c is typical, where it is 0, and wherever K is diagonal.
        """
        mu, c = mu / self.typical, self._relative
        ratio = (diagonal + mu) / torch.addcmul(mu, c, diagonal)
        share = (c * ratio).clamp_max_(1)
        outer, rest = (
            (share * ratio / self.typical).sqrt_(),
            (1 - share).mul_(ratio / ((diagonal + mu) * self.typical)),
        )
        return lambda r: (outer * inverse(outer * r)).addcmul_(rest, r)

    def scaled(self, solver: Solver) -> Solver:
        """A solver of this matrix, as one that takes y and returns w without the factor √c."""

        def solve(y: Tensor | None, b: Tensor, mu: Tensor, limits: Limits, need_w: bool) -> Solution:
            x, w = solver(None if y is None else self.root * y, b, mu, limits, need_w)
            return x, None if w is None else self.root * w

        return solve


class _WeightedGram(Gram):
    products: Weighted

    def multiply(self, w: Tensor, mu: Tensor) -> Tensor:
        a = self.products
        return a.unweighted.gram.multiply(a.root * w, torch.zeros_like(mu)).mul_(a.root).addcmul_(w, mu)

    def preconditioner(self, mu: Tensor) -> Map:
        a, gram = self.products, self.products.unweighted.gram
        impulse = torch.zeros_like(a.root)
        middle(impulse).fill_(1)
        diagonal, typical = middle(gram.multiply(impulse, torch.zeros_like(mu))).abs(), mu / a.typical
        known = type(gram) is not Gram
        return a.masked(
            gram.preconditioner(typical) if known else lambda r: r / (diagonal + typical), diagonal, mu
        )
