"""Networks that alternate between a prior and the closed form."""

from collections.abc import Sequence
from typing import Literal, overload

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from fsr_torch._checks import whole
from fsr_torch.models.conditions import weight_dtype
from fsr_torch.models.data_steps import DataSteps, Penalties
from fsr_torch.models.unet import UNet
from fsr_torch.operators.base import Degradation


class PriorNet(nn.Module):
    """A network predicts x̄, and one solve follows.

    The network cleans up a first closed-form estimate, so one set of weights serves every operator.

    Args:
        prior: Any module that maps pictures to pictures of the same shape. None is a U-Net.
        widths: That U-Net's channels on each level, from half resolution down.
        blocks: Its residual blocks on each level.

    Example:
        >>> model, op = fsr.pretrained("prior"), fsr.Resize(3)
        >>> y = torch.rand(1, 3, 8, 10)
        >>> model(y, op).shape, model.predict(y, op).shape
        (torch.Size([1, 3, 24, 30]), torch.Size([1, 3, 24, 30]))
    """

    def __init__(
        self,
        prior: nn.Module | None = None,
        *,
        widths: Sequence[int] = (32, 64),
        blocks: Sequence[int] = (2, 4),
    ) -> None:
        super().__init__()
        self.prior = UNet(widths, blocks) if prior is None else _module(prior)
        self.penalties = Penalties(2)

    def forward(
        self, y: Tensor, op: Degradation, noise: float | Tensor = 0.0, *, confidence: Tensor | None = None
    ) -> Tensor:
        """Restore y. `noise` is its standard deviation beyond 8-bit rounding, one or one for each sample.

        `confidence` is as in `solve`; 1 is a sample with that noise.
        """
        steps = self.penalties(y, op, noise, confidence)
        return steps(1, _apply(self.prior, steps(0, None), steps)).to(y.dtype)

    def predict(
        self, y: Tensor, op: Degradation, noise: float | Tensor = 0.0, *, confidence: Tensor | None = None
    ) -> Tensor:
        """x̄ alone, to pass to `solve`."""
        steps = self.penalties(y, op, noise, confidence)
        return _apply(self.prior, steps(0, None), steps).to(y.dtype)


class UnrolledADMM(nn.Module):
    """A fixed number of ADMM iterations, in which networks stand for the proximal map.

    From u = 0 and the solve against y's interpolation, stage k does

        z = prior_k(x + u)      x = solve(y, z − u, op, μ_k)      u = u + x − z

    Each μ_k is a learned function of the noise and the scale.

    Args:
        prior: Any module that maps pictures to pictures of the same shape, which all stages share; or a list
            with one for each stage. None is a U-Net for each stage.
        stages: How many. None is the list's length, or 5.
        dual: False keeps u at 0, which is half-quadratic splitting.
        checkpointing: Recompute each prior during backward, to save memory.
        widths: The U-Nets' channels on each level, from half resolution down.
        blocks: Their residual blocks on each level.

    Example:
        >>> model = fsr.UnrolledADMM(torch.nn.Conv2d(3, 3, 3, padding=1), stages=5)
        >>> iterates = model(torch.rand(2, 3, 8, 8), fsr.Resize(2), noise=0.01, iterates=True)
        >>> len(iterates), iterates[-1].shape
        (6, torch.Size([2, 3, 16, 16]))
    """

    def __init__(
        self,
        prior: nn.Module | Sequence[nn.Module] | None = None,
        stages: int | None = None,
        *,
        dual: bool = True,
        checkpointing: bool = False,
        widths: Sequence[int] = (32, 64),
        blocks: Sequence[int] = (1, 1),
    ) -> None:
        super().__init__()
        listed = list(prior) if isinstance(prior, (list, tuple, nn.ModuleList)) else None
        self.stages = whole("stages", (5 if listed is None else len(listed)) if stages is None else stages)
        if listed is not None and len(listed) != self.stages:
            raise ValueError(
                f"got {len(listed)} priors for {stages} stages; list one for each, or pass one to share"
            )
        if prior is None:
            listed = [UNet(widths, blocks) for _ in range(self.stages)]
        self.priors = nn.ModuleList(map(_module, [prior] if listed is None else listed))
        self.penalties = Penalties(self.stages + 1)
        self.dual, self.checkpointing = dual, checkpointing

    @overload
    def forward(
        self,
        y: Tensor,
        op: Degradation,
        noise: float | Tensor = ...,
        *,
        confidence: Tensor | None = ...,
        iterates: Literal[False] = ...,
    ) -> Tensor: ...

    @overload
    def forward(
        self,
        y: Tensor,
        op: Degradation,
        noise: float | Tensor = ...,
        *,
        confidence: Tensor | None = ...,
        iterates: Literal[True],
    ) -> list[Tensor]: ...

    def forward(
        self,
        y: Tensor,
        op: Degradation,
        noise: float | Tensor = 0.0,
        *,
        confidence: Tensor | None = None,
        iterates: bool = False,
    ) -> Tensor | list[Tensor]:
        """Restore y. `noise` is its standard deviation beyond 8-bit rounding, one or one for each sample.

        `confidence` is as in `solve`; 1 is a sample with that noise. With `iterates`, return the start and
        every stage's x.
        """
        steps = self.penalties(y, op, noise, confidence)
        x, u, history = steps(0, None), None, []
        for k in range(self.stages):
            if iterates:
                history.append(x.to(y.dtype))
            prior, v = self.priors[k % len(self.priors)], x if u is None else x + u
            if self.checkpointing and torch.is_grad_enabled():
                z = checkpoint(_apply, prior, v, steps, use_reentrant=False)
            else:
                z = _apply(prior, v, steps)
            target = z if u is None else z - u
            x = steps(k + 1, target)
            u = x - target if self.dual else None
        return [*history, x.to(y.dtype)] if iterates else x.to(y.dtype)

    def extra_repr(self) -> str:
        return f"stages={self.stages}, dual={self.dual}, checkpointing={self.checkpointing}"


def _module(prior: object) -> nn.Module:
    if not isinstance(prior, nn.Module):
        raise TypeError(
            f"prior must be an nn.Module, got {prior!r}; for trained networks call fsr.pretrained()"
        )
    return prior


def _apply(prior: nn.Module, x: Tensor, steps: DataSteps) -> Tensor:
    if isinstance(prior, UNet):
        if x.ndim != 4:
            raise ValueError(
                f"the built-in network takes pictures (B, C, H, W), got {tuple(x.shape)}; "
                "for volumes, pass a prior of your own or use fsr.admm"
            )
        return prior(x, steps.conditions)
    dtype = weight_dtype(prior, x)
    z = prior(x.to(dtype) if dtype in (torch.float16, torch.bfloat16) else x)  # x itself stays in float32
    if not isinstance(z, Tensor) or z.shape != x.shape:
        got = tuple(z.shape) if isinstance(z, Tensor) else type(z).__name__
        raise ValueError(f"the prior must return a tensor of its input's shape {tuple(x.shape)}, got {got}")
    return z.to(x.dtype)
