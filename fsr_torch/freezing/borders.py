"""Padding and its adjoint, in operations that hold at any size, however small."""

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.support.compat import REPLICATES_HALVES
from fsr_torch.support.tensors import along

Sides = tuple[int, int]
"""The samples to add before and after an axis. A negative number crops."""
_EMPTY = ("zeros", "valid", "renormalize")


def pads_with_zeros(padding: str) -> bool:
    return padding in _EMPTY


def extended(x: Tensor, dim: int, sides: Sides, padding: str) -> Tensor:
    """`dim` is −2 or −1."""
    before, after = max(sides[0], 0), max(sides[1], 0)
    if (before or after) and pads_with_zeros(padding):
        x = F.pad(x, [0, 0] * (-1 - dim) + [before, after])
    elif (before or after) and padding == "replicate":
        sizes = [0, 0, before, after] if dim == -2 else [before, after, 0, 0]
        if x.dtype == torch.float16 and not REPLICATES_HALVES:
            x = F.pad(x.float(), sizes, padding).half()
        else:
            x = F.pad(x, sizes, padding)
    elif before or after:
        head, tail = (x.index_select(dim, index) for index in _sources(x, dim, before, after, padding))
        x = torch.cat([head] * (before > 0) + [x] + [tail] * (after > 0), dim)
    return _cropped(x, dim, before - sides[0], after - sides[1])


def folded(x: Tensor, dim: int, sides: Sides, padding: str) -> Tensor:
    """The adjoint of `extended`, for a padding that reads the picture."""
    before, after = max(sides[0], 0), max(sides[1], 0)
    x = extended(x, dim, (before - sides[0], after - sides[1]), "zeros")
    inner = _cropped(x, dim, before, after)
    if not (before or after):
        return inner
    margins = torch.cat([x.narrow(dim, 0, before), x.narrow(dim, x.shape[dim] - after, after)], dim)
    index = torch.cat(_sources(inner, dim, before, after, padding))
    return inner.scatter_add(dim, along(index, dim).expand_as(margins), margins)


def _cropped(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    return x.narrow(dim, before, x.shape[dim] - before - after) if before or after else x


def _sources(x: Tensor, dim: int, before: int, after: int, padding: str) -> list[Tensor]:
    """The samples of x that the two margins read. `geometry.extend` does the same, but for a known size."""
    n = x.shape[dim]
    places = torch.arange(-before, 0, device=x.device), torch.arange(after, device=x.device) + n
    if padding == "circular":
        return [place % _on_device(n, place) for place in places]
    if padding == "replicate":
        return [torch.zeros_like(places[0]), torch.zeros_like(places[1]) + (n - 1)]
    repeat = int(padding == "symmetric")  # whether the mirror repeats the border sample
    period = _on_device(2 * (n - 1 + repeat), places[0]).clamp_min(1)
    return [torch.minimum(place % period, period - repeat - place % period) for place in places]


def _on_device(n: int, like: Tensor) -> Tensor:
    """A size as a tensor, so that a tracer neither fixes it nor has to compare it."""
    return like.new_zeros(1) + n
