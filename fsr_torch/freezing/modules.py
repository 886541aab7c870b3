"""The frozen forms of the layer and of the networks. All are built on the host, in float64."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from fsr_torch.freezing.borders import extended
from fsr_torch.freezing.filters import Filter, bicubic_reduction
from fsr_torch.freezing.inverse import Design, GramInverse
from fsr_torch.freezing.operator import Convolution, FrozenOperator, Sized
from fsr_torch.models.data_steps import DataSteps, StepRule, change_basis
from fsr_torch.models.enlarging import enlarge
from fsr_torch.support.checks import check_images
from fsr_torch.support.compat import weight_dtype
from fsr_torch.support.tensors import cast, corner, no_autocast


class FrozenLayer(nn.Module):
    """x = prior + Aᵀ (A Aᵀ + μ)⁻¹ (y − A prior)"""

    def __init__(self, convolution: Convolution, mu: Tensor, tolerance: float) -> None:
        super().__init__()
        self.op = FrozenOperator(convolution)
        self.inverse = GramInverse(Design(convolution), mu, tolerance)
        self.interpolation = convolution.interpolation()

    def forward(self, y: Tensor, prior: Tensor | None = None) -> Tensor:
        """y is (B, C, h, w). The prior has the size that y implies, and None is its bicubic interpolation."""
        dtype = y.dtype
        y = _prepared(y, self.op.dtype, max(self.op.channels, self.inverse.mu.shape[1]))
        if prior is not None:
            check_images("prior", prior)
            if prior.shape != (shape := (*y.shape[:2], *self.op.sharp_size(y))):
                raise ValueError(
                    f"a frozen layer takes a prior of shape {shape} for y's {tuple(y.shape)}, "
                    f"got {tuple(prior.shape)}; crop or pad the prior"
                )
        with no_autocast(y):
            prior = self.interpolation(y) if prior is None else prior.to(y.dtype)
            op = self.op(y)
            return (prior + op.adjoint(self.inverse(y - op.apply(prior), op))).to(dtype)


class FrozenNetwork(nn.Module):
    """A copy of a network, whose own code runs with frozen data steps."""

    def __init__(self, network: nn.Module, penalties: "FrozenPenalties") -> None:
        super().__init__()
        self.network = copy.deepcopy(network)
        setattr(self.network, name_of_rule(network), penalties)

    def forward(self, y: Tensor) -> Tensor:
        """y is (B, C, h, w)."""
        return self.network(y, None)


def name_of_rule(network: nn.Module) -> str:
    return next(name for name, child in network.named_children() if isinstance(child, StepRule))


class FrozenPenalties(nn.Module):
    """Stands for a network's `StepRule`. `trials` are what that gave for RGB, and for other channels."""

    def __init__(self, convolution: Convolution, trials: dict[str, DataSteps], tolerance: float) -> None:
        super().__init__()
        self.op = FrozenOperator(convolution)
        from_nearest = any(steps.starts_from_nearest for steps in trials.values())
        self.interpolation = convolution.nearest() if from_nearest else convolution.interpolation()
        design = Design(convolution)
        self.kinds = nn.ModuleDict(
            {kind: _Solves(design, steps, tolerance) for kind, steps in trials.items()}
        )

    def forward(self, y: Tensor, *_: Any) -> "_FrozenSteps":
        y = _prepared(y, self.op.dtype, self.op.channels)
        with no_autocast(y):
            return _FrozenSteps(y, self.op(y), self.interpolation, self.kinds[kind_of(y.shape[1])])


def kind_of(channels: int) -> str:
    return "rgb" if channels == 3 else "grey"


class _Solves(nn.Module):
    conditions: Tensor
    basis: Tensor | None

    def __init__(self, design: Design, steps: DataSteps, tolerance: float) -> None:
        super().__init__()
        self.inverses = nn.ModuleList(GramInverse(design, mu.flatten(), tolerance) for mu in steps.mu)
        self.register_buffer("conditions", steps.conditions)
        self.register_buffer("basis", None if steps.basis is None else steps.basis.clone())


class _FrozenSteps:
    """What a network asks of its `DataSteps`."""

    def __init__(self, y: Tensor, op: Sized, interpolation: Filter, solves: Any) -> None:
        self._y = y
        self._op = op
        self._interpolation = interpolation
        self._solves = solves
        self.conditions = solves.conditions.expand(y.shape[0], -1)

    def __call__(self, step: int, prior: Tensor) -> Tensor:
        prior = cast(prior, self._y.dtype)
        basis = self._solves.basis
        inverse = self._solves.inverses[step]
        with no_autocast(prior):
            r = self._y - self._op.apply(prior)
            if basis is None:
                return prior + self._op.adjoint(inverse(r, self._op))
            basis = cast(basis, r.dtype)
            return prior + self._op.adjoint(change_basis(basis.T, inverse(change_basis(basis, r), self._op)))

    def first(self, start: None) -> Tensor:
        with no_autocast(self._y):
            return self(0, self._interpolation(self._y))


class FrozenConsistent(nn.Module):
    """`estimate` takes y to the network's picture."""

    def __init__(self, convolution: Convolution, estimate: nn.Module, correction: nn.Module) -> None:
        super().__init__()
        self.op = FrozenOperator(convolution)
        self.estimate = estimate
        self.correction = correction

    def forward(self, y: Tensor) -> Tensor:
        """y is (B, C, h, w)."""
        dtype = y.dtype
        y = _prepared(y, self.op.dtype, self.op.channels)
        estimate = self.estimate(y)
        with no_autocast(y):
            return (estimate + self.correction(y - self.op(y).apply(estimate), self.op)).to(dtype)


class Enlarge(nn.Module):
    """A copy of a user's network, whose result is reduced from its own scale to `wanted`."""

    def __init__(self, network: nn.Module, channels: int | None, scale: int, wanted: tuple[int, int]) -> None:
        super().__init__()
        self.network = copy.deepcopy(network)
        self.channels = channels
        self.reduce = bicubic_reduction(scale, wanted)

    def forward(self, x: Tensor) -> Tensor:
        large = enlarge(self.network, x.to(weight_dtype(self.network, x)), self.channels).to(x.dtype)
        with no_autocast(x):
            return self.reduce(large)


class Redraw(nn.Module):
    """Restore y, reduce that by `step`, and enlarge it again."""

    def __init__(self, restore: nn.Module, step: int, enlarge: Enlarge) -> None:
        super().__init__()
        self.restore = restore
        self.step = step
        self.enlarge = enlarge
        self.reduce = bicubic_reduction(step, (1, 1))

    def forward(self, y: Tensor) -> Tensor:
        x = self.restore(y)
        with no_autocast(x):
            small = self._reduced(x)
        return corner(self.enlarge(small), x.shape[2:])

    def _reduced(self, x: Tensor) -> Tensor:
        """With one sample for each `step` pixels, and one for those left over."""
        inside = torch.ones_like(x[:1, :1])
        for dim in (-2, -1):
            x, inside = (extended(v, dim, (0, self.step - 1), "zeros") for v in (x, inside))
        return self.reduce(x) / self.reduce(inside)


def _prepared(y: Tensor, dtype: torch.dtype, channels: int) -> Tensor:
    """y, checked, in the finer of its own dtype and the module's. One channel stands for any number."""
    check_images("y", y)
    if y.ndim != 4 or channels not in (1, y.shape[1]):
        raise ValueError(
            f"this frozen module takes pictures (B, {'C' if channels == 1 else channels}, h, w), "
            f"got {tuple(y.shape)}; call the module that it was frozen from"
        )
    return y.to(torch.promote_types(y.dtype, dtype))
