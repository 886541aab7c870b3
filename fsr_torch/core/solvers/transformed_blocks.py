"""The closed form for any wide, periodic A under a metric that is diagonal in the Fourier basis."""

from fsr_torch.core.matrices.blocks import Blocks
from fsr_torch.core.matrices.metrics import EPSILON
from fsr_torch.core.phases import times
from fsr_torch.core.solvers.base import Request, Solution, Solver
from fsr_torch.core.solvers.block_formula import GramFactors
from fsr_torch.core.solvers.normal_blocks import NormalFactors
from fsr_torch.core.solvers.shares import scale_channels, weights_of

_STIFF = 1e-3
"""Where M falls below this share of what it reaches at other frequencies, Ψ b dwarfs x."""
_LEAST = 100 * EPSILON
"""So it does below this."""


class TransformedBlocks(Solver):
    """x = Ψ b + Ψ Aᵀ w.

    That cancels at the few frequencies where M is stiff, so they take `NormalFactors`.
    """

    exact = True

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        a = blocks.measure_a()
        values = blocks.measure_metric()
        assert values is not None
        least = values.amin(3)
        stiff = (least < (_STIFF * least.amax(2, keepdim=True)).clamp_min(_LEAST)).flatten(0, 1).any(0)
        index = stiff.nonzero()[:, 0]
        psi = values.reciprocal().index_fill(2, index, 0)

        self._psi = blocks.for_device(psi)
        self._gram: GramFactors = blocks.decompose(GramFactors.of, a, psi)
        self._stiff = index.to(self._psi.device)
        self._normal: NormalFactors | None = None
        if len(index):
            self._normal = blocks.decompose(NormalFactors.of, a[:, :, index], values[:, :, index])

    def solve(self, request: Request) -> Solution:
        blocks, gram = self._blocks, self._gram
        mu, ratios = weights_of(request)
        y = None if request.y is None else blocks.of_y(request.y)
        b = blocks.of_x(request.b)

        residual = times(gram.right, b, adjoint=True).neg_()
        if y is not None:
            residual += times(gram.left, y, adjoint=True)
        coefficients = gram.divide(residual, mu, ratios)
        step = scale_channels(times(gram.right, coefficients), None if ratios is None else 1 / ratios)
        x = step + b * self._psi
        w = times(gram.left, coefficients) if request.need_w else None

        if self._normal is not None:
            y = None if y is None else y.index_select(3, self._stiff)
            stiff_x, stiff_w = self._normal.solve(
                y, b.index_select(3, self._stiff), mu, ratios, request.need_w
            )
            x.index_copy_(3, self._stiff, stiff_x)
            if w is not None and stiff_w is not None:
                w.index_copy_(3, self._stiff, stiff_w)
        return Solution(blocks.to_x(x), None if w is None else blocks.to_y(w))
