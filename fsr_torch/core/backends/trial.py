"""Compare the Triton back end with the portable one on a device, before anything relies on it there."""

import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from fsr_torch.core.backends.portable import Backend
from fsr_torch.core.geometry import Axis
from fsr_torch.support.tensors import no_autocast, probe

_MOST_ERROR = 1e-4


def tried_triton(device: torch.device) -> Backend | None:
    """The back end, or None after a warning if it does not import, compile, launch or agree."""
    try:
        from fsr_torch.core.backends.triton import TritonBackend  # Triton is optional, and slow to import

        backend = TritonBackend()
        with torch.no_grad(), no_autocast(like := torch.empty(0, dtype=torch.float32, device=device)):
            pairs = zip(_results(backend, like), _results(Backend(), like), strict=True)
            error = (
                torch.stack([(found - right).norm() / right.norm() for found, right in pairs]).max().item()
            )
        fault = "" if error <= _MOST_ERROR else f"their results are off by {error:.0e}"
    except (
        Exception
    ) as failure:  # Triton has no one kind for a missing compiler, an old driver or a small card
        fault = f"{type(failure).__name__}: {failure}"
    if not fault:
        return backend
    warnings.warn(f"fsr-torch computes without its Triton kernels on {device}, since {fault}", stacklevel=1)
    return None


def _results(backend: Backend, like: Tensor) -> Iterator[Tensor]:
    """A circular solve and its kernel's gradient. Every kernel is built from the same parts as theirs."""
    x, y, stencil = (probe(shape, like) for shape in [(1, 2, 10, 12), (1, 2, 5, 6), (1, 1, 3, 4)])
    blur = backend.blur(stencil, (Axis(10, 5, 3, 2, -1, "circular"), Axis(12, 6, 4, 2, -1, "circular")))
    w = blur.circulant_gram(blur.residual(y, x), like.new_ones(1, 1, 1, 1), divide=True)
    yield blur.add_adjoint(x, w)
    yield blur.gradient(w, x)
