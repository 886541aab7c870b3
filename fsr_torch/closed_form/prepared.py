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
from fsr_torch._compat import has_values, is_recording, may_transform
from fsr_torch._tensors import needs_graph
from fsr_torch.closed_form.direct import Direct
from fsr_torch.closed_form.problem import Problem
from fsr_torch.core.solvers.base import Request

_MOST_SIGNATURES = 6
"""For each operator."""


def solve_again(y: Any, prior: Any, op: Any, mu: Any, max_iter: Any) -> Tensor | None:
    """The result, if a call with this signature has been prepared."""
    if is_dynamo_compiling() or not getattr(op, "_can_prepare", False) or type(max_iter) is not int:
        return None
    direct = op._cache.direct
    if direct is not None and max_iter > 0 and (x := direct.solve(y, prior, op, mu)) is not None:
        return x
    known = op._cache.calls.get(signature(y, prior, op, mu, max_iter))
    return None if known is None else known.solve(y, prior, op, mu)


def signature(y: Any, prior: Any, op: Any, mu: Any, max_iter: Any) -> Hashable | None:
    """All that the checks and the solver depend on, but for the kernel. None if the call is not plain."""
    if torch.compiler.is_compiling() or may_transform() or type(max_iter) is not int:
        return None
    if not (isinstance(y, Tensor) and type(prior) is type(y) and getattr(op, "_can_prepare", False)):
        return None
    library = native.kernel_for(prior)
    if library is None and ((prior.is_cpu and is_recording()) or not has_values(prior) or is_capturing()):
        return None
    if torch.is_autocast_enabled("cpu" if library is not None else prior.device.type):
        return None
    mu_shape = mu.shape if isinstance(mu, Tensor) else None
    tensors = y.shape, y.dtype, y.device, prior.shape, prior.dtype, prior.device
    return library, tensors, mu_shape, op._settings(), max_iter


def remember(op: Any, key: Hashable, problem: Problem, prior: Tensor, mu: float | Tensor) -> None:
    """Keep the problem of a call that has succeeded, unless its μ is a map or a network gave its kernel."""
    if problem.ratios is not None or not all(tensor.is_leaf for tensor in problem.system.tensors):
        return
    prepared = Prepared(problem, prior)
    others = [item for item in op._cache.calls.items() if item[0] != key]
    op._cache.calls = dict([*others[1 - _MOST_SIGNATURES :], (key, prepared)])
    prepared.offer_direct(problem.y, prior, op, mu, problem.mu)


class Prepared:
    """A problem that was set up for one signature, to be solved for other values."""

    def __init__(self, problem: Problem, prior: Tensor) -> None:
        self._system = system = problem.system
        with torch.no_grad():
            self._solver = system.solver(prior, None, None, system.tensors)
        system.linear.cache = Cache()  # the operator's own would make a cycle, and be freed late
        self._kernel = kernel = system.tensors[0] if system.tensors else None
        self._is_unchanged = bool if kernel is None else by_bytes(kernel) or watch(kernel, costly=False)

    def solve(self, y: Tensor, prior: Tensor, op: Any, mu: float | Tensor) -> Tensor | None:
        """None if the operator's kernel has changed."""
        kernel, system = self._kernel, self._system
        if kernel is not None and not (op.kernel is kernel and self._is_unchanged(kernel)):
            return None
        checked = per_plane("mu", mu, prior, maps=True)
        if needs_graph(y, prior, checked, kernel):
            return system.solve(False, y, prior, checked, None, None, *system.tensors).x
        self.offer_direct(y, prior, op, mu, checked)
        return self._solver.solve(Request(y, prior, checked, None, system.limits, False)).x

    def offer_direct(self, y: Tensor, prior: Tensor, op: Any, mu: float | Tensor, checked: Tensor) -> None:
        """Let the next call go straight to the native function, if it is like this one."""
        if self._solver.native is not None and type(mu) is float and not needs_graph(y, prior, self._kernel):
            bound = self._solver.native.bind(prior, checked)
            op._cache.direct = Direct(bound, y, prior, op, mu, self._is_unchanged)
