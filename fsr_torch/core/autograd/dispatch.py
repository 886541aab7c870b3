"""The way into the core: straight in, or through custom operators under `torch.compile`."""

from torch import Tensor

from fsr_torch._compat import is_compiling, is_exporting
from fsr_torch._tensors import working
from fsr_torch.core.autograd.elementary import Elementary, W, X
from fsr_torch.core.autograd.linear import Linear
from fsr_torch.core.autograd.system import Inputs, System
from fsr_torch.core.solvers.base import Solution


def multiply(linear: Elementary, v: Tensor, transposed: bool = False) -> Tensor:
    """A v or Aᵀ v, in v's dtype."""
    by, pair = (X, (working(v), None)) if transposed else (W, (None, working(v)))
    if is_compiling() and not is_exporting():
        from fsr_torch.core.autograd import compiled

        return compiled.derivative(linear.integers(), by, *pair, *linear.tensors).to(v.dtype)
    if is_exporting():
        _check_export(linear, ("frames", "responses"))
    return linear.derivative(by, *pair, *linear.tensors).to(v.dtype)


def solve(system: System, inputs: Inputs, need_w: bool = False) -> Solution:
    if not is_compiling():
        return system.solve(need_w, *inputs, *system.tensors)
    if is_exporting():
        _check_export(system.linear, ("frames", "responses", "mix", "mosaic"))
        return system.solve(need_w, *inputs, *system.tensors)
    from fsr_torch.core.autograd import compiled

    limits = system.limits.max_iter, system.limits.tol
    return Solution(*compiled.solve(system.integers(), *limits, *inputs, *system.tensors))


def _check_export(linear: Linear, refused: tuple[str, ...]) -> None:
    if not isinstance(linear, Elementary) or linear.layout.kind in refused:
        raise NotImplementedError(
            "Frames, Periodic and solves with mixed or combined operators cannot be exported, since the host "
            "decomposes them; compile them, or export with BlurDownsample or Resize"
        )
    if not all(isinstance(n, int) for n in linear.layout.high):
        raise ValueError(
            f"only the batch can be dynamic in an export, got the size {linear.layout.high}; "
            "export each size, or export fsr.freeze(model, op), which takes any"
        )
