"""The way into the core: straight in, or through custom operators under `torch.compile`."""

from torch import Tensor

from fsr_torch._compat import is_compiling, is_exporting
from fsr_torch._modes import tracing
from fsr_torch._tensors import working
from fsr_torch.core.autograd.linear import Builtin, W, X
from fsr_torch.core.autograd.system import System
from fsr_torch.core.solvers.formula import Solution


def multiply(linear: Builtin, v: Tensor, transposed: bool = False) -> Tensor:
    """A v or Aᵀ v."""
    by, pair = (X, (working(v), None)) if transposed else (W, (None, working(v)))
    if not _compiling(linear):
        return linear.derivative(by, *pair, *_batched(linear.tensors)).to(v.dtype)
    from fsr_torch.core.autograd import compiled

    return compiled.derivative(linear.layout.integers(), by, *pair, *_batched(linear.tensors)).to(v.dtype)


def solve(
    system: System, y: Tensor, b: Tensor, mu: Tensor, c: Tensor | None = None, need_w: bool = False
) -> Solution:
    linear = system.linear
    if not isinstance(linear, Builtin):
        return system.solve(need_w, y, b, mu, c, *system.tensors)
    if not _compiling(linear):
        tensors = *_batched(linear.tensors), *system.tensors[len(linear.tensors) :]
        return system.solve(need_w, y, b, mu, c, *tensors)
    from fsr_torch.core.autograd import compiled

    periodic = None if system.penalty is None else system.penalty.periodic
    options = periodic, system.limits.max_iter, system.limits.tol
    return compiled.solve(linear.layout.integers(), *options, y, b, mu, c, *_batched(linear.tensors))


def _compiling(linear: Builtin) -> bool:
    if not is_compiling():
        return False
    if is_exporting() and not all(isinstance(n, int) for n in linear.layout.high):
        raise ValueError(
            f"only the batch can be dynamic in an export, got the size {linear.layout.high}; export each size"
        )
    return not is_exporting()


def _batched(tensors: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """`vmap` needs a kernel's batch axis. Eager calls keep the tensor itself, which the cache watches."""
    return tuple([t[None, None] if t.ndim < 4 else t for t in tensors]) if tracing() else tensors
