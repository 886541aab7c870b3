"""Networks that alternate between a prior and the closed form."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, overload

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from fsr_torch.closed_form.observation import dtype_of
from fsr_torch.models.data_steps import DataSteps, Penalties
from fsr_torch.models.flat import FLAT_SLOPE, detail
from fsr_torch.models.unet import Memory, UNet
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.description import Observed
from fsr_torch.splitting.denoisers import accepts_sigma, denoise, requires_sigma
from fsr_torch.support.checks import per_axis, real, whole
from fsr_torch.support.compat import weight_dtype
from fsr_torch.support.tensors import working

_SIGMAS = (0.08, 0.03)
"""The first and the last stage's noise level, before training."""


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
        steps = self.penalties(y, op, noise, confidence, start)
        return steps(1, _apply(self.prior, steps.first(start), steps)[0]).to(dtype_of(y))

    def predict(
        self,
        y: Observed,
        op: Degradation,
        noise: float | Tensor = 0.0,
        *,
        confidence: Observed = None,
        start: Tensor | None = None,
    ) -> Tensor:
        """x̄ alone, to pass to `solve`."""
        steps = self.penalties(y, op, noise, confidence, start)
        return _apply(self.prior, steps.first(start), steps)[0].to(dtype_of(y))


class UnrolledADMM(nn.Module):
    """A fixed number of ADMM iterations, in which networks stand for the proximal map.

    From u = 0 and the solve against y's interpolation, or against a smooth solution, stage k does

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
        memory: Show each U-Net the features of the one before, and what the last solve changed.
        keep_flat: Let no prior change the areas in which the first solve is flat.
        sigma: The first and the last stage's noise level, from which `log_sigmas` is learned. A prior that
            requires a second argument is called as `prior(x, sigma)` in any case, and with this, so is one
            that has an optional `sigma`.

    `load_state_dict` gives the stored network's results, with or without `memory` and `keep_flat`. Where that
    takes further parameters, it adds them and warns.

    Example:
        >>> model = fsr.UnrolledADMM(torch.nn.Conv2d(3, 3, 3, padding=1), stages=5)
        >>> iterates = model(torch.rand(2, 3, 8, 8), fsr.Resize(2), noise=0.01, iterates=True)
        >>> len(iterates), iterates[-1].shape
        (6, torch.Size([2, 3, 16, 16]))
    """

    flat_slope: Tensor
    log_sigmas: Tensor

    def __init__(
        self,
        prior: nn.Module | Sequence[nn.Module] | None = None,
        stages: int | None = None,
        *,
        dual: bool = True,
        checkpointing: bool = False,
        widths: Sequence[int] = (32, 64),
        blocks: Sequence[int] = (1, 1),
        memory: bool = False,
        keep_flat: bool = False,
        sigma: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        listed = list(prior) if isinstance(prior, (list, tuple, nn.ModuleList)) else None
        self.stages = whole("stages", (5 if listed is None else len(listed)) if stages is None else stages)
        if listed is not None and len(listed) != self.stages:
            raise ValueError(
                f"got {len(listed)} priors for {stages} stages; list one for each, or pass one to share"
            )
        if prior is None:
            listed = [UNet(widths, blocks, memory and k > 0) for k in range(self.stages)]
        elif memory:
            raise ValueError("memory=True needs the built-in U-Nets; leave out the prior, or the memory")
        self.priors = nn.ModuleList(map(_module, [prior] if listed is None else listed))
        self.penalties = Penalties(self.stages + 1)
        self.dual = dual
        self.checkpointing = checkpointing
        if sigma is not None or any(map(_requires_sigma, self.priors)):
            self.log_sigmas = nn.Parameter(_first_log_sigmas(sigma, self.stages, self.priors))
        if keep_flat:
            self.register_buffer("flat_slope", torch.tensor(FLAT_SLOPE))

    @property
    def keep_flat(self) -> bool:
        return hasattr(self, "flat_slope")

    @property
    def memory(self) -> bool:
        return any(isinstance(prior, UNet) and prior.recalls for prior in self.priors)

    @overload
    def forward(
        self,
        y: Observed,
        op: Degradation,
        noise: float | Tensor = ...,
        *,
        confidence: Observed = ...,
        start: Tensor | None = ...,
        iterates: Literal[False] = ...,
    ) -> Tensor: ...

    @overload
    def forward(
        self,
        y: Observed,
        op: Degradation,
        noise: float | Tensor = ...,
        *,
        confidence: Observed = ...,
        start: Tensor | None = ...,
        iterates: Literal[True],
    ) -> list[Tensor]: ...

    def forward(
        self,
        y: Observed,
        op: Degradation,
        noise: float | Tensor = 0.0,
        *,
        confidence: Observed = None,
        start: Tensor | None = None,
        iterates: bool = False,
    ) -> Tensor | list[Tensor]:
        """Restore y. `noise` is its standard deviation beyond 8-bit rounding, one or one for each sample.

        `confidence` is as in `solve`; 1 is a sample with that noise. `start` replaces the first closed-form
        estimate, and has the result's shape. With `iterates`, return the start and every stage's x.
        """
        steps = self.penalties(y, op, noise, confidence, start)
        x = steps.first(start)
        u = None
        memory = None
        history = []
        share = detail(x, self.flat_slope) if self.keep_flat else None
        for k in range(self.stages):
            if iterates:
                history.append(x.to(dtype_of(y)))
            prior = self.priors[k % len(self.priors)]
            v = x if u is None else x + u
            sigma = working(self.log_sigmas[k]).exp() if hasattr(self, "log_sigmas") else None
            if self.checkpointing and torch.is_grad_enabled():
                z, features = checkpoint(_apply, prior, v, steps, memory, sigma, use_reentrant=False)
            else:
                z, features = _apply(prior, v, steps, memory, sigma)
            z = z if share is None else torch.lerp(v, z, share)
            target = z if u is None else z - u
            x = steps(k + 1, target)
            if k + 1 < self.stages and (self.dual or self.memory):
                moved = x - target
                u, memory = moved if self.dual else None, Memory(moved, features) if self.memory else None
        return [*history, x.to(dtype_of(y))] if iterates else x.to(dtype_of(y))

    def extra_repr(self) -> str:
        names = "stages", "dual", "checkpointing", "memory", "keep_flat"
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """The default network and the shipped one take each other's states. See `UNet` for the rest."""
        keys = [key for key in state_dict if key.startswith(f"{prefix}priors.")]
        if self.keep_flat and keys:
            state_dict.setdefault(f"{prefix}flat_slope", state_dict[keys[0]].new_zeros(()))
        if f"{prefix}flat_slope" in state_dict and not self.keep_flat:
            self.register_buffer("flat_slope", next(self.parameters()).new_zeros(()))
        if self.memory and not any(".recall." in key for key in keys):
            for k, prior in enumerate(self.priors):
                start = f"{prefix}priors.{k}."
                smaller = {
                    key.removeprefix(start): v for key, v in state_dict.items() if key.startswith(start)
                }
                if isinstance(prior, UNet) and "head.weight" in smaller:
                    state_dict.update({start + key: v for key, v in prior.grown(smaller).items()})
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _requires_sigma(prior: nn.Module) -> bool:
    return not isinstance(prior, UNet) and requires_sigma(prior)


def _first_log_sigmas(sigma: object, stages: int, priors: Iterable[nn.Module]) -> Tensor:
    """They fall evenly on a logarithmic scale."""
    if not any(accepts_sigma(prior) for prior in priors if not isinstance(prior, UNet)):
        raise ValueError(f"got sigma={sigma}, but no prior is called as prior(x, sigma); leave it out")
    ends = _SIGMAS if sigma is None else per_axis("sigma", sigma, 2)
    first, last = (math.log(real("sigma", end, above=0)) for end in ends)
    return torch.linspace(first, last, stages)


def _module(prior: object) -> nn.Module:
    if not isinstance(prior, nn.Module):
        raise TypeError(
            f"prior must be an nn.Module, got {prior!r}; for trained networks call fsr.pretrained()"
        )
    return prior


def _apply(
    prior: nn.Module, x: Tensor, steps: DataSteps, memory: Memory | None = None, sigma: Tensor | None = None
) -> tuple[Tensor, list[Tensor]]:
    """The prior's result, and a U-Net's features."""
    if isinstance(prior, UNet):
        if x.ndim != 4:
            raise ValueError(
                f"the built-in network takes pictures (B, C, H, W), got {tuple(x.shape)}; "
                "for volumes, pass a prior of your own or use fsr.admm"
            )
        features: list[Tensor] = []
        return prior(x, steps.conditions, memory, features), features
    dtype = weight_dtype(prior, x)
    # A copy, since a prior may work in place. x itself stays in float32.
    seen = x.to(dtype if dtype in (torch.float16, torch.bfloat16) else x.dtype, copy=True)
    z = prior(seen) if sigma is None else denoise(prior, seen, sigma.to(seen.dtype))
    if not isinstance(z, Tensor) or z.shape != x.shape:
        got = tuple(z.shape) if isinstance(z, Tensor) else type(z).__name__
        raise ValueError(f"the prior must return a tensor of its input's shape {tuple(x.shape)}, got {got}")
    return z.to(x.dtype), []
