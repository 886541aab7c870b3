"""The same conjugate gradients on w, for a reduction that is sparse in the cosine basis.

There Ψ is diagonal, and so is A Ψ Aᵀ but for the borders. A step needs no FFT, and a few are enough.
"""

from collections.abc import Callable

from torch import Tensor

from fsr_torch._compat import has_values
from fsr_torch._tensors import Size, origin, spatial
from fsr_torch.core.cosine import CosineBasis, in_cosine_order
from fsr_torch.core.matrices.metrics import Diagonal
from fsr_torch.core.products.cosines import InCosines
from fsr_torch.core.solvers.base import Request, Solution, Solver
from fsr_torch.core.solvers.cg import Map
from fsr_torch.core.solvers.transformed_dual import TransformedDual

_ROUGH = 0.1
"""A solve to this tolerance stops after a step or two, so its result depends on the preconditioner.

Those are the steps of `admm`. They stay on pixels, so that a stored run of a few iterations can be repeated.
"""


class CosineDual(TransformedDual):
    """`low` is the size of y, and `on_pixels` gives the solver for rough solves."""

    def __init__(
        self, products: InCosines, low: Size, metric: Diagonal, x: Tensor, on_pixels: Callable[[], Solver]
    ) -> None:
        self._on_pixels = on_pixels
        self._high = CosineBasis(x.shape[2:], x)
        self._low = CosineBasis(low, x)
        self._gains = in_cosine_order(metric.inverse_gains())
        self._diagonal = products.mirrored_gram(self._gains)
        values = metric.baseband(low).values
        self._typical = values.mean(spatial(values), keepdim=True)
        constant = x.new_zeros(*x.shape[:2], *self._gains.shape[2:])
        origin(constant).fill_(1)
        super().__init__(products, products.apply(constant), origin(metric.values))

    def solve(self, request: Request) -> Solution:
        if request.limits.tolerance(request.b) >= _ROUGH:
            return self._on_pixels().solve(request)
        y = None if request.y is None else self._low.analyse(request.y)
        x, w = super().solve(request._replace(y=y, b=self._analysed(request.b)))
        assert w is not None
        return Solution(self._high.synthesise(x), self._low.synthesise(w) if request.need_w else None)

    def _analysed(self, b: Tensor) -> Tensor:
        """b is often 0, and an iterative solver waits for the device in any case."""
        if has_values(b) and b.amax() == 0 == b.amin():
            return b.new_zeros(*b.shape[:2], *self._gains.shape[2:])
        return self._high.analyse(b)

    def _psi(self, x: Tensor) -> Tensor:
        return x * self._gains

    def _constant_part(self, x: Tensor) -> Tensor:
        return origin(x)

    def _add_constant(self, x: Tensor, amount: Tensor) -> Tensor:
        origin(x).add_(amount)
        return x

    def _preconditioner(self, mu: Tensor) -> tuple[Map, Tensor]:
        inverse = (self._diagonal + mu).reciprocal()
        return lambda r: r * inverse, self._typical
