"""How a product or a solve runs under each of PyTorch's tools."""

import torch
from torch import Tensor

from fsr_torch.core.autograd.combined import Chained
from fsr_torch.core.autograd.elementary import Elementary, W, X
from fsr_torch.core.autograd.linear import Linear
from fsr_torch.core.autograd.system import System
from fsr_torch.core.backends import backend_on
from fsr_torch.core.solvers.base import Request, Solution
from fsr_torch.support.compat import assume_constant, is_compiling, is_exporting
from fsr_torch.support.modes import tracing
from fsr_torch.support.tensors import cast, working


def multiply(linear: Linear, v: Tensor, transposed: bool = False) -> Tensor:
    """A v or Aᵀ v, in v's dtype, for an elementary matrix or one after another."""
    if isinstance(linear, Chained):
        first, second = linear.parts if transposed else linear.parts[::-1]
        return multiply(second, multiply(first, v, transposed), transposed)
    assert isinstance(linear, Elementary)
    picture = working(v) if is_compiling() else linear.readable(v)
    by, w, x = (X, picture, None) if transposed else (W, None, picture)
    if not is_compiling():
        return cast(linear.derivative(by, w, x), v.dtype)
    if is_exporting():
        linear.check_export(solving=False)
        return linear.product(by, w, x).to(v.dtype)
    if _unfolds(linear, v):
        return linear.product(by, w, x).to(v.dtype)
    from fsr_torch.core.autograd import compiled  # which loads the compiler

    compiled.prepare(linear, picture)
    return compiled.derivative(linear.integers(), by, w, x, *linear.tensors).to(v.dtype)


def solve(system: System, request: Request) -> Solution:
    """Eagerly, by the derivative rule. An export gets the plain operations, as a compiler may."""
    if system.a.key is None and tracing():  # a user's own inverse, whose calls any tracer can follow
        return system.run(request)
    if not is_compiling():
        return system.solve(request)
    if is_exporting():
        system.a.check_export(solving=True)
        return system.run(request)
    if system.is_plain and _unfolds(system.a, request.b):
        return system.run(request)
    from fsr_torch.core.autograd import compiled  # which loads the compiler

    y, b, mu, limits, _ = request
    compiled.prepare(system.a, b)
    return Solution(
        *compiled.solve(system.integers(), limits.max_iter, limits.tol, y, b, mu, *system.tensors)
    )


def _unfolds(linear: Linear, x: Tensor) -> bool:
    """Whether the compiler gets plain operations, to fuse them, or one operator that runs eager code."""
    return _is_traceable_on(x.device) and linear.is_traceable()


@assume_constant
def _is_traceable_on(device: torch.device) -> bool:
    return backend_on(device).is_traceable
