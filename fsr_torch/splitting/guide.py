"""What ADMM reads off the observation, to choose its μ and its start."""

from collections.abc import Sequence
from functools import cached_property

from torch import Tensor

from fsr_torch.closed_form.functional import smooth_solution, solve_for
from fsr_torch.closed_form.missing import filled
from fsr_torch.closed_form.observation import Observation
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.gradient import gradient_for
from fsr_torch.operators.interface import grids, is_simple, packed, pictures, sharp_shape, wraps
from fsr_torch.support.tensors import spatial

_ROUGH_MU, _ROUGH_TOLERANCE = 1e-2, 1e-3
"""Of the smooth solution that stands in for a y that is no picture."""
_LEAST_CONTRAST = 1e-4
"""As a share of the mean brightness. A flat picture has no scale, and any positive one will do."""


class Guide:
    def __init__(self, observed: Observation) -> None:
        self._observed = observed
        self._simple = is_simple(observed.op)

    @cached_property
    def whole(self) -> Observation:
        """With its missing samples filled in, and no confidence."""
        observed = self._observed
        if observed.confidence is None:
            return observed
        if self._simple:
            y = filled(observed.y, observed.confidence)
        else:
            y = observed.y.where(observed.confidence > 0, packed(observed.op, observed.op(self._rough)))
        return observed.with_samples(y)._replace(confidence=None)

    @cached_property
    def contrast(self) -> Tensor:
        """The scale of T x, for each sample, with x's number of axes."""
        if not self._simple:
            return _mean_slope(self._rough, [1] * (self._rough.ndim - 2))
        found = contrast(self.whole.given, self.whole.op)
        return found.view(-1, *[1] * (len(self.whole.shape) - 1))

    def pictures(self) -> list[Tensor]:
        """To judge the noise by."""
        return [self.whole.y] if self._simple else pictures(self.whole.op, self.whole.given)

    def start(self, mu: Tensor) -> Tensor:
        """The solution under a gradient prior."""
        if self._simple and (mu.shape[1] == 1 or mu.shape[1] == self.whole.shape[1]):
            return solve_for(self.whole, None, mu, gradient_for(wraps(self.whole.op)), Limits())
        return smooth_solution(self.whole, mu.amin(1, keepdim=True), Limits())

    @cached_property
    def _rough(self) -> Tensor:
        return smooth_solution(self._observed, _ROUGH_MU, Limits(tol=_ROUGH_TOLERANCE, warn=False))


def contrast(y: Tensor, op: Degradation) -> Tensor:
    """Each sample's mean difference between neighbours, per pixel of x. y is a picture or frames."""
    shape, picture = sharp_shape(op, y), packed(op, y)
    if len(shape) != picture.ndim:
        return _mean_slope(picture, [1] * (picture.ndim - 2))
    return _mean_slope(picture, [grid.scale for grid in grids(op, y, shape[2:])])


def _mean_slope(picture: Tensor, spacings: Sequence[float]) -> Tensor:
    dims = (1, *spatial(picture))
    total = _LEAST_CONTRAST * picture.abs().mean(dims, keepdim=True) + 1e-12
    for dim, spacing in enumerate(spacings, 2):
        if picture.shape[dim] > 1:
            total = total + picture.diff(dim=dim).abs().mean(dims, keepdim=True) / (spacing * len(spacings))
    return total
