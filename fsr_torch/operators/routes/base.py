"""What every route offers."""

from abc import ABC, abstractmethod
from functools import cached_property, partial

import torch
from torch import Tensor

from fsr_torch._tensors import spatial
from fsr_torch.operators.geometry import Axes
from fsr_torch.operators.routes.cg import CG
from fsr_torch.operators.routes.grams import CirculantGram, phase_power


class Route(ABC):
    """The operator A as plain tensor maps. No method changes or returns its arguments, `out` aside."""

    exact = True
    """Whether `precondition` is the true inverse."""
    mixes_channels = False
    """Whether one channel of x may reach another of y."""

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """A x."""

    @abstractmethod
    def adjoint(self, w: Tensor) -> Tensor:
        """Aᵀ w."""

    @abstractmethod
    def precondition(self, r: Tensor, mu: Tensor) -> Tensor:
        """(A Aᵀ + μ)⁻¹ r, or something close to it."""

    def add_adjoint(self, x: Tensor, w: Tensor, out: Tensor | None) -> Tensor:
        """x + Aᵀ w, written to the contiguous `out` if there is one."""
        step = self.adjoint(w)
        return torch.add(x, step, out=step if out is None else out)

    def gram(self, w: Tensor, mu: Tensor) -> Tensor:
        """(A Aᵀ + μ) w."""
        return self.apply(self.adjoint(w)).addcmul_(w, mu)

    def coupled(self, r: Tensor) -> tuple[int, ...]:
        """The axes of r that one linear system spans."""
        return (1, *spatial(r)) if self.mixes_channels else spatial(r)

    def solve(
        self, y: Tensor, prior: Tensor, mu: Tensor, cg: CG, need_w: bool, out: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """x = prior + Aᵀ w, and w = (A Aᵀ + μ)⁻¹ (y − A prior). A route may skip w unless it is needed."""
        r = self.apply(prior)
        torch.sub(y, r, out=r)
        if self.exact:
            w = self.precondition(r, mu)
        else:
            w = cg(partial(self.gram, mu=mu), partial(self.precondition, mu=mu), r, self.coupled(r))
        return self.add_adjoint(prior, w, out), w


class Periodic(Route):
    """A blur that wraps around, whose Gram matrix is therefore circulant."""

    def __init__(self, stencil: Tensor, axes: Axes) -> None:
        self.stencil, self.axes = stencil, axes
        self.dims, self.low = tuple(range(-len(axes), 0)), tuple(axis.outputs for axis in axes)

    @cached_property
    def circulant(self) -> CirculantGram:
        return CirculantGram(phase_power(self.stencil, self.axes), self.low)

    def gram(self, w: Tensor, mu: Tensor) -> Tensor:
        return self.circulant.multiply(w, mu)

    def precondition(self, r: Tensor, mu: Tensor) -> Tensor:
        return self.circulant.invert(r, mu)
