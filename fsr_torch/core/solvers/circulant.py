"""The inverses of a problem's circulant approximation, whose periodic picture holds x in one corner."""

from torch import Tensor

from fsr_torch.core.geometry import smooth_length
from fsr_torch.core.matrices.base import Inverse, Matrix
from fsr_torch.core.matrices.stack import common_period
from fsr_torch.core.solvers.base import Choose, Request, Solver, over_weights
from fsr_torch.core.solvers.problem import Problem
from fsr_torch.support.tensors import Size, fit, is_map, stand_in


def circulant_gram_inverse(problem: Problem, choose: Choose) -> Inverse | None:
    """About (A W⁻¹ Aᵀ + μ)⁻¹, without any confidence or map. None if no exact solver serves it."""
    if (found := _approximation(problem, choose, with_m=False)) is None:
        return None
    periodic, solver = found
    a = problem.a
    sizes = _picture_sizes(a, problem.x)
    periodic_sizes = _picture_sizes(periodic.a, periodic.x)

    def inverse(r: Tensor, mu: Tensor) -> Tensor:
        w = solver.invert_gram(periodic.a.join(map(fit, a.split(r), periodic_sizes)), mu)
        return a.join(map(fit, periodic.a.split(w), sizes))

    return inverse


def circulant_normal_inverse(problem: Problem, choose: Choose) -> Inverse | None:
    """The same for (AᵀA/μ + W M)⁻¹."""
    if (found := _approximation(problem, choose, with_m=True)) is None:
        return None
    periodic, solver = found

    def inverse(r: Tensor, mu: Tensor) -> Tensor:
        b = fit(over_weights(r, periodic.weights), periodic.x.shape[2:])
        return fit(solver.solve(Request(None, b, mu)).x, r.shape[2:])

    return inverse


def _approximation(problem: Problem, choose: Choose, with_m: bool) -> tuple[Problem, Solver] | None:
    with_m = with_m and problem.m is not None
    periodic = problem.remember(("circulant", with_m), lambda: _periodic(problem.unweighted, with_m))
    if periodic is None:
        return None
    if problem.weights is None or is_map(problem.weights):
        solver = problem.remember(("circulant solver", with_m), lambda: choose(periodic, exact=True))
    else:
        periodic = periodic.weighted(None, problem.weights)
        solver = choose(periodic, exact=True)
    return None if solver is None else (periodic, solver)


def _periodic(problem: Problem, with_m: bool) -> Problem | None:
    a, m, x = problem.a.unweighted, problem.m if with_m else None, problem.x
    period = common_period([a.period] if m is None else [a.period, m.period])
    if period is None or not a.is_known:
        return None
    lengths = []
    for n, shift, margin in zip(x.shape[2:], period.shift, period.margin, strict=True):
        # Where there is a margin, opposite borders stay apart, and the FFTs get a fast length.
        periods = -(-(n + margin) // shift)
        lengths.append(shift * (smooth_length(periods, 5) if margin else periods))
    size = tuple(lengths)
    periodic_m = None if m is None else m.circulant(size, x)
    return Problem(a.circulant(size, x), periodic_m, stand_in((*x.shape[:2], *size), x))


def _picture_sizes(a: Matrix, x: Tensor) -> list[Size]:
    return [tuple(picture.shape[2:]) for picture in a.split(stand_in(a.low_shape(x.shape), x))]
