"""An operator at one size, as autograd sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fsr_torch._forms import Form
from fsr_torch._tensors import Size, no_autocast
from fsr_torch.operators.routes.base import Route
from fsr_torch.operators.routes.fourier import Fourier


@dataclass(frozen=True)
class Linear:
    route: Route
    low: Size
    """The shape of A x."""
    form: Form = Form()
    fourier: Callable[[], Fourier] | None = None
    """The spectra of A, if it is a periodic blur."""

    def apply(self, x: Tensor) -> Tensor:
        return _Product.apply(self, False, x, *self.form.tensors)

    def adjoint(self, w: Tensor) -> Tensor:
        return _Product.apply(self, True, w, *self.form.tensors)


class _Product(torch.autograd.Function):
    """A v or Aᵀ v. Each is the other's backward."""

    @staticmethod
    def forward(ctx: Any, linear: Linear, transposed: bool, v: Tensor, *tensors: Tensor) -> Tensor:
        ctx.linear, ctx.transposed = linear, transposed
        ctx.save_for_backward(v if any(ctx.needs_input_grad[3:]) else None, *tensors)
        with no_autocast(v):
            # Detached, because autograd forbids in-place work on a Function's output that is a view.
            return (linear.route.adjoint(v) if transposed else linear.route.apply(v)).detach()

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        v, *tensors = ctx.saved_tensors
        need_v, *needs = ctx.needs_input_grad[2:]
        grad_v = _Product.apply(ctx.linear, not ctx.transposed, g, *tensors) if need_v else None
        with no_autocast(g):
            grads = ctx.linear.form.gradients([(v, g) if ctx.transposed else (g, v)], tensors, needs)
        return None, None, grad_v, *grads
