"""A as a coarse sensor and sharp ones, which is how many bands are usually seen."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.core.host import decomposed, host, moved, on_host
from fsr_torch.core.matrices.base import Factors, Matrix
from fsr_torch.core.matrices.chain import Chain, after
from fsr_torch.core.matrices.stack import FrameStack, StackMatrix
from fsr_torch.support.compat import has_values

_WORST_CONDITION = 1e3
"""The condition number of K. Its pseudo-inverse would cost too many digits beyond that."""
_ROUNDINGS = 4
"""A singular value of R below so many roundings of the largest is 0, lest a tiny μ divide by it."""


class Sensors(NamedTuple):
    """A as parts that each read x. `unpack` turns y into the y of each part, and `pack` is its reverse."""

    parts: list[Factors | None]
    unpack: Callable[[Tensor], list[Tensor]]
    pack: Callable[[Sequence[Tensor]], Tensor]


def _sensors_of(a: Matrix) -> Sensors:
    if isinstance(a, Chain):
        outer, before = _sensors_of(a.outer), a.inner.factors()
        return outer._replace(parts=[after(part, before) for part in outer.parts])
    if isinstance(a, StackMatrix) and not isinstance(a, FrameStack):  # frames are one sensor's readings
        return Sensors([part.factors() for part in a.parts], a.unpack, a.pack)
    return Sensors([a.factors()], lambda y: [y], lambda parts: parts[0])


class Bands(NamedTuple):
    """A basis V of the channels with Vᵀ Q V = 1 and R V = U σ. Each part has a batch axis."""

    v: Tensor
    singular: Tensor
    """σ, (B|1, rank). It belongs to the first columns of V, and the sharp sensors miss the others."""
    u: Tensor
    to_coarse: Tensor
    """K V."""
    from_coarse: Tensor
    """Its pseudo-inverse."""
    coupling: Tensor
    """That times its transpose."""


class CoarseAndSharp(NamedTuple):
    """A coarse sensor mixes the bands by K, and maps each by S. The sharp ones only mix them, by R."""

    sensors: Sensors
    parts: list[Factors]
    coarse: int | None
    """The coarse sensor's place among the parts."""

    @staticmethod
    def of(a: Matrix, channels: int) -> "CoarseAndSharp | None":
        """The sensors of A, for an x with so many channels. None unless A has that form."""
        if not a.mixes_channels:
            return None
        sensors = _sensors_of(a)
        parts = [part for part in sensors.parts if part is not None]
        coarse = [i for i, part in enumerate(parts) if part.planes is not None]
        if len(parts) < len(sensors.parts) or len(coarse) > 1:
            return None
        if coarse and (k := parts[coarse[0]].mix) is not None:
            if k.shape[1] < channels or not has_values(k):
                return None
            if not (decomposed(torch.linalg.cond, on_host(k)) < _WORST_CONDITION).all():
                return None
        return CoarseAndSharp(sensors, parts, coarse[0] if coarse else None)

    @property
    def coarse_factors(self) -> Factors:
        return Factors(None, None) if self.coarse is None else self.parts[self.coarse]

    @property
    def sharp_mixes(self) -> list[Tensor]:
        return [part.mix for part in self.parts if part.planes is None and part.mix is not None]

    def split(self, y: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The coarse sensor's y, and that of all sharp ones."""
        sharp = self.sensors.unpack(y)
        coarse = None if self.coarse is None else sharp.pop(self.coarse)
        if not sharp:
            return coarse, None
        return coarse, sharp[0] if len(sharp) == 1 else torch.cat(sharp, 1)

    def join(self, coarse: Tensor | None, sharp: Tensor | None) -> Tensor:
        observations = [] if sharp is None else list(sharp.split([m.shape[1] for m in self.sharp_mixes], 1))
        if self.coarse is not None and coarse is not None:
            observations.insert(self.coarse, coarse)
        return self.sensors.pack(observations)

    @property
    def sharp_bands(self) -> int:
        return sum(mix.shape[1] for mix in self.sharp_mixes)

    def bands(self, x: Tensor, q: Tensor | None) -> Bands:
        """The bands of pictures like x. Q is M's factor for the channels, on the host; None is 1."""
        identity = torch.eye(x.shape[1], dtype=host().dtype, device="cpu")[None]
        whiten = identity
        if q is not None:
            values, vectors = decomposed(torch.linalg.eigh, q)
            whiten = vectors * values.rsqrt()[:, None]

        mixes = [on_host(mix) @ whiten for mix in self.sharp_mixes] or [whiten[:, :0]]
        batch = max(len(mix) for mix in mixes)
        u, singular, turn = decomposed(
            torch.linalg.svd, torch.cat([mix.expand(batch, -1, -1) for mix in mixes], 1)
        )
        singular = singular * (singular > _ROUNDINGS * torch.finfo(x.dtype).eps * singular[:, :1])
        rank = singular.shape[1]
        v = whiten @ turn.mT

        # The bands that the sharp sensors miss may be turned at will. Turn them so that none are coupled.
        k = identity if self.coarse_factors.mix is None else on_host(self.coarse_factors.mix)
        missed = decomposed(torch.linalg.pinv, k @ v)[:, rank:]
        turned = v[:, :, rank:] @ decomposed(torch.linalg.eigh, missed @ missed.mT)[1]
        v = torch.cat([v[:, :, :rank].expand(len(turned), -1, -1), turned], 2)

        inverse = decomposed(torch.linalg.pinv, k @ v)
        parts = v, singular, u[:, :, :rank], k @ v, inverse, inverse @ inverse.mT
        return Bands(*(moved(part, x) for part in parts))
