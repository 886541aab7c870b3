"""The cache before `solve`, for a blur or a `Resize` with a prior and nothing else.

Checking the arguments takes longer than a small solve, and a GPU waits for it too. The checks depend only on
a call's signature: its shapes, dtypes and devices, and the operator's settings. So a signature that has
passed is remembered, for any operator. Each keeps its own solver for it, while its kernel stays the same.

After a network's layers the interpreter's own code is out of the processor's cache, and each helper takes
about 10 µs to fetch. So the path of a repeated call stands in few functions.
"""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from fsr_torch.core.autograd.elementary import Elementary
from fsr_torch.core.autograd.system import System
from fsr_torch.core.solvers.base import Request
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.native.fourier import NativeSolve
from fsr_torch.native.library import BoundSolve, switch
from fsr_torch.operators.interface import linearize, repeatable
from fsr_torch.support.cache import Cache, by_bytes, is_capturing, watch, with_entry
from fsr_torch.support.checks import per_plane
from fsr_torch.support.compat import has_values, is_exporting, is_plain_eager, is_recording, may_transform
from fsr_torch.support.tensors import is_map, no_autocast

_MOST_CHECKED = 256
_MOST_CALLS = 6
"""For each operator."""
_FLOAT32 = torch.finfo(torch.float32)
_LEAST_MU, _MOST_MU = _FLOAT32.tiny, _FLOAT32.max

_checked: dict[Hashable, Elementary] = {}
"""For each signature and kind of kernel that has passed, its matrix without tensors."""


def solve_again(y: Any, prior: Any, op: Any, mu: Any, max_iter: Any) -> Tensor | None:
    """The result, if a call with this signature has passed the checks."""
    if type(max_iter) is not int or max_iter < 1 or (found := _signature(y, prior, op)) is None:
        return None
    signature, kernel, cache = found
    call = cache.calls.get(signature)
    if call is None or call.kernel is not kernel or not call.is_current(kernel):
        if (checked := _checked.get((signature, _kind_of(op, kernel)))) is None:
            return None
        call = _Call(checked, kernel, prior, cache)
        if kernel is None or kernel.is_leaf:  # a predicted one would keep its network's graph alive
            cache.calls = with_entry(cache.calls, signature, call, _MOST_CALLS)
    return call.solve(y, prior, mu, max_iter)


def remember(y: Any, prior: Any, op: Any) -> None:
    """Note that a call has passed the checks, and that it computed in the dtype of its arguments."""
    global _checked
    if (found := _signature(y, prior, op)) is not None:
        signature, kernel, _ = found
        a = linearize(op, None, prior)
        assert isinstance(a, Elementary)
        bare = Elementary(a.kind, a.layout, (), None)
        _checked = with_entry(_checked, (signature, _kind_of(op, kernel)), bare, _MOST_CHECKED)


def _signature(y: Any, prior: Any, op: Any) -> tuple[Any, Tensor | None, Cache] | None:
    """The signature, with the operator's kernel and cache. None if the call has to take the long way."""
    if is_dynamo_compiling() or type(prior) is not type(y) or (found := repeatable(op)) is None:
        return None
    if not (type(y) is Tensor and y.is_cpu and is_plain_eager()) and not _may_skip_checks(y):
        return None
    settings, kernel, cache = found
    tensors = type(y), y.shape, y.dtype, y.device, prior.shape, prior.dtype, prior.device
    return (tensors, settings, switch()), kernel, cache


def _may_skip_checks(y: Any) -> bool:
    """Whether nothing is at work that must see the whole solve, or that gives tensors no values."""
    if not isinstance(y, Tensor) or is_exporting() or may_transform():
        return False
    return has_values(y) and not is_capturing() and not (y.is_cpu and is_recording())


def _kind_of(op: Any, kernel: Tensor | None) -> Any:
    return type(op) if kernel is None else (type(op), kernel.shape, kernel.dtype, kernel.device)


class _Call:
    """The solver for one signature and one kernel."""

    def __init__(self, checked: Elementary, kernel: Tensor | None, prior: Tensor, cache: Cache) -> None:
        self.kernel = kernel
        self.is_current: Any = _always if kernel is None else by_bytes(kernel) or watch(kernel, costly=False)
        # A new operator has nothing to reuse, and may never be called again.
        tensors = () if kernel is None else (kernel,)
        a = Elementary(checked.kind, checked.layout, tensors, None if cache.is_empty else cache)
        self._system = System(a)
        self._last_mu: tuple[float, Tensor] | None = None
        if kernel is not None and kernel.requires_grad:
            with torch.no_grad():
                self._native = self._prepare(prior)
        else:
            self._native = self._prepare(prior)
        a.cache = None  # which would hold this call in a cycle, and be freed late

    def _prepare(self, prior: Tensor) -> BoundSolve | None:
        """Find the solver. If it is one native call, that is all that a plain solve needs."""
        closed_form = self._system.a.matrix(prior).closed_form
        if type(closed_form) is NativeSolve:
            return closed_form.bind(prior)
        with no_autocast(prior):
            self._system.solver(prior)
        return None

    def solve(self, y: Tensor, prior: Tensor, mu: Any, max_iter: int) -> Tensor | None:
        """None for a map of μ."""
        if self._native is not None and type(mu) is float and _LEAST_MU <= mu <= _MOST_MU:
            learns = y.requires_grad or prior.requires_grad or self.kernel.requires_grad  # type: ignore[union-attr]
            in_order = y.is_contiguous() and prior.is_contiguous() and not y.is_neg() and not prior.is_neg()
            y_address, prior_address = y.data_ptr(), prior.data_ptr()
            if in_order and y_address and prior_address and not (learns and torch.is_grad_enabled()):
                x = torch.empty_like(prior)
                self._native(mu, y_address, prior_address, x.data_ptr())
                return x
        with no_autocast(prior):
            mu = self._as_tensor(mu, prior) if type(mu) is float else per_plane("mu", mu, prior, maps=True)
            return None if is_map(mu) else self._system.solve(Request(y, prior, mu, Limits(max_iter))).x

    def _as_tensor(self, mu: float, prior: Tensor) -> Tensor:
        """The last one is kept, which saves a GPU one launch."""
        if (last := self._last_mu) is None or last[0] != mu:
            with torch.inference_mode(False):  # training may follow
                self._last_mu = last = mu, per_plane("mu", mu, prior)
        return last[1]


def _always(kernel: None) -> bool:
    return True
