"""Approximate inverses of the dual matrix A Ψ Aᵀ + μ, and of the primal one AᵀA/μ + W M."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.core.matrices.base import Inverse, Matrix
from fsr_torch.core.matrices.diagonal import Diagonal
from fsr_torch.core.matrices.structure import Estimated, NearlyDiagonalGram
from fsr_torch.core.solvers.base import Choose, times_weights
from fsr_torch.core.solvers.circulant import circulant_gram_inverse, circulant_normal_inverse
from fsr_torch.core.solvers.problem import Problem
from fsr_torch.support.tensors import Map, dot, is_map, middle, spatial

_DARK = 0.01
"""A sample that sees less than this share of a constant picture is not brightened for the preconditioner."""
_LEAST_POWER = 1e-4
"""In units of μ. It keeps the preconditioner finite where A passes no constant."""
_LEAST_CONFIDENCE = 1e-12
_TINY = 1e-30


class Approximation(NamedTuple):
    """What is known of the dual matrix for one μ."""

    inverse: Map
    diagonal: Tensor | float
    """A typical entry on the diagonal of A Ψ Aᵀ, without the confidence. Only a confidence needs it."""
    typical: Tensor | float = 1
    """A typical eigenvalue of M, among the frequencies of y."""


Preconditioner = Callable[[Tensor], Approximation]


def gram_inverse(problem: Problem, choose: Choose) -> Inverse | None:
    """The best that A offers for (A W⁻¹ Aᵀ + μ)⁻¹, without any confidence or map."""
    own = problem.gram_inverse()
    if own is not None and (problem.weights is None or is_map(problem.weights)):
        return own.apply
    return circulant_gram_inverse(problem, choose) or (None if own is None else own.apply)


def dual_preconditioner(problem: Problem, choose: Choose) -> Preconditioner:
    a, m = problem.a, problem.diagonal
    if m is None:
        plain = _without_transform(problem, gram_inverse(problem, choose))
    else:
        plain = _diagonal(a, m) or _with_transform(problem, m, gram_inverse(problem, choose))
    return plain if a.root is None else _masked(plain, a.root, a.mixes_channels and m is None)


def _without_transform(problem: Problem, inverse: Inverse | None) -> Preconditioner:
    a, weights = problem.a, problem.weights
    level = 1 if weights is None else _mean(1 / weights, a.mixes_channels)
    diagonal = level * (1 if a.root is None else _middle_of_gram(a.unweighted, a.root))
    if inverse is None:
        return lambda mu: Approximation(lambda r: r / (diagonal + mu), diagonal)
    if weights is None or not is_map(weights):
        return lambda mu: Approximation(lambda r: inverse(r, mu), diagonal)

    # A map gets the inverse for its mean. Under a blur, each sample is also scaled for the pixels it sees.
    scale_for = _scale_for_map(problem, weights, level) if a.is_blur else lambda mu: 1

    def for_mu(mu: Tensor) -> Approximation:
        scale = scale_for(mu)
        return Approximation(lambda r: inverse(scale * r, mu / level) * (scale / level), diagonal)

    return for_mu


def _scale_for_map(problem: Problem, weights: Tensor, level: Tensor | float) -> Map:
    a = problem.a
    shape = (max(a.batch, len(weights)), *problem.x.shape[1:])
    seen = a.apply(weights.new_ones(shape)).abs()
    local = a.apply((1 / weights).expand(shape)).abs().maximum(seen)  # since W ≤ 1
    power = seen * (seen.shape[2:].numel() / problem.x.shape[2:].numel())
    return lambda mu: ((power * seen * level + mu) / (power * local + mu)).sqrt()


def _diagonal(a: Matrix, m: Diagonal) -> Preconditioner | None:
    """For an A Ψ Aᵀ that is nearly diagonal."""
    if not isinstance(a, NearlyDiagonalGram):
        return None
    diagonal = a.gram_diagonal(m.inverse_gains())
    typical = _mean(m.baseband(a.low).values, joint=False)
    return lambda mu: Approximation((diagonal + mu).reciprocal().mul, diagonal, typical)


def _with_transform(problem: Problem, m: Diagonal, inverse: Inverse | None) -> Preconditioner:
    """A passes mostly low frequencies, so A Ψ Aᵀ + μ ≈ D⁻¹ (A Aᵀ + μ·mean(D²)) D⁻¹.

    D² is M at low resolution, capped where μ outweighs the data. `inverse` is that of the middle.
    """
    image = problem.a.unweighted.apply(m.constant().expand(problem.x.shape).contiguous())
    power = dot(image, image)
    low = m.baseband(tuple(image.shape[2:]))
    # Zero padding dims the border, which the preconditioner would take for an edge.
    brightness = (image * (image.shape[2:].numel() / power.clamp_min(_TINY)).sqrt()).abs()
    brighten = torch.where(brightness > _DARK, 1 / brightness, 1)

    def for_mu(mu: Tensor) -> Approximation:
        square = (1 / low.values + mu / (power + _LEAST_POWER * mu)).reciprocal()
        root = low.filter(square.sqrt())
        typical = _mean(square, joint=False)

        def precondition(r: Tensor) -> Tensor:
            r = root(brighten * r)
            return brighten * root(r if inverse is None else inverse(r, mu * typical))

        return Approximation(precondition, power / typical, typical)

    return for_mu


def _masked(plain: Preconditioner, root: Tensor, joint: bool) -> Preconditioner:
    """For √c K √c + μ, from the preconditioner for K.

    It blends that with the inverse of the diagonal, so that it is right where c is typical, where c is 0, and
    wherever K is diagonal.
    """
    # Neither zeros nor a few huge values sway this mean.
    usual = _mean(root, joint) / _mean(root.sqrt(), joint).clamp_min(torch.finfo(root.dtype).tiny)
    usual = usual.where(usual > 0, 1) ** 4
    relative = root.square() / usual

    def for_mu(mu: Tensor) -> Approximation:
        mu = mu / usual
        inverse, diagonal, typical = plain(mu)
        ratio = (diagonal + mu) / (relative * diagonal + mu)
        share = (relative * ratio).clamp_max_(1)
        around = (share * ratio / usual).sqrt_()
        rest = (1 - share).mul_(ratio / ((diagonal + mu) * usual))
        return Approximation(lambda r: (around * inverse(around * r)).addcmul_(rest, r), diagonal, typical)

    return for_mu


def _middle_of_gram(a: Matrix, like: Tensor) -> Tensor:
    """The middle entry on the diagonal of A Aᵀ, for a y like that one."""
    impulse = torch.zeros_like(like)
    middle(impulse).fill_(1)
    return middle(a.gram(impulse, like.new_zeros((1,) * like.ndim))).abs()


def primal_preconditioner(problem: Problem, choose: Choose) -> Callable[[Tensor], Map]:
    """From μ to the inverse. It knows only the mean of a confidence or of a map."""
    a, m, weights = problem.a, problem.m, problem.weights
    level = 1 if m is None else m.level
    if weights is not None and is_map(weights):
        level = _mean(weights, problem.mixes_channels)
        weights = None
    if (inverse := circulant_normal_inverse(problem, choose)) is not None:
        if a.root is not None:
            level = level / _mean(a.root.square(), problem.mixes_channels).clamp_min(_LEAST_CONFIDENCE)
        return lambda mu: lambda r: inverse(r, mu * level)

    x = problem.x
    if isinstance(a, Estimated):
        normal = a.normal_diagonal()
    else:  # as if AᵀA were a multiple of the identity
        normal = a.apply(torch.ones_like(x)).square().sum() / x.numel()
    if m is None:
        return lambda mu: (normal / mu + times_weights(x.new_ones(()), weights)).reciprocal().mul
    if (diagonal := m.diagonal or m.unweighted_diagonal()) is None:
        return lambda mu: torch.clone
    values = times_weights(diagonal.values, weights)
    return lambda mu: diagonal.filter((values + normal / (mu * level)).reciprocal())


def _mean(values: Tensor, joint: bool) -> Tensor:
    """Over each plane, or over each sample if the channels are `joint`."""
    return values.mean((1, *spatial(values)) if joint else spatial(values), keepdim=True)
