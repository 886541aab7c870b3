"""Half-quadratic splitting with a denoiser that is told its level: the scheme of both USRNet and DPIR."""

from abc import abstractmethod
from functools import partial

from torch import Tensor, nn

from fsr_torch.closed_form.observation import Observation, dtype_of
from fsr_torch.models.calls import plain_call
from fsr_torch.models.conditions import ROUNDING
from fsr_torch.models.data_steps import DataSteps, StepRule, effective_scale
from fsr_torch.models.enlarging import enlarge
from fsr_torch.models.stages import unroll
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.description import Observed
from fsr_torch.support.compat import weight_dtype
from fsr_torch.support.modes import fixed_sizes


class LevelRule(StepRule):
    """Gives each stage its μ, and the level for its denoiser. The levels are the steps' `conditions`."""

    starts_from_nearest = False
    """Whether the first prior repeats y's samples, instead of interpolating them."""

    @abstractmethod
    def stages(self, noise: Tensor, scale: float) -> tuple[Tensor, Tensor]:
        """The μs, (B, solves), and the levels, (B, stages), for noise of shape (B, 1)."""

    def _steps(self, observed: Observation, x: Tensor, variance: Tensor, confidence: object) -> DataSteps:
        if x.ndim != 4:
            raise ValueError(
                f"this network takes pictures (B, C, H, W), got {tuple(x.shape)}; for volumes, use fsr.admm"
            )
        scale = effective_scale(observed.op, observed.given, tuple(x.shape))
        mu, levels = self.stages(variance.clamp_min(1e-20).sqrt()[:, None], scale)
        mu = mu.T[..., None, None, None]
        return DataSteps(observed, variance + ROUNDING**2, levels, mu, None, self.starts_from_nearest)


class HalfQuadratic(nn.Module):
    """Each stage solves against the last estimate, and then denoises.

    Args:
        p: The denoiser, called as `p(x, level)` with a level of shape (B,). Its attribute `channels` says
            how many it takes; of other pictures it sees each channel as a grey one.
        h: The schedule. Both names are those in USRNet's files.
        ends_with_solve: Solve once more after the last stage. The schedule then has one more μ.
    """

    def __init__(self, p: nn.Module, h: LevelRule, ends_with_solve: bool = False) -> None:
        super().__init__()
        self.p = p
        self.h = h
        self.ends_with_solve = ends_with_solve

    @fixed_sizes
    def forward(
        self,
        y: Observed,
        op: Degradation,
        noise: float | Tensor = 0.0,
        *authors: object,
        confidence: Observed = None,
        start: Tensor | None = None,
    ) -> Tensor:
        """Restore y. `noise` is its standard deviation beyond 8-bit rounding, one or one for each sample.

        `confidence` is as in `solve`; 1 is a sample with that noise. `start` replaces the first closed-form
        estimate, and has the result's shape.
        """
        if authors or isinstance(op, Tensor):
            raise TypeError(
                "this network takes an operator where its authors' takes a kernel and a scale; in place of "
                "model(y, k, sf, sigma), write model(y, fsr.BlurDownsample(k, sf), sigma)"
            )
        y, op, noise, start = plain_call(y, op, noise, start)
        steps = self.h(y, op, noise, confidence, start)
        x = steps.first(start)
        if x.is_complex():
            raise TypeError(f"this network takes real pictures, and x is {x.dtype}; use fsr.UnrolledADMM")
        priors = [partial(self._denoised, level) for level in steps.conditions.unbind(1)]
        return unroll(x, priors, steps, ends_with_data=self.ends_with_solve).to(dtype_of(y))

    def _denoised(self, level: Tensor, x: Tensor, memory: object) -> tuple[Tensor, list[Tensor]]:
        channels: int = self.p.channels  # type: ignore[assignment]
        dtype = weight_dtype(self.p, x)

        def denoise(pictures: Tensor) -> Tensor:
            is_split = channels != x.shape[1]
            own = level.repeat_interleave(x.shape[1]) if is_split else level
            return self.p(pictures.to(dtype), own.to(dtype))

        return enlarge(denoise, x, channels).to(x.dtype), []
