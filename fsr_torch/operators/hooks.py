"""An operator's forward hooks, which a solve would pass over, since it calls the matrix and no module."""

import torch
from torch import Tensor

from fsr_torch.operators.description import Operator, describe
from fsr_torch.support.compat import is_hooked, require
from fsr_torch.support.tensors import probe, tensors_in


def has_hooks(op: Operator) -> bool:
    """Whether it or any module inside it does."""
    # Dynamo refuses `modules()` of an operator that was built while it traces.
    return is_hooked(op) or any(has_hooks(child) for child in op.children())


def run_hooks(op: Operator, x: Tensor) -> None:
    """Call each hooked operator once, on a picture like x.

    That renews the tensors that hooks derive, as `prune` and `weight_norm` do. A built-in operator whose
    hooks change its input or its result is refused. A user's own is solved through its calls anyway.
    """
    if not has_hooks(op):
        return
    if not op._is_builtin:
        op(probe(x.shape, x))
    elif is_hooked(op):
        hooked = tensors_in(op(probe(x.shape, x)))
        plain = tensors_in(type(op).forward(op, probe(x.shape, x)))
        require(
            _are_same(hooked, plain),
            f"a hook on {type(op).__name__} changes its input or its result, so its adjoint and its solve "
            "would not be those of op(x); remove the hook, and compose with @ or subclass fsr.Degradation",
        )
    for part, picture in describe(op)._parts(x):
        run_hooks(part, picture)


def _are_same(hooked: list[Tensor], plain: list[Tensor]) -> Tensor:
    """A hook that leaves the values but adds a tensor to learn has changed the result too."""
    if [(t.shape, t.dtype, t.requires_grad) for t in hooked] != [
        (t.shape, t.dtype, t.requires_grad) for t in plain
    ]:
        return torch.tensor(False)
    pairs = zip(hooked, plain, strict=True)
    return torch.stack([((a == b) | b.isnan()).all() for a, b in pairs]).all()
