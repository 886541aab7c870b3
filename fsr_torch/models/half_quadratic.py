"""Half-quadratic splitting with a denoiser that is told its level: the scheme of both USRNet and DPIR."""

from abc import abstractmethod

from torch import Tensor, nn

from fsr_torch.closed_form.observation import Observation, dtype_of
from fsr_torch.models.data_steps import DataSteps, StepRule, effective_scale, noise_variance
from fsr_torch.models.enlarging import enlarge
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.description import Observed
from fsr_torch.support.compat import weight_dtype
from fsr_torch.support.tensors import no_autocast


class Schedule(StepRule):
    """Gives each stage its μ, and the level for its denoiser. The levels are the steps' `conditions`."""

    starts_from_nearest = False
    """Whether the first prior repeats y's samples, instead of interpolating them."""

    @abstractmethod
    def stages(self, noise: Tensor, scale: float) -> tuple[Tensor, Tensor]:
        """The μs, (B, solves), and the levels, (B, stages), for noise of shape (B, 1)."""

    def _steps(
        self, observed: Observation, x: Tensor, noise: float | Tensor, confidence: object
    ) -> DataSteps:
        if x.ndim != 4:
            raise ValueError(
                f"this network takes pictures (B, C, H, W), got {tuple(x.shape)}; for volumes, use fsr.admm"
            )
        with no_autocast(x):
            deviation = noise_variance(noise, x, rounding=0).clamp_min(1e-20).sqrt()
            scale = effective_scale(observed.op, observed.given, tuple(x.shape))
            mu, levels = self.stages(deviation[:, None], scale)
        mu = mu.T[..., None, None, None]
        variance = noise_variance(noise, x)
        return DataSteps(observed, variance, levels, mu, None, observed, self.starts_from_nearest)


class HalfQuadratic(nn.Module):
    """Each stage solves against the last estimate, and then denoises.

    Args:
        p: The denoiser, called as `p(x, level)` with a level of shape (B,). Its attribute `channels` says
            how many it takes; of other pictures it sees each channel as a grey one.
        h: The schedule. Both names are those in USRNet's files.
        ends_with_solve: Solve once more after the last stage. The schedule then has one more μ.
    """

    def __init__(self, p: nn.Module, h: Schedule, ends_with_solve: bool = False) -> None:
        super().__init__()
        self.p = p
        self.h = h
        self.ends_with_solve = ends_with_solve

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

        `confidence` is as in `solve`; 1 is a sample with that noise. `start` replaces the first closed-form
        estimate, and has the result's shape.
        """
        steps = self.h(y, op, noise, confidence, start)
        first, *later = steps.conditions.unbind(1)
        x = self._denoised(steps.first(start), first)
        for stage, level in enumerate(later, 1):
            x = self._denoised(steps(stage, x), level)
        if self.ends_with_solve:
            x = steps(len(later) + 1, x)
        return x.to(dtype_of(y))

    def _denoised(self, x: Tensor, level: Tensor) -> Tensor:
        channels: int = self.p.channels  # type: ignore[assignment]
        dtype = weight_dtype(self.p, x)

        def denoise(pictures: Tensor) -> Tensor:
            is_split = channels != x.shape[1]
            own = level.repeat_interleave(x.shape[1]) if is_split else level
            return self.p(pictures.to(dtype), own.to(dtype))

        return enlarge(denoise, x, channels).to(x.dtype)
