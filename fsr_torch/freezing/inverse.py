"""(A Aᵀ + μ)⁻¹ in a fixed number of convolutions.

Away from the borders it is one convolution, whose taps die away. Near them that convolution P is only a
preconditioner, and refining against the true operator may diverge. Chebyshev's iteration cannot, given bounds
on the eigenvalues of P (A Aᵀ + μ). Unlike conjugate gradients it needs no sum over the picture.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from fsr_torch.freezing.borders import extended
from fsr_torch.freezing.eigenvalues import extremes
from fsr_torch.freezing.filters import Filter, Placement, reduction
from fsr_torch.freezing.operator import GRID, Convolution, FrozenOperator, Sized
from fsr_torch.models.stages import P

_RADII = (0, 1, 2, 3, 4, 6, 8, 11, 15)
"""Those tried for P."""
_RIPPLES = (0.5, 0.05)
"""Where it iterates anyway, a P that is off by this much may be cheaper than one within the tolerance."""
_MOST_STEPS, _MOST_FOR_ALL_SIZES = 32, 128
"""On the trial sizes, and once the narrowest pictures are provided for too."""
_MOST_CONDITION = 2e5
"""Of A Aᵀ + μ. Beyond it, the rounding of P's large taps in float32 would show."""
_TRIAL_SIZES = (
    (1, 1),
    (2, 2),
    (3, 3),
    (5, 5),
    (1, 16),
    (16, 1),
    (2, 16),
    (16, 2),
    (3, 32),
    (32, 3),
    (16, 16),
)
"""Plans are compared on these. The bounds of the one that is chosen are then found for all sizes."""
SAFETY = 0.03
"""The bounds are widened by this share of their distance from 1."""
_PASS = 30
"""What a step costs besides its taps, in taps."""
_MIRROR = 300
"""The same for padding by anything but zeros, which takes many operations."""


class TooManyTaps(Exception):
    """μ is too small for this blur."""


class Plan(NamedTuple):
    preconditioner: Filter
    least: float
    largest: float
    steps: int


class GramInverse(nn.Module):
    """`mu` is (C|1,). The error of Aᵀ w, relative to its norm, is about `tolerance` at most."""

    mu: Tensor

    def __init__(self, design: "Design", mu: Tensor, tolerance: float) -> None:
        super().__init__()
        plan = design.plan(mu, tolerance)
        self.preconditioner = plan.preconditioner
        self.register_buffer("mu", mu.view(1, -1, 1, 1))
        self.coefficients = list(chebyshev(plan.least, plan.largest, plan.steps))

    def forward(self, r: Tensor, op: Sized) -> Tensor:
        return iterate(
            r,
            self.coefficients,
            lambda r, length: length * self.preconditioner(r),
            lambda r, change: r - op.gram(change) - self.mu * change,
        )

    def extra_repr(self) -> str:
        return f"steps={len(self.coefficients)}"


class Design:
    """Chooses the taps and the steps for one operator."""

    def __init__(self, convolution: Convolution) -> None:
        self._convolution = convolution
        self._power = convolution.aliased(convolution.spectrum().abs().square())
        """The eigenvalues of A Aᵀ on a periodic picture."""
        self._taps = 2 * convolution.stencil[0].numel()
        self._grams: list[Tensor] = []
        self._paddings = ["circular"]
        if not convolution.wraps:
            op = FrozenOperator(convolution)
            self._grams = [_dense_gram(op, size) for size in _TRIAL_SIZES]
            # With mirrored borders, P is symmetric only if its taps are so on each axis.
            even = torch.allclose(self._power, self._power.flip(1).roll(1, 1), rtol=1e-5, atol=1e-14)
            self._paddings = ["zeros", "symmetric"] if even else ["zeros"]

    def plan(self, mu: Tensor, tolerance: float) -> Plan:
        """The cheapest."""
        mu = mu.view(-1, 1, 1)
        trials = [
            (self._plan(taps, padding, self._on_trial(taps, ripple, padding, mu), tolerance), taps)
            for taps, ripple in self._preconditioners(mu, tolerance)
            for padding in self._paddings
        ]
        for trial, taps in sorted(trials, key=lambda trial: self._cost(trial[0])):
            if trial.steps <= _MOST_STEPS:
                plan = self._for_all_sizes(trial, taps, mu, tolerance)
                if plan.steps <= _MOST_FOR_ALL_SIZES:
                    return plan
        raise TooManyTaps

    def plan_for_engines(self, mu: Tensor, tolerance: float) -> Plan:
        """The cheapest that pads with zeros, for the matrix that `extremes` calls scaled."""
        mu = mu.view(-1, 1, 1)
        plans = []
        for taps, ripple in self._preconditioners(mu, tolerance):
            inside = self._plan(taps, "zeros", (1 - ripple, 1 + ripple), tolerance)
            plans.append(self._for_all_sizes(inside, taps, mu, tolerance, scaled=True))
        if not (plans := [plan for plan in plans if plan.steps <= _MOST_STEPS]):
            raise TooManyTaps
        return min(plans, key=self._cost)

    def largest_eigenvalue(self) -> float:
        """Of A Aᵀ, at any size."""
        if self._convolution.wraps:
            return self._power.max().item()
        ones = self._power.new_ones(len(self._power), 1, 1)
        return max(self._power.max().item(), extremes(self._convolution, ones, "zeros", 0 * ones, False)[1])

    def _preconditioners(self, mu: Tensor, tolerance: float) -> Iterator[tuple[Tensor, float]]:
        values = self._power + mu
        if (values.amax((1, 2)) > _MOST_CONDITION * values.amin((1, 2))).any():
            raise TooManyTaps
        return _approximations(values, tolerance)

    def _on_trial(self, taps: Tensor, ripple: float, padding: str, mu: Tensor) -> tuple[float, float]:
        least, largest = 1 - ripple, 1 + ripple
        for gram, size in zip(self._grams, _TRIAL_SIZES, strict=False):
            root = torch.linalg.cholesky(gram + mu * torch.eye(gram.shape[1]))
            values = torch.linalg.eigvalsh(root.mT @ _dense_filter(taps, padding, size) @ root)
            least, largest = min(least, values.min().item()), max(largest, values.max().item())
        return least, largest

    def _for_all_sizes(
        self, plan: Plan, taps: Tensor, mu: Tensor, tolerance: float, scaled: bool = False
    ) -> Plan:
        if self._convolution.wraps:
            return plan
        padding = plan.preconditioner.padding
        wider = self._plan(taps, padding, extremes(self._convolution, taps, padding, mu, scaled), tolerance)
        least, largest = min(plan.least, wider.least), max(plan.largest, wider.largest)
        return Plan(plan.preconditioner, least, largest, _steps(least, largest, tolerance))

    def _plan(self, taps: Tensor, padding: str, bounds: tuple[float, float], tolerance: float) -> Plan:
        preconditioner = reduction(taps, [Placement(1, -(taps.shape[1] // 2))] * 2, padding)
        least, largest = (max(bound, 0) ** (1 + SAFETY) for bound in bounds)
        return Plan(preconditioner, least, largest, _steps(least, largest, tolerance))

    def _cost(self, plan: Plan) -> float:
        own = plan.preconditioner.weight[0].numel() + _MIRROR * (plan.preconditioner.padding != "zeros")
        return plan.steps * own + (plan.steps - 1) * (self._taps + _PASS)


def _steps(least: float, largest: float, tolerance: float) -> int:
    if least <= 0:
        return _MOST_FOR_ALL_SIZES + 1
    rate = math.acosh((largest + least) / max(largest - least, 1e-15))
    return max(math.ceil(math.acosh(1 / tolerance) / rate), 1)


def _approximations(values: Tensor, tolerance: float) -> Iterator[tuple[Tensor, float]]:
    """For each of a few ripples, the fewest taps whose spectrum times `values` is that close to 1."""
    goals = [*(ripple for ripple in _RIPPLES if ripple > tolerance), tolerance]
    for radius in _RADII:
        taps, ripple = _least_squares(values, radius)
        if ripple <= goals[0] or (radius == _RADII[-1] and ripple <= _RIPPLES[0]):
            yield taps, ripple
        if not (goals := [goal for goal in goals if not ripple <= goal]):
            return


def _least_squares(values: Tensor, radius: int) -> tuple[Tensor, float]:
    """The taps (C|1, k, k), and their largest error. Cutting off the true inverse would need far more."""
    offsets = torch.arange(-radius, radius + 1)
    rows, columns = (axis.flatten() for axis in torch.meshgrid(offsets, offsets, indexing="ij"))
    square, right = (torch.fft.ifft2(v).real for v in (values.square(), values))
    matrix = square[:, rows[:, None] - rows, columns[:, None] - columns]
    taps = torch.linalg.solve_ex(matrix, right[:, rows, columns, None]).result[..., 0]
    laid_out = values.new_zeros(len(taps), GRID, GRID)
    laid_out[:, rows, columns] = taps
    ripple = (torch.fft.fft2(laid_out).real * values - 1).abs().max().item()
    return taps.view(-1, len(offsets), len(offsets)), ripple


def _dense_gram(op: FrozenOperator, size: tuple[int, int]) -> Tensor:
    """(C|1, n, n): A Aᵀ for each plane of a y of that size."""
    impulses = torch.eye(math.prod(size), dtype=torch.float64).view(-1, 1, *size)
    return op(impulses).gram(impulses.expand(-1, op.channels, -1, -1)).flatten(2).transpose(0, 1)


def _dense_filter(taps: Tensor, padding: str, size: tuple[int, int]) -> Tensor:
    """The same for a convolution, as a sum of shifts."""
    radius = taps.shape[1] // 2
    rows, columns = (
        extended(torch.eye(n, dtype=taps.dtype), -1, (radius, radius), padding).unfold(1, n, 1) for n in size
    )
    across = torch.einsum("cab,lbk->cakl", taps, columns)
    return torch.einsum("jai,cakl->cikjl", rows, across).flatten(3).flatten(1, 2)


def chebyshev(least: float, largest: float, steps: int) -> Iterator[tuple[float, float]]:
    """For each step, the weights of the last change and of the preconditioned residual."""
    centre, half_width = (largest + least) / 2, (largest - least) / 2
    yield 0.0, 1 / centre
    rho = half_width / centre
    for _ in range(steps - 1):
        last = rho
        rho = 1 / (2 * centre / half_width - rho)
        yield rho * last, 2 * rho / half_width


def iterate(
    r: P,
    coefficients: Sequence[tuple[float, float]],
    precondition: Callable[[P, float], P],
    less_image: Callable[[P, P], P],
) -> P:
    """Solve a system for the right side r, in fixed steps like those of `chebyshev`, on tensors or layers.

    `precondition` takes a residual and a step's length. `less_image` takes a change's image from a residual.
    """
    (_, length), *later = coefficients
    total = change = precondition(r, length)
    for momentum, length in later:
        r = less_image(r, change)
        step = precondition(r, length)
        change = momentum * change + step if momentum else step  # type: ignore[operator, assignment]
        total = total + change
    return total
