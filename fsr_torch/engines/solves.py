"""The closed form in a graph's layers, for a `Resize` or a blur with `valid` borders.

A is A₀/c, where A₀ meets zeros beyond the border and c is the share of each sample's taps within it. So

    x = prior + A₀ᵀ w,   (A₀ A₀ᵀ + μ c²) w = c y − A₀ prior

The system takes the steps of `GramInverse` without their momentum, which would cost two more layers. With
Chebyshev's roots as their lengths they do the same, and each length is folded into the taps.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.engines.graph import Layer, convolve, crop, enlarge, mix, repeat_border
from fsr_torch.freezing.filters import Filter, Placement, enlargement
from fsr_torch.freezing.inverse import Design, Plan, iterate
from fsr_torch.freezing.operator import Convolution, separated
from fsr_torch.models.data_steps import DataSteps

PADDINGS = ("renormalize", "valid")
IDENTITY = torch.eye(3, dtype=torch.float64)


class Solves:
    """For RGB pictures less `mean`, the solves that `steps` take for tensors."""

    def __init__(
        self, y: Layer, convolution: Convolution, steps: DataSteps, mean: float, tolerance: float
    ) -> None:
        self._convolution = convolution
        self._stencil = convolution.stencil[0]
        self._basis = basis = IDENTITY if steps.basis is None else steps.basis
        self._mus = steps.mu.flatten(1)
        self._tolerance = tolerance
        self._design = Design(convolution)
        self._adjoint = enlargement(convolution.stencil, convolution.placements, "zeros")
        self._y = y
        self._mean = mean

        # What A makes of the mean, which c has brought to 1 where there is one.
        self._coverage = None
        self._data = mix(y, basis, -mean * self._stencil.sum() * basis.sum(1))
        if convolution.padding == "renormalize":
            self._coverage = self._coverage_of(y)
            self._data = self._data * self._coverage
            self._squared_coverage = self._coverage * self._coverage

    def enlarged(self, filter: Filter) -> Layer:
        """y less the mean, through an interpolation."""
        centred = mix(self._y, IDENTITY, IDENTITY.new_full((3,), -self._mean))
        return _enlarged(centred, filter, IDENTITY)

    def __call__(self, step: int, prior: Layer) -> Layer:
        """The solve with that step's μ."""
        mu = self._mus[step].expand(3)
        plan = self._design.plan_for_engines(mu, self._tolerance)
        taps = plan.preconditioner.weight[:, 0]
        residual = self._data + self._reduced(prior, -self._basis)
        damping = None if self._coverage is None else mix(self._squared_coverage, -mu.diag())

        def less_image(r: Layer, change: Layer) -> Layer:
            if damping is None:
                return r + _filter(change, -self._autocorrelation(mu))
            return r + self._negated_gram(change) + damping * change

        steps = [(0.0, length) for length in _lengths(plan)]
        w = iterate(residual, steps, lambda r, length: _filter(r, length * taps), less_image)
        return prior + _enlarged(w, self._adjoint, self._basis.T)

    def _reduced(self, x: Layer, colours: Tensor) -> Layer:
        """A₀ x, with its colours mixed."""
        axes = zip(self._convolution.placements, self._stencil.shape, strict=True)
        # A stride passes over the last pixels by itself, so a negative side needs no crop.
        sides = [(before, max(after, 0)) for before, after in (at.sides(taps) for at, taps in axes)]
        down, across = self._convolution.scales
        return convolve(x, colours[..., None, None] * self._stencil, None, (down, across), sides)

    def _coverage_of(self, y: Layer) -> Layer:
        ones = mix(y, 0 * IDENTITY, IDENTITY.new_ones(3))
        taps, sides = _polyphase(self._adjoint)
        return _filter(ones, taps.sum(0).flip(0, 1), [pair[::-1] for pair in sides])

    def _autocorrelation(self, mu: Tensor) -> Tensor:
        """The taps of A Aᵀ + μ, which under `valid` is one convolution."""
        taps, _ = _polyphase(self._adjoint)
        rows, columns = (n - 1 for n in taps.shape[1:])
        gram = F.conv2d(taps[None], taps[None], padding=(rows, columns))[0].repeat(3, 1, 1)
        gram[:, rows, columns] += mu
        return gram

    def _negated_gram(self, w: Layer) -> Layer:
        """−A₀ A₀ᵀ w, along one axis at a time. x stays in its phases, which are channels."""
        factors = separated(self._convolution.stencil)
        assert factors is not None
        (rows, columns), idle = self._convolution.placements, Placement()
        along_axes = (factors[0][:, :, None], [rows, idle], 1), (factors[1][:, None], [idle, columns], -1)
        for stencil, placements, sign in along_axes:
            taps, sides = _polyphase(enlargement(stencil, placements, "zeros"))
            spread = torch.einsum("ab,pij->apbij", IDENTITY, taps).flatten(0, 1)
            phases = convolve(w, spread, sides=sides)
            w = convolve(
                phases, sign * spread.transpose(0, 1).flip(2, 3), sides=[pair[::-1] for pair in sides]
            )
        return w


def _polyphase(filter: Filter) -> tuple[Tensor, list[tuple[int, int]]]:
    """One channel's taps (phases, kh, kw), and the padding of its input."""
    return filter.weight[: math.prod(filter.phases), 0], [window.sides for window in filter.windows]


def _enlarged(x: Layer, filter: Filter, colours: Tensor) -> Layer:
    taps, sides = _polyphase(filter)
    if filter.padding == "replicate":
        x, sides = repeat_border(x, *sides), [(0, 0), (0, 0)]
    weight = torch.einsum("ab,pij->apbij", colours, taps).flatten(0, 1)
    down, across = filter.phases
    return crop(
        enlarge(x, weight, (down, across), sides), *[(0, window.surplus) for window in filter.windows]
    )


def _filter(x: Layer, taps: Tensor, sides: list[tuple[int, int]] | None = None) -> Layer:
    """Each colour by its own taps, (3, kh, kw), or all by the same."""
    return convolve(x, IDENTITY[..., None, None] * taps, sides=sides)


def _lengths(plan: Plan) -> list[float]:
    """The inverses of Chebyshev's roots, in Leja's order, in which no step amplifies the rounding much."""
    centre, half_width = (plan.largest + plan.least) / 2, (plan.largest - plan.least) / 2
    roots = [centre + half_width * math.cos(math.pi * (k + 0.5) / plan.steps) for k in range(plan.steps)]
    ordered = [roots.pop(0)]
    while roots:
        ordered.append(max(roots, key=lambda root: math.prod(abs(root - other) for other in ordered)))
        roots.remove(ordered[-1])
    return [1 / root for root in ordered]
