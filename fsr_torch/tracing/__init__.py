"""The built-in operators and the solve under `torch.compile`, `torch.func` and `torch.export`.

Compilers and transforms get custom operators that run the eager routes. Export gets plain tensor operations.
Importing this package loads the compiler, so callers import it only while they are being traced.
"""

import torch
from torch import Tensor

from fsr_torch._tensors import Size, no_autocast
from fsr_torch.operators.base import Routed
from fsr_torch.operators.routes.cg import CG
from fsr_torch.tracing import exported, products, solves
from fsr_torch.tracing.blueprints import spell


def product(op: Routed, v: Tensor, size: Size, transposed: bool) -> Tensor:
    """A v or Aᵀ v, for sharp pictures of `size`."""
    with no_autocast(v):
        if torch.compiler.is_exporting():
            route = exported.route(op, size, v)
            return route.adjoint(v) if transposed else route.apply(v)
        other = size if transposed else op._low(size, v)[2:]
        return products.product(spell(op._blueprint()), v, _kernel(op, v), list(other), transposed)


def solve(op: Routed, y: Tensor, b: Tensor, mu: Tensor, cg: CG, gradient: str | None) -> Tensor:
    """The x of `System`. `gradient` is the padding of a `Gradient` transform."""
    if torch.compiler.is_exporting():
        return exported.solve(exported.route(op, tuple(b.shape[2:]), b), y, b, mu, cg)
    return solves.solve(spell((op._blueprint(), gradient, cg.max_iter, cg.tol)), y, b, mu, _kernel(op, y))


def _kernel(op: Routed, like: Tensor) -> Tensor | None:
    kernel = getattr(op, "kernel", None)
    if kernel is None:
        return None
    return (kernel if kernel.ndim > 3 else kernel[None, None]).to(like.dtype)
