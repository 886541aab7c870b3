"""Any upscaling module, made to agree with its input."""

import torch
from torch import Tensor, nn

from fsr_torch.closed_form.functional import smooth_solution
from fsr_torch.closed_form.missing import filled
from fsr_torch.closed_form.objective import working_dtype
from fsr_torch.closed_form.observation import Observation, dtype_of, observe
from fsr_torch.core.geometry import Grid
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.models.calls import plain_call
from fsr_torch.models.data_steps import effective_scale, noise_variance, smooth_start
from fsr_torch.models.enlarging import enlarge, input_channels
from fsr_torch.models.networks import UnrolledADMM
from fsr_torch.models.own_format import shipped
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.description import Observed
from fsr_torch.operators.interface import check_observation, grids, is_reduction, packed
from fsr_torch.operators.resize import ResizeWindow
from fsr_torch.support.checks import check_images, real
from fsr_torch.support.compat import weight_dtype
from fsr_torch.support.modes import fixed_sizes, tracing
from fsr_torch.support.positive import WithPositives
from fsr_torch.support.tensors import corner, first_tensor, needs_graph, no_autocast, stand_in

_DEFAULT_MU = 0.2
"""About the least that shows no ringing on the Kodak pictures."""
_LEAST_MU = 1e-6
_SLOPE_ERROR = 0.03
"""Roughly how far a network's gradients are off. Noise adds its variance over the square of this to μ."""
_TOLERANCE = 1e-4
"""Relative to the network's misfit, which is a few levels. Derivatives get the full precision."""

_restorers: dict[tuple[torch.device, torch.dtype], UnrolledADMM] = {}


class Consistent(WithPositives):
    """A network's edges with y's tones: argmin ‖y − A x‖² + μ‖∇x − ∇x̄‖², where x̄ is the network's picture.

    The network sees y itself if `op` is a `Resize` by no more than the network's scale. For any other
    operator, the shipped `unrolled` first restores y, and the network sees a bicubic reduction of that.

    Args:
        network: Any module that enlarges pictures by a whole scale.
        mu: How firmly its edges are kept. Towards 0 the result agrees with y exactly, scores higher and
            rings. A call's `noise` adds to it.
        channels: How many the network takes. Of a picture with another number, it sees each as a grey one.
            None reads 1 or 3 off its first convolution, and otherwise passes pictures as they are.
        learn_mu: Learn μ, starting from `mu`. The parameter is `log_mu`, so it stays positive.

    Example:
        >>> network = torch.nn.Sequential(torch.nn.Conv2d(3, 12, 3, padding=1), torch.nn.PixelShuffle(2))
        >>> y, op = torch.rand(1, 3, 16, 16), fsr.Resize(2)
        >>> torch.allclose(op(fsr.Consistent(network, mu=0)(y, op)), y, atol=1e-3)
        True
    """

    mu: float | Tensor

    def __init__(
        self,
        network: nn.Module,
        mu: float = _DEFAULT_MU,
        *,
        channels: int | None = None,
        learn_mu: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise TypeError(
                f"network must be an nn.Module, got {network!r:.60}; for a file, call fsr.pretrained(path)"
            )
        self.network = network
        if learn_mu:
            self._keep_positive("mu", mu, learn=True)
        else:
            self.mu = real("mu", mu, least=0)
        self.channels = input_channels(network, channels)
        restorer(torch.empty(0, dtype=torch.float32, device="cpu"))  # a compiler could not load it

    @fixed_sizes
    def forward(
        self,
        y: Observed,
        op: Degradation,
        noise: float | Tensor = 0.0,
        *,
        confidence: Observed = None,
        start: Tensor | None = None,
    ) -> Tensor:
        """Restore y. `noise` is its standard deviation beyond 8-bit rounding, one or one for each sample.

        `confidence` is as in `solve`. `start` replaces the picture of `unrolled`, and has the result's shape.
        """
        y, op, noise, start = plain_call(y, op, noise, start)
        observed = _observe(y, op, confidence)
        estimate = self._estimate(observed, noise, confidence, start)
        with no_autocast(estimate):
            misfit = observed.with_samples(observed.y - packed(op, op(estimate)))
            mu = self._mu(noise, estimate)
            precise = needs_graph(misfit.y, misfit.confidence, mu) or estimate.dtype == torch.float64
            limits = Limits(tol=None if precise or tracing() else _TOLERANCE)
            return (estimate + smooth_solution(misfit, mu, limits)).to(dtype_of(y))

    @fixed_sizes
    def predict(
        self,
        y: Observed,
        op: Degradation,
        noise: float | Tensor = 0.0,
        *,
        confidence: Observed = None,
        start: Tensor | None = None,
    ) -> Tensor:
        """x̄ alone: the network's picture at the result's size."""
        y, op, noise, start = plain_call(y, op, noise, start)
        return self._estimate(_observe(y, op, confidence), noise, confidence, start).to(dtype_of(y))

    def extra_repr(self) -> str:
        return f"mu={'learned' if hasattr(self, 'log_mu') else self.mu}, channels={self.channels}"

    def _mu(self, noise: float | Tensor, x: Tensor) -> Tensor:
        """(B, 1, 1, 1)"""
        variance = noise_variance(noise, x, rounding=0).view(-1, *[1] * (x.ndim - 1))
        mu = self.mu
        mu = mu.clamp_min(_LEAST_MU) if isinstance(mu, Tensor) else max(real("mu", mu, least=0), _LEAST_MU)
        return variance / _SLOPE_ERROR**2 + mu

    def _estimate(
        self, observed: Observation, noise: float | Tensor, confidence: Observed, start: Tensor | None
    ) -> Tensor:
        op, y, shape = observed.op, observed.given, observed.shape
        step = max(round(effective_scale(op, y, shape)), 1)
        if start is not None:
            check_images("start", start)
            if start.shape != shape:
                raise ValueError(f"start must have the result's shape {shape}, got {tuple(start.shape)}")
            return self._redrawn(start.to(observed.y.dtype), step)
        if is_reduction(op):
            large, scale = self._enlarged(filled(y, observed.confidence))
            pixels = [_pixels_among(grid, scale) for grid in grids(op, y, shape[2:])]
            if all(grid.step >= grid.unit for grid in pixels):
                return _reduced(large, pixels)
            step = min(step, scale)
        if len(shape) == 4:
            return self._redrawn(restorer(observed.y)(y, op, noise, confidence=confidence), step)
        with no_autocast(observed.y):
            smooth = smooth_start(observed, noise_variance(noise, stand_in(shape, observed.y)))
        return self._redrawn(smooth, step)

    def _redrawn(self, x: Tensor, step: int) -> Tensor:
        """The network's version of x, from a reduction by `step`, or by its own scale if that is less."""
        size = tuple(x.shape[2:])
        large, scale = self._enlarged(_reduced(x, [_covering(n, step) for n in size]))
        if scale < step:
            return self._redrawn(x, scale)
        return _reduced(large, [_pixels_among(_covering(n, step), scale) for n in size])

    def _enlarged(self, small: Tensor) -> tuple[Tensor, int]:
        """The network's result, and its scale."""
        large = enlarge(self.network, small.to(weight_dtype(self.network, small)), self.channels)
        return large.to(small.dtype), large.shape[-1] // small.shape[-1]


def restorer(like: Tensor) -> UnrolledADMM:
    """The shipped `unrolled`, for such tensors. No module holds it, so none stores or trains it."""
    if (found := _restorers.get(key := (like.device, like.dtype))) is None:
        with torch.inference_mode(False):
            found = shipped("unrolled").requires_grad_(False).to(*key)
        if not tracing():
            _restorers[key] = found
    return found


def _observe(y: Observed, op: Degradation, confidence: Observed) -> Observation:
    check_observation(op, y)
    return observe(y, op, confidence, working_dtype(dtype_of(y), first_tensor(y), op, None))


def _covering(size: int, step: int) -> Grid:
    """One sample in the middle of each `step` pixels. The last may have fewer."""
    return Grid(size, -(-size // step), step - 1, 2 * step, 2)


def _pixels_among(grid: Grid, scale: int) -> Grid:
    """Where the grid's pixels lie in an enlargement of its samples by that scale."""
    first = (scale - 1) * grid.step - 2 * scale * grid.first
    return Grid(scale * grid.samples, grid.size, first, 2 * scale * grid.unit, 2 * grid.step)


def _reduced(x: Tensor, onto: list[Grid]) -> Tensor:
    if all(grid.step == grid.unit and grid.first == 0 for grid in onto):
        return corner(x, [grid.samples for grid in onto])
    return ResizeWindow("bicubic", onto)(x)
