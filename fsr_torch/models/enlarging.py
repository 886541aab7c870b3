"""Call a user's upscaling module on pictures with any number of channels."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from fsr_torch.support.checks import whole

_FIRST_INPUTS = {1: 1, 3: 3, 12: 3, 48: 3}
"""A network's channels, by those of its first convolution, which may follow a `pixel_unshuffle`."""


def input_channels(network: nn.Module, stated: int | None) -> int | None:
    """None if it is not known."""
    if stated is not None:
        return whole("channels", stated)
    first = next((layer for layer in network.modules() if isinstance(layer, (nn.Conv2d, nn.Conv3d))), None)
    return None if first is None else _FIRST_INPUTS.get(first.in_channels)


def enlarge(network: Callable[[Tensor], Tensor], x: Tensor, channels: int | None) -> Tensor:
    """`network(x)`. If it takes another number of channels, each of x's is a grey picture of its own."""
    if channels is None or channels == x.shape[1]:
        return _checked(network(x.clone()), x)  # some networks work in place
    if (channels, x.shape[1]) == (4, 3):  # RGB is opaque RGBA
        return enlarge(network, torch.cat([x, torch.ones_like(x[:, :1])], 1), 4)[:, :3]
    planes = x.flatten(0, 1)[:, None].repeat_interleave(channels, 1)
    return enlarge(network, planes, channels).mean(1).unflatten(0, (-1, x.shape[1]))


def _checked(large: object, x: Tensor) -> Tensor:
    if not isinstance(large, Tensor):
        raise TypeError(
            f"the network must return one tensor, got {type(large).__name__}; wrap it in a module"
        )
    scale = large.shape[-1] // x.shape[-1] if large.ndim else 0
    if scale < 1 or large.shape != (*x.shape[:2], *[scale * n for n in x.shape[2:]]):
        raise ValueError(
            f"the network turned shape {tuple(x.shape)} into {tuple(large.shape)}; "
            "expected the same batch and channels, and one whole scale on every other axis"
        )
    return large
