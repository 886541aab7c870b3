"""A short way for a call of `solve` that is like an earlier one.

Checking the arguments and finding the solver take longer than a small solve, and a GPU waits for them too.
Both depend only on a call's signature: its shapes, dtypes and devices, and the operator's settings. So a
signature that has passed once is remembered with its solver.
"""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from fsr_torch import native
from fsr_torch._cache import Cache, by_bytes, is_capturing, watch
from fsr_torch._checks import per_plane
from fsr_torch._compat import has_values, is_exporting, is_recording, may_transform
from fsr_torch._tensors import needs_graph, no_autocast
from fsr_torch.closed_form.direct import Direct
from fsr_torch.closed_form.problem import Problem
from fsr_torch.core.solvers.base import Request
from fsr_torch.operators.interface import own_kernel, settings, store_for_calls

_MOST_SIGNATURES = 6
"""For each operator."""


def solve_again(y: Any, prior: Any, op: Any, mu: Any, max_iter: Any) -> Tensor | None:
    """The result, if a call with this signature has been prepared."""
    if is_dynamo_compiling() or type(max_iter) is not int or (store := store_for_calls(op)) is None:
        return None
    if store.direct is not None and max_iter > 0 and (x := store.direct.solve(y, prior, op, mu)) is not None:
        return x
    prepared = store.calls.get(_signature(y, prior, op, mu, max_iter))
    return None if prepared is None else prepared.solve(y, prior, op, mu, store)


def remember(problem: Problem, y: Any, prior: Any, op: Any, mu: float | Tensor) -> None:
    """Keep the problem of a plain call that has succeeded."""
    store = store_for_calls(op)
    key = None if store is None else _signature(y, prior, op, mu, problem.system.limits.max_iter)
    if store is None or key is None or problem.ratios is not None:
        return
    # A kernel that a network has predicted would keep that network's graph alive.
    if y.dtype == prior.dtype == problem.y.dtype and all(tensor.is_leaf for tensor in problem.system.tensors):
        prepared = Prepared(problem, prior)
        others = [item for item in store.calls.items() if item[0] != key]
        store.calls = dict([*others[1 - _MOST_SIGNATURES :], (key, prepared)])
        prepared.offer_direct(y, prior, op, mu, problem.mu, store)


def _signature(y: Any, prior: Any, op: Any, mu: Any, max_iter: int) -> Hashable | None:
    """All that the checks and the solver depend on, but for the kernel. None if a tool is at work."""
    if not isinstance(y, Tensor) or type(prior) is not type(y) or is_exporting() or may_transform():
        return None
    library = native.kernel_for(prior)
    if library is None and ((prior.is_cpu and is_recording()) or not has_values(prior) or is_capturing()):
        return None
    mu_shape = mu.shape if isinstance(mu, Tensor) else None
    tensors = y.shape, y.dtype, y.device, prior.shape, prior.dtype, prior.device
    return library, tensors, mu_shape, settings(op), max_iter


class Prepared:
    """A problem that was set up for one signature, to be solved for other values."""

    def __init__(self, problem: Problem, prior: Tensor) -> None:
        self._system = system = problem.system
        with torch.no_grad():
            self._solver = system.solver(prior, None, None, system.tensors)
        system.linear.cache = Cache()  # the operator's own would make a cycle, and be freed late
        self._kernel = kernel = system.tensors[0] if system.tensors else None
        self._is_unchanged = bool if kernel is None else by_bytes(kernel) or watch(kernel, costly=False)

    def solve(self, y: Tensor, prior: Tensor, op: Any, mu: float | Tensor, store: Cache) -> Tensor | None:
        """None if the operator's kernel has changed."""
        kernel, system = self._kernel, self._system
        if kernel is not None and not (own_kernel(op) is kernel and self._is_unchanged(kernel)):
            return None
        with no_autocast(prior):
            checked = per_plane("mu", mu, prior, maps=True)
            if needs_graph(y, prior, checked, kernel):
                return system.solve(False, y, prior, checked, None, None, *system.tensors).x
            if self._solver.native is not None:
                self.offer_direct(y, prior, op, mu, checked, store)
            return self._solver.solve(Request(y, prior, checked, None, system.limits, False)).x

    def offer_direct(
        self, y: Tensor, prior: Tensor, op: Any, mu: float | Tensor, checked: Tensor, store: Cache
    ) -> None:
        """Let the next call go straight to the native function, if it is like this one."""
        if self._solver.native is not None and type(mu) is float and not needs_graph(y, prior, self._kernel):
            store.direct = Direct(
                self._solver.native.bind(prior, checked), y, prior, op, mu, self._is_unchanged
            )
