"""Networks that alternate between a prior and the closed form."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, overload

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from fsr_torch.models.calls import in_dtype_of, plain_call
from fsr_torch.models.data_steps import Penalties, PlainPenalties
from fsr_torch.models.fitting import check_state
from fsr_torch.models.flat import FLAT_SLOPE, detail
from fsr_torch.models.priors import (
    NOISE_UNIT,
    apply_prior,
    checked_prior,
    first_log_sigmas,
    needs_sigma,
    sigma_factor,
)
from fsr_torch.models.regularized import DefaultPenalties, are_regularizers, regularized_stages
from fsr_torch.models.stages import Memory, unroll
from fsr_torch.models.unet import UNet
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.description import Observed
from fsr_torch.splitting.fidelities import Fidelity, check_fidelity
from fsr_torch.splitting.regularizers import Regularizer
from fsr_torch.support.checks import whole
from fsr_torch.support.modes import fixed_sizes
from fsr_torch.support.positive import from_log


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
        self.prior = UNet(widths, blocks) if prior is None else checked_prior(prior)
        self.penalties = Penalties(2)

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

        `confidence` is as in `solve`; 1 is a sample with that noise. `start` replaces the first closed-form
        estimate, and has the result's shape.
        """
        y, op, noise, start = plain_call(y, op, noise, start)
        steps = self.penalties(y, op, noise, confidence, start)
        prior = partial(apply_prior, self.prior, steps.conditions)
        return in_dtype_of(y, unroll(steps.first(start), [prior], steps))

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
        """x̄ alone, to pass to `solve`."""
        y, op, noise, start = plain_call(y, op, noise, start)
        steps = self.penalties(y, op, noise, confidence, start)
        return in_dtype_of(y, apply_prior(self.prior, steps.conditions, steps.first(start))[0])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        check_state(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)


class UnrolledADMM(nn.Module):
    """A fixed number of ADMM iterations, in which networks stand for the proximal map.

    From d = 0 and the solve against y's interpolation, or against a smooth solution, stage k does

        u = prior_k(x + d)      x = solve(y, u − d, op, μ_k)      d = d + x − u

    Each μ_k is a learned function of the noise and the scale. With a `Regularizer` as the prior, a stage is
    an iteration of `admm`, and μ_k is a learned multiple of the μ that `admm` would choose.

    x may be a volume, have any number of bands, or be complex, and a prior of your own gets it as it is.

    Args:
        prior: Any module that maps pictures to pictures of the same shape, or a `Regularizer`, which all
            stages share; or a list with one for each stage. None is a U-Net for each stage.
        stages: How many. None is the length of a list of priors or of μs, or 5.
        mu: Learn plain values instead, starting from this one or from one for each stage. They stay positive.
        dual: False keeps d at 0, which is half-quadratic splitting.
        checkpointing: Recompute each prior during backward, to save memory.
        widths: The U-Nets' channels on each level, from half resolution down.
        blocks: Their residual blocks on each level.
        memory: Show each U-Net the features of the one before, and what the last solve changed.
        keep_flat: Let no prior change the areas in which the first solve is flat.
        sigma: The first and the last stage's noise level, from which `log_sigmas` is learned. A prior that
            requires a second argument is called as `prior(x, sigma)` in any case, and with this, so is one
            that has an optional `sigma`. Both are for a y without noise, and grow by √(1 + (noise / 0.05)²).
        fidelity: `Huber`, `Poisson` or your own `Fidelity`, in place of the squared error. Each stage then
            updates one more splitting, of A x. `Poisson` adds its own noise to that of the call.

    Example:
        >>> model = fsr.UnrolledADMM(torch.nn.Conv2d(3, 3, 3, padding=1), stages=5)
        >>> iterates = model(torch.rand(2, 3, 8, 8), fsr.Resize(2), noise=0.01, iterates=True)
        >>> len(iterates), iterates[-1].shape
        (6, torch.Size([2, 3, 16, 16]))
    """

    flat_slope: Tensor
    log_sigmas: Tensor
    noise_unit: Tensor
    _follows_noise = False
    """Whether `noise_unit` is finite, which a call must know without waiting for a GPU."""

    def __init__(
        self,
        prior: nn.Module | Sequence[nn.Module] | None = None,
        stages: int | None = None,
        *,
        mu: float | Sequence[float] | Tensor | None = None,
        dual: bool = True,
        checkpointing: bool = False,
        widths: Sequence[int] = (32, 64),
        blocks: Sequence[int] = (1, 1),
        memory: bool = False,
        keep_flat: bool = False,
        sigma: tuple[float, float] | None = None,
        fidelity: Fidelity | None = None,
    ) -> None:
        super().__init__()
        listed = list(prior) if isinstance(prior, (list, tuple, nn.ModuleList)) else None
        mus = mu.tolist() if isinstance(mu, Tensor) else mu
        if stages is None:
            stages = next((len(each) for each in (listed, mus) if isinstance(each, Sequence)), 5)
        self.stages = whole("stages", stages)
        if listed is not None and len(listed) != self.stages:
            raise ValueError(
                f"got {len(listed)} priors for {stages} stages; list one for each, or pass one to share"
            )
        if prior is None:
            listed = [UNet(widths, blocks, memory and k > 0) for k in range(self.stages)]
        elif memory:
            raise ValueError("memory=True needs the built-in U-Nets; leave out the prior, or the memory")
        self.priors = nn.ModuleList(map(checked_prior, [prior] if listed is None else listed))
        self.penalties: Penalties | PlainPenalties | DefaultPenalties
        is_regularized = are_regularizers(self.priors, keep_flat, sigma)
        if mus is not None:
            self.penalties = PlainPenalties(mus, self.stages)
        else:
            self.penalties = DefaultPenalties(self.stages) if is_regularized else Penalties(self.stages + 1)
        self.dual = dual
        self.checkpointing = checkpointing
        if sigma is not None or any(map(needs_sigma, self.priors)):
            self.log_sigmas = nn.Parameter(first_log_sigmas(sigma, self.stages, self.priors))
            self.register_buffer("noise_unit", torch.tensor(NOISE_UNIT))
            self._follows_noise = True
        if keep_flat:
            self.register_buffer("flat_slope", torch.tensor(FLAT_SLOPE))
        check_fidelity(fidelity)
        self.fidelity = fidelity

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A stored network may have no fidelity, and levels that ignore the noise."""
        super().__setstate__(state)
        self.fidelity = getattr(self, "fidelity", None)
        if hasattr(self, "log_sigmas") and not hasattr(self, "noise_unit"):
            self.register_buffer("noise_unit", self.log_sigmas.new_tensor(math.inf))

    @property
    def mu(self) -> Tensor | None:
        """Each stage's plain μ, (stages,). None if it depends on the input; `mu_for` serves both cases."""
        return self.penalties.mu if isinstance(self.penalties, PlainPenalties) else None

    def mu_for(self, y: Observed, op: Degradation, noise: float | Tensor = 0.0) -> Tensor:
        """Each stage's μ for that input, (stages, B, C|1).

        The learned function gives an RGB picture three: for brightness, and for two colour differences.
        """
        y, op, noise, _ = plain_call(y, op, noise, None)
        if isinstance(self.priors[0], Regularizer):
            mu = torch.stack(regularized_stages(self, y, op, None, None).mus)
        else:
            mu = self.penalties(y, op, noise, None, None, self.fidelity).mu[1:]
        return mu.flatten(2)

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

    @fixed_sizes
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
        A `Regularizer` has its own weight, and does not use `noise`.
        """
        y, op, noise, start = plain_call(y, op, noise, start)
        if isinstance(self.priors[0], Regularizer):
            estimates = regularized_stages(self, y, op, confidence, start).estimates
            return estimates if iterates else estimates[-1]
        steps = self.penalties(y, op, noise, confidence, start, self.fidelity)
        x = steps.first(start)
        share = detail(x, self.flat_slope) if self.keep_flat else None
        sigmas = self._sigmas(steps.conditions, x, noise)
        priors = [partial(self._prox, k, steps.conditions, sigmas[k], share) for k in range(self.stages)]
        history: list[Tensor] = []
        x = unroll(x, priors, steps, dual=self.dual, history=history if iterates else None)
        return [in_dtype_of(y, each) for each in (*history, x)] if iterates else in_dtype_of(y, x)

    def _sigmas(self, conditions: Tensor, x: Tensor, noise: float | Tensor) -> Sequence[Tensor | None]:
        if not hasattr(self, "log_sigmas"):
            return [None] * self.stages
        differs = self.fidelity is not None or (isinstance(noise, Tensor) and noise.numel() > 1)
        is_shared = not (differs and self._follows_noise)
        factor = sigma_factor(conditions, self.noise_unit, x, is_shared)
        return [factor * sigma for sigma in from_log(self.log_sigmas).unbind()]

    def _prox(
        self,
        k: int,
        conditions: Tensor,
        sigma: Tensor | None,
        share: Tensor | None,
        v: Tensor,
        memory: Memory[Tensor] | None,
    ) -> tuple[Tensor, list[Tensor]]:
        """Stage k's prior. Only that share of its change to v counts."""
        arguments = self.priors[k % len(self.priors)], conditions, v, memory if self.memory else None, sigma
        if self.checkpointing and torch.is_grad_enabled():
            u, features = checkpoint(apply_prior, *arguments, use_reentrant=False)
        else:
            u, features = apply_prior(*arguments)
        return u if share is None else torch.lerp(v, u, share.to(v.dtype)), features

    def extra_repr(self) -> str:
        names = "stages", "dual", "checkpointing", "memory", "keep_flat"
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """No tensor tells whether there is a dual, so the state's metadata does."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["dual"] = bool(self.dual)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """A stored network may have levels that ignore the noise, which an infinite unit stands for."""
        check_state(self, state_dict, prefix, dual=args[0].get("dual"))
        if (sigmas := state_dict.get(f"{prefix}log_sigmas")) is not None:
            unit = state_dict.setdefault(f"{prefix}noise_unit", sigmas.new_tensor(math.inf))
            self._follows_noise = bool(unit.isfinite())
        super()._load_from_state_dict(state_dict, prefix, *args)
