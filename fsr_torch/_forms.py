"""How a linear map depends on learned tensors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

Pairs = Sequence[tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Form:
    """`value(pairs, *tensors)` is Σ ⟨u, A v⟩ over the pairs (u, v), in steps that autograd can follow."""

    tensors: tuple[Tensor, ...] = ()
    value: Callable[..., Tensor] | None = None

    def gradients(
        self, pairs: Pairs, tensors: Sequence[Tensor], needs: Sequence[bool]
    ) -> list[Tensor | None]:
        """The value's partial derivatives by the tensors that need one."""
        if self.value is None or not any(needs):
            return [None] * len(tensors)
        create_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            # The pairs may depend on the tensors too. Fresh aliases leave those paths out.
            aliases = [t.view_as(t) if need else t for t, need in zip(tensors, needs, strict=True)]
            value = self.value(pairs, *aliases)
        if not value.requires_grad:
            return [None] * len(tensors)
        wanted = [alias for alias, need in zip(aliases, needs, strict=True) if need]
        found = iter(torch.autograd.grad(value, wanted, create_graph=create_graph, allow_unused=True))
        return [next(found) if need else None for need in needs]
