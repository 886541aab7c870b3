"""Which solver serves a matrix, a metric and a confidence."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fsr_torch._cache import lazy
from fsr_torch._compat import has_values
from fsr_torch._tensors import stand_in
from fsr_torch.core.host import on_host
from fsr_torch.core.matrices.base import Gram, Matrix
from fsr_torch.core.matrices.blocks import Blocks
from fsr_torch.core.matrices.chain import Chain, chain
from fsr_torch.core.matrices.channels import Mix
from fsr_torch.core.matrices.metrics import Diagonal, Metric
from fsr_torch.core.matrices.modes import BlockModes, FusedModes, Modes, SeparableModes
from fsr_torch.core.matrices.operator_metric import OperatorMetric, Separated
from fsr_torch.core.matrices.sensors import Sensors
from fsr_torch.core.matrices.stack import common_period
from fsr_torch.core.matrices.trials import acts_like_a_blur, gain, keeps_channels
from fsr_torch.core.matrices.warp import Warp
from fsr_torch.core.matrices.weighted import Weighted
from fsr_torch.core.solvers.base import Inverse, Solver
from fsr_torch.core.solvers.block_formula import BlockFormula
from fsr_torch.core.solvers.cosine_dual import CosineDual
from fsr_torch.core.solvers.dual import Dual
from fsr_torch.core.solvers.formula import Formula
from fsr_torch.core.solvers.fusion import Fusion
from fsr_torch.core.solvers.guarded import Guarded
from fsr_torch.core.solvers.least_squares import LeastSquares
from fsr_torch.core.solvers.normal_blocks import NormalBlocks
from fsr_torch.core.solvers.plain_fusion import PlainFusion
from fsr_torch.core.solvers.primal import Primal
from fsr_torch.core.solvers.spectral import Spectral
from fsr_torch.core.solvers.substitutions import ByChannel, Rotated, WithConfidence
from fsr_torch.core.solvers.transformed_blocks import TransformedBlocks
from fsr_torch.core.solvers.transformed_dual import PixelDual
from fsr_torch.core.solvers.twins import Twin, twin_size
from fsr_torch.core.solvers.unwrapped import Unwrapped
from fsr_torch.core.solvers.warped import Warped

_FEW_CHANNELS = 4
"""Up to so many, blocks are small, and faster than a fusion that has to couple the channels."""


@dataclass
class Setting:
    """All that decides the solver but a confidence.

    It keeps what is costly to find, and an operator keeps it.
    """

    a: Matrix
    metric: Metric | None
    x: Tensor
    """A stand-in for x. Its batch is 1, unless A or M differs from sample to sample."""
    has_ratios: bool
    """Whether μ differs between channels that may mix."""
    has_map: bool = False
    """Whether it differs between pixels. Then `has_ratios` is false."""

    @lazy
    def solver(self) -> Solver:
        return choose_solver(self)

    @lazy
    def on_pixels(self) -> Solver:
        """For where the chosen one works in the cosine basis."""
        assert isinstance(self.metric, Diagonal)
        return PixelDual(self.a, self.metric, self.gram_inverse, self.x)

    @lazy
    def by_channel(self) -> "Setting":
        return replace(self, has_ratios=False)

    @lazy
    def circular(self) -> "Setting":
        """With a metric that wraps around."""
        assert self.metric is not None
        return replace(self, metric=self.metric.twin(tuple(self.x.shape[2:]), self.x))

    @lazy
    def gram_inverse(self) -> Inverse | None:
        """The best that A's parts offer for (A Aᵀ + μ)⁻¹, leaving out any confidence."""
        a = _unweighted(self.a)
        if type(gram := a.gram) is not Gram and not self.has_ratios:
            return lambda r, mu, ratios: gram.invert(r, mu)
        if (twin := _twin(replace(self, metric=None))) is not None:
            return twin.invert_gram
        if isinstance(a, Chain) and (gram := a.outer.gram).exact:  # as if the inner factor only scaled
            power = gain(a.inner, self.x).square().clamp_min(1e-30)
            return lambda r, mu, ratios: gram.invert(r, mu / power) / power
        return None

    @lazy
    def normal_inverse(self) -> Inverse | None:
        """The same for (AᵀA/μ + M)⁻¹."""
        twin = _twin(self)
        return None if twin is None else twin.invert_normal


def choose_solver(setting: Setting, confidence: Tensor | None = None) -> Solver:
    """An exact one where the structure allows it, and otherwise the one that takes the fewest iterations."""
    a = setting.a
    if setting.has_ratios and keeps_channels(a, setting.x):
        plain = setting.by_channel
        return ByChannel(plain.solver if confidence is None else choose_solver(plain, confidence))
    if confidence is not None:
        root = _checked(confidence).sqrt()
        return WithConfidence(_iterative(setting, Weighted(a, root)), root)
    return (None if setting.has_map else _structured(setting)) or _iterative(setting, a)


def find_modes(setting: Setting, ratios: Tensor | None) -> Modes | None:
    """For a setting whose solver is exact. None if it has none that fit in memory."""
    a, metric, x = setting.a, setting.metric, setting.x
    if metric is None and ratios is None:
        sensors = Sensors.of(a, x.shape[1])
        if sensors is not None and sensors.sharp_bands and sensors.coarse_factors.mix is None:
            s = sensors.coarse_factors.planes
            if s is not None and (planes := find_modes(replace(setting, a=s), None)) is not None:
                return FusedModes(planes, sensors.bands(x, None), x.shape[2:].numel())
        if not a.is_periodic and (matrices := a.axis_matrices()) is not None:
            return SeparableModes(matrices, x)
    if not a.is_periodic or (metric is not None and not metric.is_periodic):
        return None
    blocks = Blocks(a, metric, x, False)
    return (
        BlockModes(blocks, None if ratios is None else on_host(ratios), x) if blocks.fit_in_memory else None
    )


def _structured(setting: Setting) -> Solver | None:
    """One that uses a structure of A and M. It iterates only if it leaves the planes to one that does."""
    a, metric, x = setting.a, setting.metric, setting.x
    if metric is None and not setting.has_ratios and a.gram.exact:
        # A user's Gram matrix may be singular. Reading that off the result is free only on the CPU.
        doubtful = a.is_foreign and (x.is_cpu or a.is_tall(x.shape))
        return Guarded(Formula(a), a, x) if doubtful else Formula(a)
    if isinstance(a, Warp) and (metric is None or isinstance(metric, Diagonal)):
        return Warped(a, metric)
    if isinstance(metric, Diagonal) and metric.is_periodic and a.periodic_blur is not None:
        return Spectral(*a.periodic_blur, metric)
    separated = metric.separated if isinstance(metric, OperatorMetric) else None
    if (fusion := _fusion(setting, separated)) is not None:
        return fusion
    if separated is not None and (rotated := _rotated(setting, separated)) is not None:
        return rotated
    if not a.is_periodic or (metric is not None and not metric.is_periodic):
        return None
    if not (blocks := Blocks(a, metric, x, setting.has_ratios)).fit_in_memory:
        return None
    if not blocks.suit_the_formula:
        return NormalBlocks(blocks)
    return BlockFormula(a, blocks) if metric is None else TransformedBlocks(blocks)


def _iterative(setting: Setting, a: Matrix) -> Solver:
    """`a` is the setting's matrix, perhaps with a confidence."""
    metric = setting.metric
    x = setting.x
    plain = _unweighted(a)
    if metric is None:
        if plain.is_tall(x.shape):
            inverse = setting.normal_inverse
            return LeastSquares(a) if inverse is None else Guarded(Primal(a, None, inverse, x), a, x)
        if plain.is_blur:
            return Dual(a, setting.gram_inverse, x)
        if setting.gram_inverse is None and not isinstance(a, Weighted):
            return LeastSquares(a)
        return Guarded(Dual(a, setting.gram_inverse, x), a, x)

    if isinstance(metric, Diagonal):
        like_a_blur = not setting.has_ratios and acts_like_a_blur(plain, x)
        if not metric.is_periodic and metric.is_plain and a.wraps and (like_a_blur or a.is_periodic):
            circular = setting.circular
            return Unwrapped(circular.solver if a is setting.a else _iterative(circular, a), a.mixes_channels)
        if like_a_blur and not metric.is_periodic and (products := a.in_cosines()) is not None:
            return CosineDual(products, a.low, metric, x, lambda: setting.on_pixels)
        if like_a_blur:
            return PixelDual(a, metric, setting.gram_inverse, x)
    return Primal(a, metric, setting.normal_inverse, x)


def _fusion(setting: Setting, separated: Separated | None) -> Solver | None:
    a, metric, x = setting.a, setting.metric, setting.x
    planes = metric if isinstance(metric, Diagonal) else None
    channels = None
    if separated is not None:
        if (joined := separated.with_floor()) is None:
            return None
        planes, channels = joined
    elif metric is not planes or (planes is not None and planes.values.shape[1] > 1):
        return None
    if (sensors := Sensors.of(a, x.shape[1])) is None:
        return None

    k, s = sensors.coarse_factors
    coupled = setting.has_ratios or (s is not None and (k is not None or channels is not None))
    if coupled and x.shape[1] <= _FEW_CHANNELS:
        return None
    if s is not None and planes is None and not coupled and sensors.sharp_bands:
        few = stand_in((len(x), min(sensors.sharp_bands, x.shape[1]), *x.shape[2:]), x)
        return PlainFusion(sensors, Setting(s, None, x, False).solver, Setting(s, None, few, False).solver, x)
    if s is None or (s.periodic_blur is not None and (planes is None or planes.is_periodic)):
        return Fusion(sensors, planes, channels)
    return None


def _rotated(setting: Setting, separated: Separated) -> Solver | None:
    """In the eigenvectors of the channels' matrix, the metric is diagonal."""
    a, x = setting.a, setting.x
    basis, metric = separated.diagonalised(x)
    if isinstance(a, Warp) and a.mixes_channels:
        return Rotated(Warped(a.in_basis(basis[0]), metric), basis, y_too=False)
    if not (a.same_for_channels or (a.is_periodic and metric.is_periodic)):
        return None
    matrix = a if a.same_for_channels else chain(a, Mix(basis, tuple(x.shape[2:])))
    inner = Setting(matrix, metric, x, False)
    solver = inner.solver if a.same_for_channels else _structured(inner)
    return None if solver is None else Rotated(solver, basis, y_too=a.same_for_channels)


def _twin(setting: Setting) -> Twin | None:
    """None unless A and M have periodic twins that an exact solver serves."""
    a, metric, x = setting.a, setting.metric, setting.x
    period = common_period([a.period, *([] if metric is None else [metric.period])])
    if period is None or _unweighted(a).is_foreign:
        return None
    size = twin_size(tuple(x.shape[2:]), period)
    twin = a.twin(size, x)
    twin_metric = None if metric is None else metric.twin(size, x)
    larger = stand_in((*x.shape[:2], *size), x)
    solver = _structured(Setting(twin, twin_metric, larger, setting.has_ratios and twin.mixes_channels))
    if solver is None or not solver.exact:
        return None
    return Twin(
        a, twin, ByChannel(solver) if setting.has_ratios and not twin.mixes_channels else solver, x, size
    )


def _unweighted(a: Matrix) -> Matrix:
    return a.unweighted if isinstance(a, Weighted) else a


def _checked(confidence: Tensor) -> Tensor:
    if has_values(confidence) and not 0 <= (least := confidence.min()) <= confidence.max() < torch.inf:
        bad = least.item() if least < 0 else confidence.max().item()
        raise ValueError(f"confidence must be finite and at least 0, got a tensor that holds {bad}")
    return confidence
