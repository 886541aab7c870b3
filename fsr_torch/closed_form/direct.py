"""The shortest way of all: a repeated solve without derivatives, straight into one native function.

After a network's layers the interpreter's own code is out of the cache, and each helper that it calls takes
about 10 µs to fetch. So the conditions stand in one function, and each is the cheapest of its kind.
"""

from typing import Any

import torch
from torch import Tensor

from fsr_torch._cache import Watch
from fsr_torch._compat import is_plain_eager
from fsr_torch.native.library import Bound, switch
from fsr_torch.operators.interface import own_kernel


class Direct:
    """For contiguous float32 tensors like y and the prior, one operator as it is now, and one number μ."""

    def __init__(
        self, bound: Bound, y: Tensor, prior: Tensor, op: Any, mu: float, is_unchanged: Watch
    ) -> None:
        self._bound = bound
        self._is_unchanged = is_unchanged
        self._kernel: Any = op.kernel
        self._signature = y.shape, prior.shape, mu, op.scale, op.padding, op.offset, switch()

    def solve(self, y: Any, prior: Any, op: Any, mu: Any) -> Tensor | None:
        """None if anything differs."""
        if not (type(y) is Tensor and type(prior) is Tensor and type(mu) is float and is_plain_eager()):
            return None
        kernel = self._kernel
        if (y.requires_grad or prior.requires_grad or kernel.requires_grad) and torch.is_grad_enabled():
            return None
        if (y.shape, prior.shape, mu, op.scale, op.padding, op.offset, switch()) != self._signature:
            return None
        if own_kernel(op) is not kernel:
            return None
        for tensor in (y, prior):
            if not (tensor.is_cpu and tensor.dtype is torch.float32 and tensor.is_contiguous()):
                return None
            if tensor.is_neg() or not tensor.data_ptr():
                return None
        if not self._is_unchanged(self._kernel):
            return None
        x = torch.empty_like(prior)
        self._bound(y.data_ptr(), prior.data_ptr(), 0, x.data_ptr())
        return x
