"""Call a network on a batch, even if it takes only grey or only RGB pictures."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.lightning.batches import Batch
from fsr_torch.operators.interface import packed
from fsr_torch.support.tensors import each_tensor


class Restoring:
    """A module does not say which channels it takes, so this finds out from the first batch of each kind."""

    def __init__(self) -> None:
        self._is_taken: dict[int, bool] = {}

    def __call__(self, network: Callable[..., Tensor], batch: Batch) -> Tensor:
        """The result, cut to the size of the batch's x."""
        channels = batch.x.shape[1]
        call = partial(_call, network, batch)
        if channels not in self._is_taken:
            return self._first_time(call, batch)
        return call(batch.y) if self._is_taken[channels] else _with_other_channels(call, batch)

    def _first_time(self, call: Callable[[Any], Tensor], batch: Batch) -> Tensor:
        channels = batch.x.shape[1]
        try:
            x = call(batch.y)
            if x.shape[1] != channels:
                raise ValueError(
                    f"the network turned {channels} channels into {x.shape[1]}; it must keep them"
                )
        except (RuntimeError, ValueError, AssertionError) as error:
            try:
                x = _with_other_channels(call, batch)
            except Exception:
                raise error from None  # so the channels were not at fault
            self._is_taken[channels] = False
        self._is_taken.setdefault(channels, True)
        return x


def _with_other_channels(call: Callable[[Any], Tensor], batch: Batch) -> Tensor:
    """Grey as three equal colours, or each colour as a grey picture."""
    axis = 1 - batch.x.ndim
    if batch.x.shape[1] == 1:
        return call(each_tensor(lambda y: y.repeat_interleave(3, axis), batch.y)).mean(1, keepdim=True)
    return torch.cat([call(y) for y in batch.y.split(1, axis)], 1).view_as(batch.x)


def _call(network: Callable[..., Tensor], batch: Batch, y: Any) -> Tensor:
    y = each_tensor(Tensor.clone, y)  # the network may work in place
    options = {}
    if packed(batch.op, y).isnan().any():
        options["confidence"] = each_tensor(lambda part: ~part.isnan(), y)
    return middle(network(y, batch.op, batch.noise, **options), batch.x)


def middle(x: Tensor, like: Tensor) -> Tensor:
    """Without what lies beyond real borders."""
    cuts = [m - n for m, n in zip(like.shape[:1:-1], x.shape[:1:-1], strict=True)]
    return (
        F.pad(x, [side for cut in cuts for side in (round(cut / 2), cut - round(cut / 2))])
        if any(cuts)
        else x
    )
