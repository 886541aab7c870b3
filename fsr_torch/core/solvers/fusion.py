"""Many bands, seen by a coarse sensor and by sharp ones: the blocks would be huge, and none are needed.

The names are those of sensors.py, and W M is P ⊗ Q, for planes and channels. In z = V⁻¹ x, the sharp sensors
become part of a diagonal M, and what remains is a solve for S (Wei et al. 2015):

    (P + σ²/μ) z − Sᵀ u = Vᵀ b + σ Uᵀ y_sharp/μ      S z + μ N u = (K V)⁺ y_coarse

N is the coupling, which is 1 unless K or Q tells the bands apart.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.core.host import decomposed, moved, on_host
from fsr_torch.core.matrices.channels import add_mix, mix
from fsr_torch.core.matrices.diagonal import EPSILON, Diagonal
from fsr_torch.core.matrices.modes import FusedModes, Modes
from fsr_torch.core.matrices.sensors import Bands, CoarseAndSharp
from fsr_torch.core.matrices.structure import periodic_blur
from fsr_torch.core.solvers.base import Choose, Request, Solution, Solver
from fsr_torch.core.solvers.cg import Limits, conjugate_gradients
from fsr_torch.core.solvers.problem import Problem
from fsr_torch.core.solvers.spectral import SpectralSystem
from fsr_torch.support.cache import Cache
from fsr_torch.support.compat import has_values
from fsr_torch.support.devices import pad
from fsr_torch.support.streams import is_capturing
from fsr_torch.support.tensors import along, is_map, spatial, stand_in

_FEW_CHANNELS = 4
"""Up to so many, blocks are small, and faster than a fusion that has to couple the channels."""


class _Structure(NamedTuple):
    sensors: CoarseAndSharp
    planes: Diagonal | None
    """P. None is the identity."""
    channels: Tensor | None
    """Q, on the host, unless it is the identity or W."""
    coupled: bool
    """Whether N differs from 1."""

    @property
    def is_plain(self) -> bool:
        """Whether P, Q and K are all 1. Then V is orthonormal, and the sharp sensors only raise a few μ."""
        has_both = self.sensors.coarse is not None and self.sensors.sharp_bands > 0
        return has_both and self.planes is None and not self.coupled


class _Shortfall(NamedTuple):
    """R² = ε (1 − Q), by which P ⊗ Q falls short of M where T mixes the bands."""

    root: Tensor
    """R, (B|1, C, C)."""
    most_mu: float
    """Up to this μ, it changes x by less than rounding does."""

    @staticmethod
    def of(structure: _Structure, problem: Problem) -> "_Shortfall | None":
        if structure.planes is None or structure.channels is None:
            return None
        values, vectors = decomposed(torch.linalg.eigh, structure.channels)
        root = (vectors * (EPSILON * (1 - values).clamp_min(0)).sqrt()[:, None]) @ vectors.mT
        # Only the data hold the means against ε. The coarse sensor sees them weakened by its decimation.
        s = structure.sensors.coarse_factors.planes
        decimation = 1 if s is None else problem.x.shape[2:].numel() / math.prod(s.low)
        return _Shortfall(moved(root, problem.x), torch.finfo(problem.x.dtype).eps / EPSILON / decimation)

    def matters(self, mu: Tensor) -> bool:
        """A CUDA graph cannot look, and does without."""
        return has_values(mu) and not is_capturing() and bool((mu > self.most_mu).any())


def _structure(problem: Problem) -> _Structure | None:
    if problem.a.root is not None or is_map(problem.weights):
        return None
    planes, channels = problem.diagonal, None
    if planes is not None and planes.values.shape[1] > 1:
        return None
    if problem.m is not None and planes is None:
        if problem.m.separated is None or (factors := problem.m.separated.with_floor()) is None:
            return None
        planes, channels = factors
    sensors = problem.remember("sensors", lambda: CoarseAndSharp.of(problem.a, problem.x.shape[1]))
    if sensors is None:
        return None
    k, s = sensors.coarse_factors
    coupled = problem.weights is not None or (s is not None and (k is not None or channels is not None))
    return _Structure(sensors, planes, channels, coupled)


class Fusion(Solver):
    """It takes any S if the structure is plain, and otherwise a periodic blur."""

    exact = True

    @staticmethod
    def claims(problem: Problem) -> bool:
        found = _structure(problem)
        if found is None or (found.coupled and problem.x.shape[1] <= _FEW_CHANNELS):
            return False
        s = found.sensors.coarse_factors.planes
        if s is None or found.is_plain:
            return True
        return periodic_blur(s) is not None and (found.planes is None or found.planes.is_periodic)

    def __init__(self, problem: Problem, choose: Choose) -> None:
        super().__init__(problem, choose)
        found = _structure(problem)
        assert found is not None
        self._structure = found
        self._sensors = sensors = found.sensors
        self._s = sensors.coarse_factors.planes
        self._bands = _bands(problem, found)
        self._shortfall = problem.remember("shortfall", lambda: _Shortfall.of(found, problem))
        self._v = self._bands.v
        if found.is_plain and self._s is not None:
            # All bands are solved as if there were no sharp sensor, and the few that one sees are replaced.
            x, rank = problem.x, self._bands.singular.shape[1]
            self._v = self._v[:, :, :rank].contiguous()
            self._whole = choose(Problem(self._s, None, x))
            self._few = choose(Problem(self._s, None, stand_in((len(x), rank, *x.shape[2:]), x)))
            self.exact = self._whole.exact

    def _solve(self, request: Request) -> Solution:
        solution = self._solve_factored(request)
        if self._shortfall is None or not self._shortfall.matters(request.mu):
            return solution
        # P ⊗ Q is M − R². Woodbury's formula adds that, by a system whose eigenvalues are mostly 1.
        root, mu = self._shortfall.root, request.mu

        def matrix(u: Tensor) -> Tensor:
            return u + mix(root, self._solve_factored(Request(None, mix(root, u), mu)).x)

        u = conjugate_gradients(matrix, torch.clone, mix(root, solution.x), (1, *spatial(mu)), Limits())
        dx, dw = self._solve_factored(request._replace(y=None, b=mix(root, u)))
        return Solution(solution.x - dx, None if solution.w is None or dw is None else solution.w - dw)

    def _solve_factored(self, request: Request) -> Solution:
        y, b, mu, _, need_w = request
        bands, v, weights = self._bands, self._v, self._problem.weights
        coarse, sharp = (None, None) if y is None else self._sensors.split(y)
        rank = bands.singular.shape[1]

        right = mix((v if weights is None else v * weights.flatten(2)).mT, b)
        prior = right[:, :rank].clone() if need_w else None
        if sharp is not None:
            right[:, :rank] += mix((bands.u * bands.singular[:, None]).mT / mu.flatten(2), sharp)
        stiffness = along(pad(bands.singular.square(), (0, v.shape[2] - rank)), 1 - b.ndim) / mu
        target = None if coarse is None else mix(bands.from_coarse[:, : v.shape[2]], coarse)
        z, u = self._solve_planes(request._replace(y=target, b=right), stiffness)

        if self._structure.is_plain:
            x, coarse_w = self._whole.solve(request._replace(y=coarse))
            x = self._with_few(x, z)
            coarse_w = self._with_few(coarse_w, u) if need_w else None
        else:
            x = mix(v, z)
            coarse_w = self._coarse_w(coarse, target, u, mu) if need_w else None
        if prior is None:
            return Solution(x, None)
        sharp_w = self._sharp_w(sharp, z[:, :rank], u, prior, mu) if rank else None
        return Solution(x, self._sensors.join(coarse_w, sharp_w))

    def modes(self, problem: Problem) -> Modes | None:
        if not self._structure.is_plain or self._s is None:
            return super().modes(problem)
        planes = self._whole.modes(Problem(self._s, None, problem.x))
        return None if planes is None else FusedModes(planes, self._bands, problem.x.shape[2:].numel())

    def _solve_planes(self, request: Request, stiffness: Tensor) -> Solution:
        """z and u. `stiffness` is σ²/μ."""
        planes, s = self._structure.planes, self._s
        if self._structure.is_plain:
            raised = 1 + stiffness
            z, u = self._few.solve(request._replace(b=request.b / raised, mu=request.mu * raised))
            return Solution(z, None if u is None else u * raised)
        if planes is None and s is None:
            return Solution(request.b / (1 + stiffness), None)
        if planes is None:
            m = Diagonal((1 + stiffness).expand(-1, -1, *request.b.shape[2:]), periodic=True)
        else:
            m = Diagonal(planes.values + stiffness, planes.is_periodic)
        if s is None:  # what only ε holds stays 0, or it would be rounding over ε
            assert planes is not None
            gains = torch.where((planes.values > 2 * EPSILON) | (stiffness > 0), m.values.reciprocal(), 0)
            return Solution(m.filter(gains)(request.b), None)
        blur = periodic_blur(s)
        assert blur is not None
        return SpectralSystem(*blur, m, self._bands.coupling if self._structure.coupled else None).solve(
            request
        )

    def _with_few(self, whole: Tensor | None, few: Tensor | None) -> Tensor:
        """Replace the bands that the sharp sensors see, in place."""
        assert whole is not None
        assert few is not None
        whole = whole.contiguous()
        add_mix(whole, self._v, few - mix(self._v.mT, whole))
        return whole

    def _coarse_w(
        self, y: Tensor | None, target: Tensor | None, u: Tensor | None, mu: Tensor
    ) -> Tensor | None:
        if u is None:
            return None
        w = mix(self._bands.from_coarse.mT, u)
        if y is not None and target is not None and y.shape[1] > u.shape[1]:
            w += (y - mix(self._bands.to_coarse, target)) / mu  # the part of y that K cannot make
        return w

    def _sharp_w(self, y: Tensor | None, z: Tensor, u: Tensor | None, prior: Tensor, mu: Tensor) -> Tensor:
        """The sharp sensors' w, from z and Vᵀ b in the bands that they see.

        (y − R x)/μ cancels for a small μ, and the first equation's form for a small σ. This blend does not.
        """
        bands, planes = self._bands, self._structure.planes
        singular = along(bands.singular, 1 - z.ndim)
        pull = (z if planes is None else planes.multiply(z)) - prior
        if self._s is not None and u is not None:
            pull = pull - self._s.adjoint(u[:, : z.shape[1]])
        data = stand_in(z.shape, z) if y is None else mix(bands.u.mT, y)
        w = mix(bands.u, (singular * pull + data - singular * z) / (singular.square() + mu))
        if y is not None and y.shape[1] > z.shape[1]:  # the part of y that R cannot make
            w += (y - mix(bands.u, data)) / mu
        return w


def _bands(problem: Problem, structure: _Structure) -> Bands:
    """Weights are a diagonal Q, so the host works whenever they change."""
    x, weights, sensors = problem.x, problem.weights, structure.sensors
    if weights is None:
        return problem.remember("bands", lambda: sensors.bands(x, structure.channels))

    def find() -> Bands:
        return sensors.bands(x, torch.diag_embed(on_host(weights).flatten(1)))

    return problem.remember("weighted bands", Cache).get(x, None, find, [weights], costly=True)
