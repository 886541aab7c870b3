"""Many bands, seen by a coarse sensor and by sharp ones: the blocks would be huge, and none are needed.

The names are those of sensors.py, and the metric is P ⊗ Q, for planes and channels. In z = V⁻¹ x,
the sharp sensors become part of a diagonal metric, and what remains is a solve for S (Wei et al. 2015):

    (P + σ²/μ) z − Sᵀ u = Vᵀ b + σ Uᵀ y_sharp/μ      S z + μ N u = (K V)⁺ y_coarse

N is the coupling, which is 1 unless K or Q tells the bands apart.
"""

import torch
from torch import Tensor

from fsr_torch._cache import Cache
from fsr_torch._devices import pad
from fsr_torch._tensors import along, stand_in
from fsr_torch.core.host import on_host
from fsr_torch.core.matrices.metrics import EPSILON, Diagonal
from fsr_torch.core.matrices.sensors import Bands, Sensors
from fsr_torch.core.products.channels import mix
from fsr_torch.core.solvers.base import Request, Solution, Solver
from fsr_torch.core.solvers.spectral import Spectral


class Fusion(Solver):
    """`planes` is P and `channels` is Q, on the host. None is the identity. Any S is a periodic blur."""

    exact = True

    def __init__(self, sensors: Sensors, planes: Diagonal | None, channels: Tensor | None) -> None:
        self._sensors = sensors
        self._planes = planes
        self._channels = channels
        self._found = Cache()

    def solve(self, request: Request) -> Solution:
        y, b, mu, ratios, _, need_w = request
        sensors = self._sensors
        bands = self._bands(b, ratios)
        coarse, sharp = (None, None) if y is None else sensors.split(y)
        rank = bands.singular.shape[1]

        right = mix((bands.v if ratios is None else bands.v * ratios.flatten(2)).mT, b)
        prior = right[:, :rank].clone()
        if sharp is not None:
            right[:, :rank] += mix(sharp_pull(bands, mu), sharp)
        stiffness = along(pad(bands.singular.square(), (0, b.shape[1] - rank)), 1 - b.ndim) / mu
        target = None if coarse is None else mix(bands.from_coarse, coarse)
        z, u = self._solve_planes(request._replace(y=target, b=right), stiffness, bands)
        if not need_w:
            return Solution(mix(bands.v, z), None)

        coarse_w = sharp_w = None
        if u is not None:
            coarse_w = mix(bands.from_coarse.mT, u)
            if coarse is not None and target is not None and coarse.shape[1] > b.shape[1]:
                coarse_w += (coarse - mix(bands.to_coarse, target)) / mu  # the part of y that K cannot make
        if rank:
            seen = z[:, :rank]
            pull = (seen if self._planes is None else self._planes.multiply(seen)) - prior
            sharp_w = sharp_residual(
                sensors, bands, sharp, seen, None if u is None else u[:, :rank], pull, mu
            )
        return Solution(mix(bands.v, z), sensors.join(coarse_w, sharp_w))

    def _solve_planes(self, request: Request, stiffness: Tensor, bands: Bands) -> Solution:
        """z and u. `stiffness` is σ²/μ."""
        planes, (k, s) = self._planes, self._sensors.coarse_factors
        if planes is None and s is None:
            return Solution(request.b / (1 + stiffness), None)
        if planes is None:
            metric = Diagonal((1 + stiffness).expand(-1, -1, *request.b.shape[2:]), periodic=True)
        else:
            metric = Diagonal(planes.values + stiffness, planes.is_periodic)
        if s is None:  # what only ε holds stays 0, or it would be rounding over ε
            gains = torch.where(metric.values > 2 * EPSILON, metric.values.reciprocal(), 0)
            return Solution(metric.multiplier(gains)(request.b), None)
        assert s.periodic_blur is not None
        coupled = k is not None or self._channels is not None or request.ratios is not None
        return Spectral(*s.periodic_blur, metric, bands.coupling if coupled else None).solve(request)

    def _bands(self, x: Tensor, ratios: Tensor | None) -> Bands:
        """Ratios are a diagonal Q, so the host works whenever they change."""
        if ratios is None:
            return self._found.get(x, None, lambda: self._sensors.bands(x, self._channels))

        def find() -> Bands:
            return self._sensors.bands(x, torch.diag_embed(on_host(ratios).flatten(1)))

        return self._found.get(x, None, find, [ratios], costly=True)


def sharp_pull(bands: Bands, mu: Tensor) -> Tensor:
    """σ Uᵀ/μ."""
    return (bands.u * bands.singular[:, None]).mT / mu.flatten(2)


def sharp_residual(
    sensors: Sensors, bands: Bands, y: Tensor | None, z: Tensor, u: Tensor | None, pull: Tensor, mu: Tensor
) -> Tensor:
    """The sharp sensors' w. z and u are those of the bands that they see, and `pull` is P z − Vᵀ b there.

    (y − R x)/μ cancels for a small μ, and the first equation's form for a small σ. This blend does not.
    """
    singular = along(bands.singular, 1 - z.ndim)
    s = sensors.coarse_factors.planes
    if s is not None and u is not None:
        pull = pull - s.products.adjoint(u)
    data = stand_in(z.shape, z) if y is None else mix(bands.u.mT, y)
    w = mix(bands.u, (singular * pull + data - singular * z) / (singular.square() + mu))
    if y is not None and y.shape[1] > z.shape[1]:  # the part of y that R cannot make
        w += (y - mix(bands.u, data)) / mu
    return w
