"""Networks that alternate between a prior and the closed form."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal, overload

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from fsr_torch.closed_form.observation import dtype_of
from fsr_torch.models.data_steps import DataSteps, Penalties, PlainPenalties
from fsr_torch.models.flat import FLAT_SLOPE, detail
from fsr_torch.models.priors import apply_prior, checked_prior, first_log_sigmas, needs_sigma
from fsr_torch.models.regularized import DefaultPenalties, are_regularizers, regularized_stages
from fsr_torch.models.unet import Memory, UNet
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.description import Observed
from fsr_torch.splitting.regularizers import Regularizer
from fsr_torch.splitting.updates import HALF_QUADRATIC, UNROLLED, Splitting
from fsr_torch.support.checks import whole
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
        return steps(1, apply_prior(self.prior, steps.first(start), steps)[0]).to(dtype_of(y))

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
        return apply_prior(self.prior, steps.first(start), steps)[0].to(dtype_of(y))


class UnrolledADMM(nn.Module):
    """A fixed number of ADMM iterations, in which networks stand for the proximal map.

    From d = 0 and the solve against y's interpolation, or against a smooth solution, stage k does

        u = prior_k(x + d)      x = solve(y, u − d, op, μ_k)      d = d + x − u

    Each μ_k is a learned function of the noise and the scale. With a `Regularizer` as the prior, a stage is
    an iteration of `admm`, and μ_k is a learned multiple of the μ that `admm` would choose.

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
        mu: float | Sequence[float] | Tensor | None = None,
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
        if keep_flat:
            self.register_buffer("flat_slope", torch.tensor(FLAT_SLOPE))

    @property
    def mu(self) -> Tensor | None:
        """Each stage's plain μ, (stages,). None if it depends on the input; `mu_for` serves both cases."""
        return self.penalties.mu if isinstance(self.penalties, PlainPenalties) else None

    def mu_for(self, y: Observed, op: Degradation, noise: float | Tensor = 0.0) -> Tensor:
        """Each stage's μ for that input, (stages, B, C|1).

        The learned function gives an RGB picture three: for brightness, and for two colour differences.
        """
        if isinstance(self.priors[0], Regularizer):
            mu = torch.stack(regularized_stages(self, y, op, None, None).mus)
        else:
            mu = self.penalties(y, op, noise).mu[1:]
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
        if isinstance(self.priors[0], Regularizer):
            estimates = regularized_stages(self, y, op, confidence, start).estimates
            return estimates if iterates else estimates[-1]
        steps = self.penalties(y, op, noise, confidence, start)
        x = steps.first(start)
        dual_steps = UNROLLED if self.dual else HALF_QUADRATIC
        splitting = Splitting(x, x)
        memory = None
        history = []
        share = detail(x, self.flat_slope) if self.keep_flat else None
        for k in range(self.stages):
            if iterates:
                history.append(x.to(dtype_of(y)))
            v = splitting.for_prox()
            u, features = self._prox(k, v, steps, memory)
            u = u if share is None else torch.lerp(v, u, share)
            splitting = splitting.after_prox(v, u, dual_steps)
            x = steps(k + 1, splitting.for_solve())
            if k + 1 < self.stages:
                splitting = splitting.after_solve(x, dual_steps)
                moved = splitting.dual if self.dual else splitting.gap
                memory = Memory(moved, features) if self.memory and moved is not None else None
        return [*history, x.to(dtype_of(y))] if iterates else x.to(dtype_of(y))

    def _prox(
        self, k: int, v: Tensor, steps: DataSteps, memory: Memory | None
    ) -> tuple[Tensor, list[Tensor]]:
        prior = self.priors[k % len(self.priors)]
        sigma = from_log(self.log_sigmas[k]) if hasattr(self, "log_sigmas") else None
        if self.checkpointing and torch.is_grad_enabled():
            return checkpoint(apply_prior, prior, v, steps, memory, sigma, use_reentrant=False)
        return apply_prior(prior, v, steps, memory, sigma)

    def extra_repr(self) -> str:
        names = "stages", "dual", "checkpointing", "memory", "keep_flat"
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """No tensor tells whether there is a dual, so the state's metadata does."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["dual"] = bool(self.dual)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """The default network and the shipped one take each other's states. See `UNet` for the rest."""
        metadata = args[0]
        if (dual := metadata.get("dual", self.dual)) != self.dual:
            warnings.warn(
                f"this state is of an UnrolledADMM with dual={dual}, and gives other results with "
                f"dual={self.dual}; build the network with dual={dual}",
                stacklevel=1,
            )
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
