"""The unrolled network for photon counts."""

import math
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fsr_torch.closed_form.missing import checked, filled
from fsr_torch.core.geometry import Axes, Axis, smooth_length
from fsr_torch.models.calls import plain_call
from fsr_torch.models.conditions import ROUNDING
from fsr_torch.models.data_steps import noise_variance
from fsr_torch.models.light.blocks import by_blocks
from fsr_torch.models.light.camera import estimate_camera
from fsr_torch.models.light.canvas import Canvas, centred_start
from fsr_torch.models.light.stage import MEMORY, Estimate, Stage
from fsr_torch.models.stages import unroll
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import blur_of, is_complex
from fsr_torch.support.checks import check_images, whole
from fsr_torch.support.devices import pad
from fsr_torch.support.tensors import extended, local_mean, no_autocast, spatial, working, wrap

_RICHARDSON_LUCY = 1e3
"""At this μ, the closed form is their step."""
_TAILS = 0.05
"""The share of a blur, along one axis, that lies outside its core."""
_DARK, _LENDERS = 0.01, 3
"""If that share of the samples has the least value, it stands for no light. The second is a radius."""
_LOG_UNIT = 4
"""The logarithms of the μs are stored in this unit, so that they learn as fast as the weights."""


class LightNet(nn.Module):
    """Deconvolves photon counts, which span decades, have a floor, and must keep their sum.

    With x = floor + light, each stage takes the closed form of the relative residual at several μs,

        d = Aᵀ (A Aᵀ + μ)⁻¹ ((y − A x) / A light)        light ← light · exp(Σ weight · d)

    where a small network weighs them for each pixel. A few steps of Richardson and Lucy end it.

    Args:
        stages: How many.
        width: The channels of each stage's network.
    """

    def __init__(self, stages: int = 10, width: int = 16) -> None:
        super().__init__()
        self.stages, self.width = whole("stages", stages), whole("width", width)
        self.priors = nn.ModuleList(Stage(width) for _ in range(stages))
        firsts = [torch.linspace(-2, -3.5, stages), torch.linspace(-4, -7, stages)]
        self.log_mus = nn.Parameter(torch.stack(firsts, 1) / _LOG_UNIT)

    def forward(
        self,
        y: Tensor,
        op: Degradation,
        noise: float | Tensor = 0.0,
        *,
        confidence: Tensor | None = None,
    ) -> Tensor:
        """Restore pictures or volumes in any units, each channel by itself. `op` is a `BlurDownsample`.

        The camera's noise is estimated. A `noise` above 0, one or one for each sample, replaces that of the
        darkest samples. A `confidence` of 0 marks a sample as missing, and one above 1 counts as 1.
        """
        y, op, noise, _ = plain_call(y, op, noise, None)
        check_images("y", y)
        if (blur := blur_of(op, y)) is None or is_complex(op):
            raise TypeError(f"this network takes a real fsr.BlurDownsample, got {op!r:.60}; state the PSF")
        kernel, axes = blur
        samples, weights = working(y), torch.ones_like(working(y))
        variance = noise_variance(noise, samples, rounding=0).repeat_interleave(y.shape[1])
        if confidence is not None:
            samples, weights = checked(confidence, samples)
            samples, weights = filled(samples, weights), weights.clamp_max(1)
        samples, weights, kernel = (
            v.to(samples.dtype).flatten(0, 1)[:, None] for v in (samples, weights, kernel)
        )
        total = kernel.sum(spatial(kernel), keepdim=True)
        if not (total > 0).all():
            raise ValueError(f"a PSF has a positive sum, got {total.min().item():.3g}; use another method")
        x = self._planes(samples, weights, kernel / total, axes, variance.sqrt().view_as(total)) / total
        return x.view(*y.shape[:2], *x.shape[2:]).to(y.dtype)

    def _planes(self, y: Tensor, weights: Tensor, kernel: Tensor, axes: Axes, noise: Tensor) -> Tensor:
        """Each of (B, 1, …) has a kernel that sums to 1, and a stated noise or 0."""
        scales = tuple(axis.scale for axis in axes)
        # From 0 to 1, or a large offset would take the digits.
        black = y.detach().amin(spatial(y), keepdim=True)
        span = y.detach().amax(spatial(y), keepdim=True) - black
        span = span.where(span > 0, 1)
        y = (y - black) / span
        camera = estimate_camera(y, weights > 0, kernel, scales)
        stated = camera.read_noise.minimum(ROUNDING / span).hypot(noise / span)
        camera = camera._replace(read_noise=stated.where(noise > 0, camera.read_noise))

        margins = [_margins(axis, kernel, dim) for dim, axis in enumerate(axes, 2)]
        for dim, margin in enumerate(margins, 2):
            y = extended(y, dim, *margin)
        weights = pad(weights, [side for margin in reversed(margins) for side in margin])
        with no_autocast(y):
            canvas = Canvas(y, weights, kernel, scales, camera)
        x = self.on_canvas(canvas)
        if (has_no_light := (y == 0).float().mean(spatial(y), keepdim=True) > _DARK).any():
            x = torch.where(has_no_light, _non_negative(x), x)
        for dim, (axis, (before, _)) in enumerate(zip(axes, margins, strict=True), 2):
            first = centred_start(axis.taps, axis.scale) + before * axis.scale - axis.start
            x = wrap(x, dim, first, first + axis.size)
        return torch.addcmul(black, x, span)

    def on_canvas(self, canvas: Canvas) -> Tensor:
        """x on the whole canvas."""
        start = canvas.start
        mus = F.pad((_LOG_UNIT * self.log_mus.to(start.light.dtype)).exp(), (1, 0), value=_RICHARDSON_LUCY)

        def data_step(k: int, x: Estimate) -> Estimate:
            with no_autocast(x.light):
                return x._replace(steps=canvas.steps(x.light, x.floor, mus[k]))

        def prior(k: int, x: Estimate, _: object) -> tuple[Estimate, list[Estimate]]:
            known = {"blur_clues": canvas.blur_clues, "mus": mus[k], "gains": canvas.noise_gains(mus[k])}
            return by_blocks(partial(self.priors[k], **known), x, start), []

        nothing = torch.zeros_like(start.light)
        memory = torch.cat([nothing] * MEMORY, 1)
        x = data_step(0, Estimate(start.light.clone(), start.floor.clone(), nothing, memory, []))
        priors = [partial(prior, k) for k in range(self.stages)]
        x = unroll(x, priors, data_step, ends_with_data=False, recalls=False)  # type: ignore[type-var]
        with no_autocast(x.light):
            return canvas.with_all_light(x.light, x.floor)


def _non_negative(x: Tensor) -> Tensor:
    """What it lacks of 0 is taken from the light nearby, so that the total stays."""
    light = x.clamp_min(0)
    debt = light - x
    owed = debt / (local_mean(light, _LENDERS) + debt / 100 + 1e-20)  # which no lone dip makes huge
    return light * (1 - local_mean(owed, _LENDERS)).clamp_min(0)


def _margins(axis: Axis, kernel: Tensor, dim: int) -> tuple[int, int]:
    """The unknown samples before and after y along one axis, so that the FFT is fast.

    Both borders share them. What one sees of the blur's core lies beyond the other's reach.
    """
    if axis.periodic:
        return 0, 0
    profile = kernel.detach().abs().movedim(dim, 0).flatten(1).sum(1).cpu()
    reach = len(profile) // 2
    tails = (profile + profile.flip(0)).cumsum(0)[:reach] / profile.sum()
    core = int((tails > _TAILS).sum())
    both = smooth_length(axis.outputs + math.ceil((reach + core) / axis.scale), 7) - axis.outputs
    return both // 2, both - both // 2
