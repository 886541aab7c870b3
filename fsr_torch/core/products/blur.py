"""What every back end computes for a blur."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

ClosedForm = Callable[[Tensor | None, Tensor, Tensor, bool], tuple[Tensor, Tensor | None]]
"""A whole solve. It takes y, the prior, μ and whether w is needed, and returns x and perhaps w."""
BoundSolve = Callable[[Tensor, Tensor, float], Tensor | None]
"""A solve without checks. It takes y, the prior and μ, and returns None if it cannot read those tensors."""
Pairs = Sequence[tuple[Tensor, Tensor]]


class Products(ABC):
    """The products with a linear map A. The first two define the others, which a subclass may fuse."""

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """A x."""

    @abstractmethod
    def adjoint(self, w: Tensor) -> Tensor:
        """Aᵀ w."""

    def residual(self, y: Tensor | None, x: Tensor) -> Tensor:
        """y − A x, where None is 0."""
        return -self.apply(x) if y is None else y - self.apply(x)

    def add_adjoint(self, x: Tensor, w: Tensor) -> Tensor:
        """x + Aᵀ w."""
        return torch.add(x, self.adjoint(w))

    def gram(self, w: Tensor, mu: Tensor) -> Tensor:
        """(A Aᵀ + μ) w, where μ is (B|1, C|1, 1, 1)."""
        return torch.addcmul(self.apply(self.adjoint(w)), w, mu)


class BlurProducts(Products):
    """The products of one blur. `closed_form` is as in `Matrix`."""

    @abstractmethod
    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        """The derivative of ⟨w, A x⟩ by the taps, in the order that they were given in."""

    @abstractmethod
    def circulant_gram(self, w: Tensor, mu: Tensor, divide: bool) -> Tensor:
        """w times or over A Aᵀ + μ. With borders, A is the blur on a periodic `canvas`."""

    def closed_form(self) -> ClosedForm | None:
        return None

    def bound_solve(self, prior: Tensor) -> BoundSolve | None:
        """The closed form for priors like that one, if there is a shorter way to call it."""
        return None


class LiveBlur(BlurProducts):
    """Products that read a kernel in each call, and keep nothing. They also read half precision."""

    @abstractmethod
    def gradient_of_sum(self, pairs: Pairs) -> Tensor:
        """The sum of the `gradient` of each pair (w, x), as the backward of a solve needs it."""
