"""The closed form."""

from collections.abc import Callable

from torch import Tensor

from fsr_torch.core.matrices.blur import Matrix
from fsr_torch.core.solvers.cg import Limits, conjugate_gradients

Solution = tuple[Tensor, Tensor | None]
Solver = Callable[[Tensor | None, Tensor, Tensor, Limits, bool], Solution]
"""Takes y (None is 0), b, μ, when to stop, and whether w is needed. Returns x and w."""


def closed_form(
    a: Matrix, y: Tensor | None, prior: Tensor, mu: Tensor, limits: Limits, need_w: bool
) -> Solution:
    """x = prior + Aᵀ w, with w = (A Aᵀ + μ)⁻¹ (y − A prior)."""
    products, gram = a.products, a.gram
    if gram.chain is not None:
        return gram.chain(y, prior, mu, need_w)
    r = products.residual(y, prior)
    if gram.exact:
        w = gram.invert(r, mu)
    else:
        w = conjugate_gradients(
            lambda v: gram.multiply(v, mu), gram.preconditioner(mu), r, a.coupled(r), limits
        )
    return products.add_adjoint(prior, w), products.samples(w) if need_w else None
