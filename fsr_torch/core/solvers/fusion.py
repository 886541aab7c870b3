"""Many bands, seen by a coarse sensor and by sharp ones: the blocks would be huge, and none are needed.

The coarse sensor mixes the bands by K and does the same map S to each. The sharp ones only mix them, by R.
The metric is P ⊗ Q, for planes and channels. In channels z = V⁻¹ x, with VᵀQ V = 1 and R V = U σ, the sharp
sensors become part of a metric that is diagonal, and what remains is a solve for S (Wei et al. 2015):

    (P + σ²/μ) z − Sᵀ u = Vᵀ b + σ Uᵀ y_sharp/μ      S z + μ N u = (K V)⁺ y_coarse

There N = (K V)⁺ (K V)⁺ᵀ, which is 1 unless K or Q tells the bands apart.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch._cache import Cache
from fsr_torch._compat import has_values
from fsr_torch._tensors import along, stand_in
from fsr_torch.core.host import host, moved, on_host
from fsr_torch.core.matrices.base import Factors, Matrix
from fsr_torch.core.matrices.chain import Chain, product_of
from fsr_torch.core.matrices.metrics import EPSILON, Diagonal
from fsr_torch.core.matrices.stack import FrameStack, Stack
from fsr_torch.core.products.channels import mix
from fsr_torch.core.solvers.base import Request, Solution, Solver
from fsr_torch.core.solvers.spectral import Spectral

_WORST_CONDITION = 1e3
"""Of K. Its pseudo-inverse would cost too many digits beyond that."""


class Sensors(NamedTuple):
    """A as a coarse sensor, sharp ones, or both."""

    stack: Stack | None
    parts: list[Factors]
    coarse: int | None
    """Its place among the parts."""

    @staticmethod
    def of(a: Matrix, channels: int) -> "Sensors | None":
        """None unless A has that form."""
        outer, before = (a.outer, a.inner.factors()) if isinstance(a, Chain) else (a, Factors(None, None))
        stack = outer if isinstance(outer, Stack) and not isinstance(outer, FrameStack) else None
        found = (
            [a.factors()] if stack is None else [product_of(part.factors(), before) for part in stack.parts]
        )
        parts = [part for part in found if part is not None]
        coarse = [i for i, part in enumerate(parts) if part.planes is not None]
        if not a.mixes_channels or len(parts) < len(found) or len(coarse) > 1:
            return None
        if coarse and (k := parts[coarse[0]].mix) is not None:
            if k.shape[1] < channels or not has_values(k):
                return None
            if not (torch.linalg.cond(on_host(k)) < _WORST_CONDITION).all():
                return None
        return Sensors(stack, parts, coarse[0] if coarse else None)

    @property
    def coarse_factors(self) -> Factors:
        return Factors(None, None) if self.coarse is None else self.parts[self.coarse]

    @property
    def sharp_mixes(self) -> list[Tensor]:
        return [part.mix for part in self.parts if part.planes is None and part.mix is not None]

    def split(self, y: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The coarse sensor's y, and that of all sharp ones."""
        shares = [y] if self.stack is None else self.stack.unpack(y)
        coarse = None if self.coarse is None else shares.pop(self.coarse)
        return coarse, shares[0] if len(shares) == 1 else torch.cat(shares, 1) if shares else None

    def join(self, coarse: Tensor | None, sharp: Tensor | None) -> Tensor:
        shares = [] if sharp is None else list(sharp.split([m.shape[1] for m in self.sharp_mixes], 1))
        if self.coarse is not None and coarse is not None:
            shares.insert(self.coarse, coarse)
        return shares[0] if self.stack is None else self.stack.pack(shares)


class _Basis(NamedTuple):
    """Matrices over the channels, each with a batch axis."""

    v: Tensor
    singular: Tensor
    """σ, (B|1, C), which ends in zeros."""
    u: Tensor
    """(B|1, sharp bands, C), whose columns end in zeros likewise."""
    to_coarse: Tensor
    """K V."""
    from_coarse: Tensor
    coupling: Tensor


class Fusion(Solver):
    """`planes` is P and `channels` is Q, on the host. None is the identity.

    `plain` is a solver for S alone. It serves where P and N are 1, whatever the borders. Otherwise S has to
    be a periodic blur.
    """

    def __init__(
        self, sensors: Sensors, planes: Diagonal | None, channels: Tensor | None, plain: Solver | None
    ) -> None:
        self._sensors = sensors
        self._planes = planes
        self._channels = channels
        self._plain = plain
        self._bases = Cache()
        self.exact = plain is None or plain.exact

    def solve(self, request: Request) -> Solution:
        y, b, mu, ratios, _, need_w = request
        sources = [] if ratios is None else [ratios]
        basis = self._bases.get(b, None, lambda: self._find_basis(b, ratios), sources, costly=True)
        coarse, sharp = (None, None) if y is None else self._sensors.split(y)
        stiffness = along(basis.singular.square(), 1 - b.ndim) / mu

        # Without P the right-hand side is divided by the diagonal at once, in the small matrices.
        rows = (1 / (1 + stiffness) if self._planes is None else torch.ones_like(stiffness)).flatten(2)
        weighted = basis.v if ratios is None else basis.v * ratios.flatten(2)
        right = mix(rows * weighted.mT, b)
        if sharp is not None:
            right += mix(rows * (basis.u * basis.singular[:, None]).mT / mu.flatten(2), sharp)

        target = None if coarse is None else mix(basis.from_coarse, coarse)
        z, u = self._solve_planes(request._replace(y=target, b=right, ratios=None), stiffness, basis, ratios)
        if not need_w:
            return Solution(mix(basis.v, z), None)
        coarse_w = None if u is None else self._coarse_w(basis, coarse, u, mu)
        sharp_w = self._sharp_w(basis, sharp, z, u, mix(weighted.mT, b), mu) if basis.u.shape[1] else None
        return Solution(mix(basis.v, z), self._sensors.join(coarse_w, sharp_w))

    def _solve_planes(
        self, request: Request, stiffness: Tensor, basis: _Basis, ratios: Tensor | None
    ) -> Solution:
        """z and u. `stiffness` is σ²/μ. Without P, the request's b is divided by 1 + stiffness."""
        planes, (k, s) = self._planes, self._sensors.coarse_factors
        if s is None and planes is None:
            return Solution(request.b, None)
        if self._plain is not None:
            z, u = self._plain.solve(request._replace(mu=request.mu * (1 + stiffness)))
            return Solution(z, None if u is None else u * (1 + stiffness))

        if planes is None:
            metric = Diagonal((1 + stiffness).expand(-1, -1, *request.b.shape[2:]), periodic=True)
            request = request._replace(b=request.b * (1 + stiffness))
        else:
            metric = Diagonal(planes.values + stiffness, planes.is_periodic)
        if s is None:  # what only ε holds stays 0, or it would be rounding over ε
            gains = torch.where(metric.values > 2 * EPSILON, metric.values.reciprocal(), 0)
            return Solution(metric.multiplier(gains)(request.b), None)
        assert s.periodic_blur is not None
        coupled = k is not None or self._channels is not None or ratios is not None
        return Spectral(*s.periodic_blur, metric, basis.coupling if coupled else None).solve(request)

    def _coarse_w(self, basis: _Basis, y: Tensor | None, u: Tensor, mu: Tensor) -> Tensor:
        w = mix(basis.from_coarse.mT, u)
        if y is not None and y.shape[1] > u.shape[1]:  # the part of y that K cannot make
            w += (y - mix(basis.to_coarse, mix(basis.from_coarse, y))) / mu
        return w

    def _sharp_w(
        self, basis: _Basis, y: Tensor | None, z: Tensor, u: Tensor | None, b: Tensor, mu: Tensor
    ) -> Tensor:
        """(y − R x)/μ cancels for a small μ, and its other form for a small σ. This blend does neither."""
        rank = min(basis.u.shape[1:])
        left, singular = basis.u[:, :, :rank], along(basis.singular[:, :rank], 1 - z.ndim)
        z, s = z[:, :rank], self._sensors.coarse_factors.planes
        pull = (z if self._planes is None else self._planes.multiply(z)) - b[:, :rank]
        if s is not None and u is not None:
            pull -= s.products.adjoint(u[:, :rank])
        seen = stand_in(z.shape, z) if y is None else mix(left.mT, y)
        w = mix(left, (singular * pull + seen - singular * z) / (singular.square() + mu))
        if y is not None and y.shape[1] > rank:  # the part of y that R cannot make
            w += (y - mix(left, seen)) / mu
        return w

    def _find_basis(self, x: Tensor, ratios: Tensor | None) -> _Basis:
        channels = x.shape[1]
        whiten = torch.eye(channels, dtype=host().dtype, device="cpu")[None]
        if self._channels is not None:
            values, vectors = torch.linalg.eigh(self._channels)
            whiten = vectors * values.rsqrt()[:, None]
        elif ratios is not None:
            whiten = whiten * on_host(ratios).flatten(2).rsqrt()

        mixes = [on_host(m) @ whiten for m in self._sensors.sharp_mixes] or [whiten[:, :0]]
        batch = max(len(m) for m in mixes)
        u, singular, rotation = torch.linalg.svd(torch.cat([m.expand(batch, -1, -1) for m in mixes], 1))
        rank, k = singular.shape[1], self._sensors.coarse_factors.mix
        v = whiten @ rotation.mT

        # The bands that the sharp sensors miss may be turned at will. Turn them so that N couples none.
        k = torch.eye(channels, dtype=v.dtype, device="cpu")[None] if k is None else on_host(k)
        missed = torch.linalg.pinv(k @ v)[:, rank:]
        turned = v[:, :, rank:] @ torch.linalg.eigh(missed @ missed.mT).eigenvectors
        v = torch.cat([v[:, :, :rank].expand(len(turned), -1, -1), turned], 2)

        inverse, spare = torch.linalg.pinv(k @ v), (0, channels - rank)
        parts = v, F.pad(singular, spare), F.pad(u[:, :, :rank], spare), k @ v, inverse, inverse @ inverse.mT
        return _Basis(*(moved(part, x) for part in parts))
