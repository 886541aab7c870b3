"""The closed form for any periodic A and M, which are a small block at each frequency."""

from functools import partial
from typing import NamedTuple

from torch import Tensor

from fsr_torch.core.host import on_host
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.blocks import FrequencyBlocks
from fsr_torch.core.matrices.diagonal import EPSILON
from fsr_torch.core.matrices.factorizations import GramFactors, NormalFactors
from fsr_torch.core.phases import times
from fsr_torch.core.solvers.base import Choose, Request, Solution, Solver
from fsr_torch.core.solvers.problem import Problem
from fsr_torch.support.compat import has_values

_WELL_CONDITIONED = 1e-4
"""If no eigenvalue is below this fraction of the largest, Aᵀ w magnifies rounding at most a hundredfold."""
_STIFF = 1e-3
"""Where M falls below this fraction of what it reaches at other frequencies, Ψ b dwarfs x."""
_LEAST = 100 * EPSILON
"""So it does below this."""


class _Factors(NamedTuple):
    gram: GramFactors | None
    """For a wide A under a diagonal M."""
    normal: NormalFactors | None
    """For all others; and beside `gram`, for the frequencies where M is stiff."""
    stiff: Tensor | None = None
    """The index of those frequencies."""


class Blocks(Solver):
    """x = Ψ b + Ψ Aᵀ w by the Gram matrix's factors where they serve, and else by the normal equations."""

    exact = True

    @staticmethod
    def claims(problem: Problem) -> bool:
        return problem.blocks() is not None

    def __init__(self, problem: Problem, choose: Choose) -> None:
        super().__init__(problem, choose)
        blocks = problem.blocks()
        assert blocks is not None
        self._blocks = blocks
        self._factors = problem.remember(("factors", blocks.channels), partial(_factorize, problem.a, blocks))
        self._weights = None if problem.weights is None else _four_axes(problem.weights)

    def _solve(self, request: Request) -> Solution:
        y, b, mu, _, need_w = request
        a, blocks, weights = self._problem.a, self._blocks, self._problem.weights
        gram = self._factors.gram
        if gram is not None and gram.right is None:
            w = self.invert_gram(a.residual(y, b), mu)
            return Solution(a.add_adjoint(b, w) if weights is None else b + a.adjoint(w) / weights, w)

        vectors = None if y is None else blocks.of_y(y)
        of_x, of_w = self._solve_vectors(vectors, blocks.of_x(b), _four_axes(mu), need_w)
        x = blocks.to_x(of_x)
        if gram is not None and gram.psi is None:  # Ψ b is b, which need not pass through the FFT
            x = b + x
        return Solution(x, None if of_w is None else blocks.to_y(of_w))

    def invert_gram(self, r: Tensor, mu: Tensor) -> Tensor:
        gram = self._factors.gram
        if gram is None or self._problem.m is not None:
            return super().invert_gram(r, mu)
        residual = times(gram.left, self._blocks.of_y(r), adjoint=True)
        return self._blocks.to_y(times(gram.left, gram.divide(residual, _four_axes(mu), self._weights)))

    def _solve_vectors(
        self, y: Tensor | None, b: Tensor, mu: Tensor, need_w: bool
    ) -> tuple[Tensor, Tensor | None]:
        gram, normal, stiff = self._factors
        if gram is None:
            assert normal is not None
            return normal.solve(y, b, mu, self._weights, need_w)
        x, w = gram.solve(y, b, mu, self._weights, need_w)
        if gram.psi is not None:
            x = x + b * gram.psi
        if normal is not None and stiff is not None:
            y = None if y is None else y.index_select(3, stiff)
            stiff_x, stiff_w = normal.solve(y, b.index_select(3, stiff), mu, self._weights, need_w)
            x.index_copy_(3, stiff, stiff_x)
            if w is not None and stiff_w is not None:
                w.index_copy_(3, stiff, stiff_w)
        return x, w


def _factorize(a: Matrix, blocks: FrequencyBlocks) -> _Factors:
    normal = partial(NormalFactors.of, channels=blocks.channels)
    if not blocks.suit_the_formula:
        return _Factors(None, blocks.decompose(normal))
    if (diagonal := blocks.diagonal_of_m()) is None:
        return _Factors(_gram_without_m(a, blocks), None)

    least = on_host(diagonal.amin(2))
    threshold = (_STIFF * least.amax(2, keepdim=True)).clamp_min(_LEAST)

    def gram(a: Tensor, m: Tensor) -> GramFactors:
        psi = m.reciprocal().masked_fill(_is_stiff(m.amin(3), threshold)[:, None], 0)
        return GramFactors.of(a, psi, blocks.channels, with_right=True)

    stiff = _is_stiff(least, threshold)
    index = stiff.nonzero()[:, 0].to(diagonal.device)
    return _Factors(blocks.decompose(gram), blocks.decompose(normal, stiff) if len(index) else None, index)


def _gram_without_m(a: Matrix, blocks: FrequencyBlocks) -> GramFactors:
    """It leaves out `right` where A's own products serve, which are faster.

    Where A is singular, w grows as 1/μ, and Aᵀ would cancel that only to its rounding. `right` cancels it
    exactly. It also takes one pass over x where several pictures in y would take one each.
    """
    factor = partial(GramFactors.of, channels=blocks.channels)
    if a.has_fast_products and blocks.pictures == 1:
        gram: GramFactors = blocks.decompose(partial(factor, with_right=False))
        if has_values(gram.values) and gram.values.min() > _WELL_CONDITIONED * gram.values.max():
            return gram
    return blocks.decompose(partial(factor, with_right=True))


def _is_stiff(least: Tensor, threshold: Tensor) -> Tensor:
    """For each frequency, from M's least eigenvalue in each block, (B, G, F)."""
    return (least < threshold).flatten(0, 1).any(0)


def _four_axes(values: Tensor) -> Tensor:
    """Values for the planes, with the axes of vectors even for volumes."""
    return values.view(*values.shape[:2], 1, 1)
