"""The products and the solve as custom operators, which `torch.compile` keeps in its graph unopened.

Importing this loads the compiler, so it happens only during compilation.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from fsr_torch._cache import Cache
from fsr_torch._compat import NO_CUDA_GRAPH
from fsr_torch._tensors import no_autocast
from fsr_torch.core.autograd.linear import Builtin
from fsr_torch.core.autograd.system import System
from fsr_torch.core.geometry import Layout
from fsr_torch.core.matrices.metric import Differences
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.core.solvers.formula import Solution


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def derivative(layout: list[int], by: int, *factors: Tensor | None) -> Tensor:
    return _OpaqueLinear(Layout.of(layout), (), Cache()).derivative(by, *factors)


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def solve(
    layout: list[int], periodic: bool | None, max_iter: int, tol: float | None, *inputs: Any
) -> Solution:
    """`periodic` is that of a penalty on differences, or None for no penalty."""
    linear = _OpaqueLinear(Layout.of(layout), inputs[4:], Cache())
    return _OpaqueSystem(linear, _penalty(periodic), Limits(max_iter, tol)).solve(True, *inputs)


class _OpaqueLinear(Builtin):
    def product(self, by: int, w: Any, x: Any, *tensors: Tensor) -> Tensor:
        return _product(self.layout.integers(), by, w, x, list(tensors))


class _OpaqueSystem(System):
    linear: Builtin

    def run(
        self, need_w: bool, y: Tensor | None, b: Tensor, mu: Tensor, c: Tensor | None, *tensors: Tensor
    ) -> Solution:
        periodic, (max_iter, tol, _) = self.penalty and self.penalty.periodic, self.limits
        return _solve(self.linear.layout.integers(), periodic, max_iter, tol, y, b, mu, c, list(tensors))


@torch.library.custom_op("fsr_torch::product", mutates_args=(), tags=NO_CUDA_GRAPH)
def _product(layout: list[int], by: int, w: Tensor | None, x: Tensor | None, tensors: list[Tensor]) -> Tensor:
    linear = _rebuild(layout, tensors)
    return linear.product(by, w, x, *linear.tensors).contiguous()


@_product.register_fake
def _product_shape(layout: list[int], by: int, w: Any, x: Any, tensors: list[Tensor]) -> Tensor:
    return (x, w, *tensors)[by].new_empty(Builtin(Layout.of(layout), (), Cache()).shape(by, w, x, *tensors))


@torch.library.custom_op("fsr_torch::solve", mutates_args=(), tags=NO_CUDA_GRAPH)
def _solve(
    layout: list[int],
    periodic: bool | None,
    max_iter: int,
    tol: float | None,
    y: Tensor | None,
    b: Tensor,
    mu: Tensor,
    c: Tensor | None,
    tensors: list[Tensor],
) -> tuple[Tensor, Tensor]:
    system = System(_rebuild(layout, tensors), _penalty(periodic), Limits(max_iter, tol))
    with no_autocast(b):
        x, w = system.run(True, y, b, mu, c, *system.tensors)
    assert w is not None
    return x.contiguous(), w.contiguous()


@_solve.register_fake
def _solve_shapes(layout: list[int], *arguments: Any) -> tuple[Tensor, Tensor]:
    b = arguments[4]
    return b.new_empty(b.shape), b.new_empty(*b.shape[:2], *Layout.of(layout).low)


def _penalty(periodic: bool | None) -> Differences | None:
    return None if periodic is None else Differences(periodic)


def _rebuild(layout: Sequence[int], tensors: Sequence[Tensor]) -> Builtin:
    # Detached, so that an accelerator's cache never trusts them: compiled code rewrites buffers unseen.
    cache = _cache(*layout[:2], *(t.data_ptr() for t in tensors[:1] if t.is_cpu))
    return Builtin(Layout.of(layout), [t.detach() for t in tensors], cache)


@lru_cache(maxsize=8)
def _cache(*key: int) -> Cache:
    return Cache()
