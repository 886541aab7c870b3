"""The cache before `solve`, for a blur or a `Resize` with a prior and nothing else.

Checking the arguments takes longer than a small solve, and a GPU waits for it too. The checks depend only on
a call's signature: its shapes, dtypes and devices, and the operator's settings. So a signature that has
passed is remembered, for any operator. Each keeps its own solver for it, while its kernel stays the same.
On an accelerator, where looking at a kernel would mean a wait, only an operator without one does.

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
from fsr_torch.core.matrices.blur import Blur
from fsr_torch.core.products.blur import BlurProducts, BoundSolve
from fsr_torch.core.solvers.base import Request
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.native.library import switch
from fsr_torch.operators.interface import linearize, repeatable
from fsr_torch.support.cache import Cache, watch_in_place, with_entry
from fsr_torch.support.checks import per_plane
from fsr_torch.support.compat import has_values, is_exporting, is_plain_eager, is_recording, may_transform
from fsr_torch.support.streams import is_capturing, stream_of
from fsr_torch.support.tensors import cast, is_map, needs_graph, no_autocast, working_like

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
        if call.is_current is not None:
            cache.calls = with_entry(cache.calls, signature, call, _MOST_CALLS)
    return call.solve(y, prior, mu, max_iter)


def remember(y: Any, prior: Any, op: Any, dtype: torch.dtype) -> None:
    """Note that a call has passed the checks, if a solve in that dtype can read its arguments as they are."""
    global _checked
    if (found := _signature(y, prior, op)) is not None:
        signature, kernel, _ = found
        a = linearize(op, None, prior)
        assert isinstance(a, Elementary)
        if any(v.dtype != dtype and (dtype != torch.float32 or a.readable(v) is not v) for v in (y, prior)):
            return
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
    return (tensors, settings, switch(), None if y.is_cpu else stream_of(y)), kernel, cache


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
        self.is_current: Any = None
        """Tells whether the kernel is unchanged. Without it, the call is not kept."""
        if kernel is None:
            self.is_current = _always
        elif kernel.is_leaf:  # a predicted one would keep its network's graph alive
            self.is_current = watch_in_place(kernel)
        # A new operator has nothing to reuse, and may never be called again.
        is_new = cache.is_empty and prior.is_cpu
        a = Elementary(
            checked.kind, checked.layout, () if kernel is None else (kernel,), None if is_new else cache
        )
        self._system = System(a)
        self._last_mu: tuple[float, Tensor] | None = None
        if kernel is not None and kernel.requires_grad:
            with torch.no_grad():
                self._bound = self._prepare(prior)
        else:
            self._bound = self._prepare(prior)
        a.cache = None  # which would hold this call in a cycle, and be freed late

    def _prepare(self, prior: Tensor) -> BoundSolve | None:
        """Find the solver. If the back end has the whole solve, that is all that a plain call needs."""
        a = self._system.a
        products: BlurProducts | None = a.live(prior)
        if products is None and prior.is_cpu and isinstance(matrix := a.matrix(prior), Blur):
            products = matrix.products
        if products is not None and (bound := products.bound_solve(prior)) is not None:
            return bound
        with no_autocast(prior):
            self._system.solver(prior)
        return None

    def solve(self, y: Tensor, prior: Tensor, mu: Any, max_iter: int) -> Tensor | None:
        """None for a map of μ."""
        is_number = type(mu) is float and _LEAST_MU <= mu <= _MOST_MU
        if self._bound is not None and is_number and not needs_graph(y, prior, self.kernel):
            x = self._bound(y, prior, mu)
            if x is not None:
                return x
        with no_autocast(prior):
            mu = (
                self._as_tensor(mu, prior)
                if is_number
                else per_plane("mu", mu, working_like(prior), maps=True)
            )
            if is_map(mu):
                return None
            x = self._system.solve(Request(y, prior, mu, Limits(max_iter))).x
        return cast(x, y.dtype) if y.dtype == prior.dtype else x

    def _as_tensor(self, mu: float, prior: Tensor) -> Tensor:
        """The last one is kept, which saves a GPU one launch."""
        if (last := self._last_mu) is None or last[0] != mu:
            with torch.inference_mode(False):  # training may follow
                self._last_mu = last = mu, per_plane("mu", mu, working_like(prior))
        return last[1]


def _always(kernel: None) -> bool:
    return True
