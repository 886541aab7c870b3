"""An operator's largest singular value, from its two products."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import product

import torch
from torch import Tensor

from fsr_torch.operators.description import Operator, describe
from fsr_torch.support.checks import check_size
from fsr_torch.support.compat import own_tensors
from fsr_torch.support.tensors import no_autocast, probe

_ROUNDS, _STEPS = 20, 20
"""The estimate is looked at after each round of so many steps."""
_TOLERANCE = 1e-5
"""Of the estimate's growth in one round."""


@torch.no_grad()
def largest_singular_value(op: Operator, size: Sequence[int]) -> float:
    """By the method of Lanczos on AᵀA, which needs the root of the steps that the power method does."""
    v = _start(op, size)
    v, before = v / v.norm(), torch.zeros_like(v)
    diagonal: list[float] = []
    beside, estimate = [0.0], 0.0
    for _ in range(_ROUNDS):
        for _ in range(_STEPS):
            with no_autocast(v):
                image = op.adjoint(op(v), size=v.shape[2:]) - beside[-1] * before
            diagonal.append((v.conj() * image).real.sum().item())
            image -= diagonal[-1] * v
            beside.append(image.norm().item())
            if beside[-1] <= _TOLERANCE * max(diagonal):  # the steps span all that the start does
                return _largest_eigenvalue(diagonal, beside[1:-1]) ** 0.5
            v, before = image / beside[-1], v
        last, estimate = estimate, _largest_eigenvalue(diagonal, beside[1:-1]) ** 0.5
        if estimate - last <= _TOLERANCE * estimate:
            break
    return estimate


def _largest_eigenvalue(diagonal: list[float], beside: list[float]) -> float:
    """Of the symmetric tridiagonal matrix with those entries."""
    main, lower = (torch.tensor(entries, dtype=torch.float64, device="cpu") for entries in (diagonal, beside))
    return torch.linalg.eigvalsh(main.diag() + lower.diag(-1))[-1].item()


def _start(op: Operator, size: Sequence[int]) -> Tensor:
    """Noise on a constant, which most blurs pass best, with a batch and channels that the operator takes."""
    size = check_size(size, len(size) if isinstance(size, Sequence) and 2 <= len(size) <= 5 else 2)
    tensors = [tensor for module in op.modules() for tensor in own_tensors(module).values()]
    like = next((t.real for t in tensors if t.is_floating_point() or t.is_complex()), torch.empty(0))
    like = like.new_empty(0, dtype=torch.promote_types(like.dtype, torch.float32))

    def picture(shape: Sequence[int]) -> Tensor:
        x = probe(shape, like) + 1
        return x + 0j if describe(op)._is_complex or any(t.is_complex() for t in tensors) else x

    if len(size) > 3:
        return picture(size)
    stated = [n for module in op.modules() if isinstance(n := getattr(module, "channels", None), int)]
    counts = sorted({1, 3, 4, *stated, *[n for tensor in tensors for n in tensor.shape[:2]]})
    for planes in product(counts, counts):
        with suppress(ValueError, RuntimeError):
            x = picture((*planes, *size))
            if op.adjoint(op(x), size=size).shape == x.shape:
                return x
    raise ValueError(
        f"found no batch and channels with which {type(op).__name__} takes the size {size}; "
        "give x's whole shape, as in op.norm(x.shape)"
    )
