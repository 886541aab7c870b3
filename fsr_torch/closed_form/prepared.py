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


class Prepared:
    """A problem that was set up for one signature, to be solved for other values."""

    def __init__(self, problem: Problem, prior: Tensor) -> None:
        self._system = system = problem.system
        with torch.no_grad():
            self._solver = system.solver(prior, None, None, system.tensors)
        system.linear.cache = Cache()  # the operator's own would make a cycle, and be freed late
        self._kernel = kernel = system.tensors[0] if system.tensors else None
        self._is_unchanged = bool if kernel is None else by_bytes(kernel) or watch(kernel, costly=False)
        self._last_mu: tuple[float, Tensor] | None = None

    def solve(self, y: Tensor, prior: Tensor, op: Any, mu: float | Tensor) -> Tensor | None:
        """None if the operator's kernel has changed."""
        kernel = self._kernel
        if kernel is not None and not (op.kernel is kernel and self._is_unchanged(kernel)):
            return None
        last = self._last_mu
        mu = last[1] if last is not None and type(mu) is float and mu == last[0] else self._checked(mu, prior)
        learned = mu.requires_grad or (kernel is not None and kernel.requires_grad)
        if (learned or y.requires_grad or prior.requires_grad) and torch.is_grad_enabled():
            return self._system.solve(False, y, prior, mu, None, None, *self._system.tensors).x
        if self._solver.native is not None and last is not None and mu is last[1]:
            op._cache.direct = self._direct(y, prior, op, *last)
        return self._solver.solve(Request(y, prior, mu, None, self._system.limits, False)).x

    def _direct(self, y: Tensor, prior: Tensor, op: Any, number: float, mu: Tensor) -> Direct | None:
        assert self._solver.native is not None
        if not (y.is_contiguous() and prior.is_contiguous() and op.kernel.is_contiguous()):
            return None
        return Direct(self._solver.native.bind(prior, mu), y, prior, op, number, self._is_unchanged)

    def _checked(self, mu: float | Tensor, prior: Tensor) -> Tensor:
        if type(mu) is not float or not prior.is_cpu:
            return per_plane("mu", mu, prior, maps=True)
        with torch.inference_mode(False):  # training may follow a call for inference
            checked = per_plane("mu", mu, prior)
        self._last_mu = mu, checked
        return checked


def remember(op: Any, key: Hashable, problem: Problem, prior: Tensor) -> None:
    """Keep the problem of a call that has succeeded, unless its μ is a map or a network gave its kernel."""
    if problem.ratios is not None or not all(tensor.is_leaf for tensor in problem.system.tensors):
        return
    calls = op._cache.calls
    # Only a signature that comes again is prepared, so an operator that is used once pays nothing.
    prepared = Prepared(problem, prior) if key in calls else None
    others = [item for item in calls.items() if item[0] != key]
    op._cache.calls = dict([*others[1 - _MOST_SIGNATURES :], (key, prepared)])
