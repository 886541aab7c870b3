"""Under `vmap`, the mapped axis joins the batch."""

from collections.abc import Container, Sequence
from typing import Any

from torch import Tensor


def into_batch(
    size: int, dims: Sequence[int | None], tensors: Sequence[Tensor | None], shared: Container[int]
) -> list[Any]:
    """Merge an axis of length `size` into the batch of each (B|1, …) tensor.

    Those at the places `shared` stay as they are if they broadcast over both.
    """
    moved = [_mapped_axis_first(tensor, dim) for tensor, dim in zip(tensors, dims, strict=True)]
    batch = max(tensor.shape[1] for tensor in moved if tensor is not None)

    def merge(place: int, tensor: Tensor) -> Tensor:
        if place not in shared or tensor.shape[:2] != (1, 1):
            tensor = tensor.expand(size, batch, *tensor.shape[2:])
        return tensor.flatten(0, 1)

    return [None if tensor is None else merge(place, tensor) for place, tensor in enumerate(moved)]


def _mapped_axis_first(tensor: Tensor | None, dim: int | None) -> Tensor | None:
    if tensor is None:
        return None
    return tensor[None] if dim is None else tensor.movedim(dim, 0)
