"""The regularisation matrix M = TᵀT + floor of any matrix T."""

import torch
from torch import Tensor

from fsr_torch.core.host import decomposed, host, moved, on_host
from fsr_torch.core.matrices.base import Matrix, Period
from fsr_torch.core.matrices.channels import mix
from fsr_torch.core.matrices.diagonal import Diagonal, Regularization, Separated
from fsr_torch.core.matrices.structure import HasSpectrum
from fsr_torch.support.cache import lazy
from fsr_torch.support.compat import has_values
from fsr_torch.support.tensors import Size, origin, probe, spatial, stand_in

_SINGULAR = 1e-11
"""An eigenvalue below this share of the largest counts as 0."""
_SMALL_SIDE = 5
"""Of a picture on which the channels' matrix is measured. Any side serves that leaves some frequencies."""


def regularization(t: Matrix, floor: float, x: Tensor) -> Regularization:
    """TᵀT + floor, for pictures like x."""
    return _diagonal(t, floor) or _Normal(t, floor, x)


def _diagonal(t: Matrix, floor: float) -> Diagonal | None:
    if not isinstance(t, HasSpectrum):
        return None
    spectrum = t.normal_spectrum()

    def circulant(size: Size, like: Tensor) -> Diagonal:
        periodic = _diagonal(t.circulant(size, like), floor)
        assert periodic is not None
        return periodic

    m = Diagonal(spectrum.values + floor, spectrum.periodic, circulant)
    m.open_spacing = () if spectrum.periodic else spectrum.spacing
    return m


class _Normal(Regularization):
    """An M that is known through the products of T."""

    def __init__(self, t: Matrix, floor: float, x: Tensor) -> None:
        self._t = t
        self._floor = floor
        self._x = x
        self.batch = t.batch
        self.mixes_channels = t.mixes_channels
        self.is_periodic = t.is_periodic
        period = t.period or Period.pixelwise((1,) * (x.ndim - 2))
        self.period = period._replace(radius=tuple([2 * n for n in period.radius]))
        if t.root is not None:
            self.level = t.root.square().mean((1, *spatial(t.root)), keepdim=True)

    def multiply(self, x: Tensor) -> Tensor:
        return self._t.normal(x).add_(x, alpha=self._floor)

    def circulant(self, size: Size, like: Tensor) -> Regularization:
        if self._t.period is not None:
            return self._periodic(size, like, self._floor)
        # All that is known is how much T scales.
        v = probe(self._x.shape, self._x)
        power = self._t.unweighted.apply(v).square().sum() / v.square().sum()
        return Diagonal.identity(size, like).scaled(moved(power, like).view(1, 1), self._floor)

    def unweighted_diagonal(self) -> Diagonal | None:
        return _diagonal(self._t.unweighted, self._floor)

    @lazy
    def separated(self) -> Separated | None:
        if not self.mixes_channels or not has_values(self._x):
            return None
        if (found := self._shown_factors() or self._measured_factors()) is None:
            return None
        values = decomposed(torch.linalg.eigvalsh, found.channels)
        return found if (values[:, 0] > _SINGULAR * values[:, -1]).all() else None

    def _shown_factors(self) -> Separated | None:
        factors = self._t.factors()
        if factors is None or factors.mix is None:
            return None
        planes = None if factors.planes is None else _diagonal(factors.planes, 0)
        if planes is None and factors.planes is not None:
            return None
        weights = on_host(factors.mix)
        return Separated(planes, weights.mT @ weights, self._floor)

    def _measured_factors(self) -> Separated | None:
        """For a T that does not show its factors: guess them from a few products, and test the guess."""
        if not self.is_periodic or max(self.period.shift) > 1 or self.batch > 1:
            return None
        channels, *size = self._x.shape[1:]
        small = self._periodic((_SMALL_SIDE,) * len(size), host(), floor=0)
        impulses = host().new_zeros(channels, channels, *[_SMALL_SIDE] * len(size))
        impulses.flatten(2)[..., 0] = torch.eye(channels, device="cpu")
        matrix = origin(small.multiply(impulses)).flatten(1)[None]

        whole = self._periodic(tuple(size), host(), floor=0)
        first = int(matrix[0].diagonal().argmax())
        impulse = host().new_zeros(1, channels, *size)
        origin(impulse)[:, first] = 1
        response = whole.multiply(impulse)[:, first : first + 1] / matrix[0, first, first]
        values = torch.fft.fftn(response, dim=spatial(response)).real.clamp_min(0)

        v = probe(impulse.shape, impulse)
        expected = whole.multiply(v)
        error = (Diagonal(values, True).multiply(mix(matrix, v)) - expected).norm() / expected.norm()
        # The solvers that take the factors can treat only the mean apart.
        singular = (values.flatten()[1:] < _SINGULAR * values.max()).any()
        if singular or not error <= max(2 * torch.finfo(self._x.dtype).eps, _SINGULAR):
            return None
        return Separated(Diagonal(moved(values, self._x), True), matrix, self._floor)

    def _periodic(self, size: Size, like: Tensor, floor: float) -> Regularization:
        x = stand_in((*self._x.shape[:2], *size), like)
        return regularization(self._t.circulant(size, like), floor, x)
