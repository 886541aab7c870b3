"""Under `vmap`, the mapped axis joins the batch."""

from collections.abc import Collection, Sequence
from typing import Any

from torch import Tensor


def into_batch(
    size: int, dims: Sequence[int | None], tensors: Sequence[Tensor | None], shared: Collection[int]
) -> list[Any]:
    """Merge an axis of length `size` into the batch of each (B|1, C|1, …) tensor.

    Those at the places `shared` stay as they are if they broadcast over both.
    """
    moved = [
        None if t is None else t[None] if dim is None else t.movedim(dim, 0)
        for t, dim in zip(tensors, dims, strict=True)
    ]
    batch = max(t.shape[1] for t in moved if t is not None)

    def merge(i: int, t: Tensor) -> Tensor:
        return (t if i in shared and t.shape[:2] == (1, 1) else t.expand(size, batch, *t.shape[2:])).flatten(
            0, 1
        )

    return [None if t is None else merge(i, t) for i, t in enumerate(moved)]
