"""What the solvers ask of an operator's products."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor


class Products(ABC):
    """The partial derivatives of ⟨w, A x⟩ by w, x and the kernel. None changes or returns an argument."""

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """A x."""

    @abstractmethod
    def adjoint(self, w: Tensor) -> Tensor:
        """Aᵀ w."""

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        """The derivative by the stencil, where there is one."""
        raise NotImplementedError(f"{type(self).__name__} has no kernel")

    def residual(self, y: Tensor | None, x: Tensor) -> Tensor:
        """y − A x, where None is 0."""
        return -self.apply(x) if y is None else y - self.apply(x)

    def residual_for_gram(self, y: Tensor | None, x: Tensor) -> Tensor:
        """The same, but it may come as a spectrum, which the Gram matrix and `add_adjoint` take too."""
        return self.residual(y, x)

    def add_adjoint(self, x: Tensor, w: Tensor) -> Tensor:
        """x + Aᵀ w."""
        return torch.add(x, self.adjoint(w))

    def samples(self, w: Tensor) -> Tensor:
        """Undo whatever transform `residual_for_gram` leaves its result in."""
        return w
