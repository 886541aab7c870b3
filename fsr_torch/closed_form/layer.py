"""The closed form as a layer."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fsr_torch.closed_form.functional import solve
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import check_operator
from fsr_torch.operators.penalty import check_transform
from fsr_torch.support.checks import keep, keep_settings
from fsr_torch.support.positive import from_log, initial


class DataConsistency(nn.Module):
    """Pull a network's estimate towards the observation: `solve` as a layer.

    Args:
        op: The operator, unless each call brings its own.
        mu: A positive number, or a tensor that broadcasts to x, as in `solve`.
        learn_mu: Learn μ, starting from `mu`. The parameter is `log_mu`, so μ stays positive.
        transform: As in `solve`. The prior is then an estimate of T x.

    Example:
        >>> layer = fsr.DataConsistency(fsr.Resize(2), mu=0.05, learn_mu=True)
        >>> layer(torch.rand(1, 3, 16, 16), torch.rand(1, 3, 32, 32)).sum().backward()
        >>> layer.log_mu.grad.shape
        torch.Size([])
    """

    transform: Degradation | None
    log_mu: nn.Parameter | None
    fixed_mu: float | Tensor

    def __init__(
        self,
        op: Degradation | None = None,
        mu: float | Tensor = 1e-2,
        learn_mu: bool = False,
        transform: Degradation | None = None,
    ) -> None:
        super().__init__()
        if op is not None:
            check_operator(op)
        check_transform(transform)
        mu = initial("mu", mu)
        self.op = op
        if transform is None:
            keep_settings(self, transform=None)
        else:
            self.transform = transform
        self._parameters["log_mu"] = nn.Parameter(torch.as_tensor(mu).log()) if learn_mu else None
        if isinstance(mu, Tensor) and not learn_mu:
            keep(self, "fixed_mu", mu)
        elif not learn_mu:
            keep_settings(self, fixed_mu=mu)  # a number stays one, exact in every dtype

    @property
    def mu(self) -> float | Tensor:
        """The current μ."""
        log_mu = _child(self, self._parameters, "log_mu")
        return self.fixed_mu if log_mu is None else from_log(log_mu)

    def forward(
        self,
        y: Tensor | Sequence[Tensor],
        prior: Tensor | Sequence[Tensor] | None,
        op: Degradation | None = None,
        mu: float | Tensor | None = None,
        *,
        confidence: Tensor | Sequence[Tensor | None] | None = None,
    ) -> Tensor:
        """Solve for x. `op` and `mu` replace the layer's own for this call; `confidence` is as in `solve`."""
        if op is None:
            op = _child(self, self._modules, "op")
        if op is None:
            raise ValueError("the layer has no operator; pass op= when you build it or when you call it")
        return solve(y, prior, op, self.mu if mu is None else mu, self.transform, confidence=confidence)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **options: Any
    ) -> None:
        # FSDP needs μ to have an axis, and a μ that was stored without one should load all the same.
        stored = state_dict.get(prefix + "log_mu")
        if stored is not None and self.log_mu is not None and stored.ndim == 0 and self.log_mu.numel() == 1:
            state_dict[prefix + "log_mu"] = stored.view(self.log_mu.shape)
        super()._load_from_state_dict(state_dict, prefix, *args, **options)

    def extra_repr(self) -> str:
        mu = self.mu
        shown = mu if not isinstance(mu, Tensor) else f"tensor of shape {tuple(mu.shape)}"
        return f"mu={shown}, learn_mu={self.log_mu is not None}"


def _child(module: nn.Module, children: Mapping[str, Any], name: str) -> Any:
    """`getattr`, which for a module's children is slow enough for a small solve to feel it."""
    return children[name] if name in children else getattr(module, name)
