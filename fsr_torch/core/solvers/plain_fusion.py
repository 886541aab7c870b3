"""The fusion of fusion.py where P, Q and K are all 1. It takes any S, with any border."""

from torch import Tensor

from fsr_torch._tensors import along
from fsr_torch.core.matrices.sensors import Sensors
from fsr_torch.core.products.channels import add_mix, mix
from fsr_torch.core.solvers.base import Request, Solution, Solver
from fsr_torch.core.solvers.fusion import sharp_pull, sharp_residual


class PlainFusion(Solver):
    """V is orthonormal here, and the sharp sensors only raise the μ of the few bands that they see.

    So all bands are solved as if there were no sharp sensor, and those few are then replaced. `whole` and
    `few` are solvers for S, on that many channels.
    """

    def __init__(self, sensors: Sensors, whole: Solver, few: Solver, x: Tensor) -> None:
        self._sensors = sensors
        self._whole = whole
        self._few = few
        self._bands = sensors.bands(x, None)
        self._v = self._bands.v[:, :, : self._bands.singular.shape[1]].contiguous()
        self.exact = whole.exact

    def solve(self, request: Request) -> Solution:
        y, b, mu, _, _, need_w = request
        bands, v = self._bands, self._v
        coarse, sharp = (None, None) if y is None else self._sensors.split(y)
        x, w = self._whole.solve(request._replace(y=coarse))

        stiffness = 1 + along(bands.singular.square(), 1 - b.ndim) / mu
        prior = mix(v.mT, b)
        right = prior if sharp is None else prior + mix(sharp_pull(bands, mu), sharp)
        target = None if coarse is None else mix(v.mT, coarse)
        z, u = self._few.solve(request._replace(y=target, b=right / stiffness, mu=mu * stiffness))
        x = self._with_few(x, z)
        if not need_w or u is None or w is None:
            return Solution(x, None)

        u = u * stiffness
        sharp_w = sharp_residual(self._sensors, bands, sharp, z, u, z - prior, mu)
        return Solution(x, self._sensors.join(self._with_few(w, u), sharp_w))

    def _with_few(self, whole: Tensor, few: Tensor) -> Tensor:
        """Replace the bands that the sharp sensors see, in place."""
        whole = whole.contiguous()
        add_mix(whole, self._v, few - mix(self._v.mT, whole))
        return whole
