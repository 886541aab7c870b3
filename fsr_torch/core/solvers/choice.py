"""Which solver serves a problem."""

from typing import Any

from fsr_torch.core.solvers.base import Solver
from fsr_torch.core.solvers.blocks import Blocks
from fsr_torch.core.solvers.dual import Dual
from fsr_torch.core.solvers.formula import Formula
from fsr_torch.core.solvers.fusion import Fusion
from fsr_torch.core.solvers.least_squares import LeastSquares
from fsr_torch.core.solvers.primal import Primal
from fsr_torch.core.solvers.problem import Problem
from fsr_torch.core.solvers.spectral import Spectral
from fsr_torch.core.solvers.unwrapped import Unwrapped

SOLVERS: tuple[type[Solver], ...] = Formula, Spectral, Fusion, Blocks, Unwrapped, Dual, Primal, LeastSquares
"""From the fastest to the most general. The last two claim every problem between them."""


def choose_solver(problem: Problem, exact: bool = False) -> Any:
    """The first solver that claims the problem in any of its forms, on the simplest form that it claims.

    With `exact`, it is None rather than a solver that iterates.
    """
    forms = problem.forms()
    for kind in SOLVERS:
        if exact and not kind.exact:
            continue
        for form in forms:
            if kind.claims(form):
                solver = kind(form, choose_solver)
                return solver if solver.exact or not exact else None
    return None
