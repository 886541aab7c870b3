"""The Gram matrix of an operator about which only its products are known."""

from collections.abc import Callable

import torch
from torch import Tensor

from fsr_torch.core.products.base import Products


class Gram:
    """A Aᵀ + μ, where μ is (B|1, C|1, 1, 1)."""

    exact = False
    """Whether `invert` is the true inverse, or only a preconditioner."""
    chain: Callable[..., tuple[Tensor, Tensor | None]] | None = None
    """Native code that runs the steps of `closed_form` in one call, if there is any."""

    def __init__(self, products: Products) -> None:
        self.products = products

    def multiply(self, w: Tensor, mu: Tensor) -> Tensor:
        return torch.addcmul(self.products.apply(self.products.adjoint(w)), w, mu)

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        return r.clone()

    def preconditioner(self, mu: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda r: self.invert(r, mu)
