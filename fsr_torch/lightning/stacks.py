"""Volumes and pictures of many bands, whose planes belong together in a patch."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from fsr_torch.io.axes import depth_of
from fsr_torch.io.files import read_pages
from fsr_torch.models.estimator import BlurEstimator
from fsr_torch.models.foreign import ForeignNetwork
from fsr_torch.models.half_quadratic import HalfQuadratic
from fsr_torch.models.light.network import LightNet
from fsr_torch.models.unet import UNet
from fsr_torch.operators.base import Degradation
from fsr_torch.support.checks import whole


class Form(NamedTuple):
    """What a patch holds, where that is not an RGB picture."""

    channels: int
    depth: int | None
    """The planes of a volume. None is a picture."""

    def read(self, path: Path) -> Tensor:
        """All in the file that has this form, (N, C, H, W) or (N, C, D, H, W). Pages may be bands."""
        x = _read(path, self.depth is not None)
        if self.channels == 1:
            x = x.flatten(0, 1)[:, None]
        if x.shape[1] != self.channels:
            raise ValueError(f"it has {x.shape[1]} channels, and the patches have {self.channels}")
        if self.depth is not None and x.shape[2] < self.depth:
            raise ValueError(
                f"it has {x.shape[2]} planes, and the patches have {self.depth}; lower patch_depth"
            )
        return x


def form_for(
    sample: Path, network: nn.Module | None, op: Any, channels: int | None, depth: int | None, side: int
) -> Form | None:
    """The stated form, or else the one that the network or the operator needs of files like the sample."""
    layers = [] if network is None else _convolutions(network)
    takes_volumes = bool(layers) and isinstance(layers[0], nn.Conv3d)
    is_volume = depth is not None or takes_volumes or _is_for_volumes(op)
    wanted = channels or _channels_of(layers)
    if not is_volume and channels is None and wanted in (None, 1, 3):
        return None
    try:
        shape = _read(sample, is_volume).shape
    except (OSError, ValueError):  # drawing from it will name the cause
        shape = torch.Size([1, 1, side])
    if not is_volume:
        return Form(whole("channels", wanted), None) if channels or wanted == shape[1] else None
    if depth is None and shape[2] == 1:
        raise ValueError(
            f"the network or the operator takes volumes, and {sample} has one plane; give stacks"
        )
    channels = channels or (shape[1] if wanted == shape[1] else 1)
    return Form(whole("channels", channels), whole("patch_depth", depth or min(shape[2], side)))


def _convolutions(module: nn.Module) -> list[nn.Conv2d | nn.Conv3d]:
    """Those of a user's own modules. The built-in ones take any channels, or have their own data."""
    if isinstance(module, (nn.Conv2d, nn.Conv3d)):
        return [module]
    if isinstance(module, (UNet, LightNet, BlurEstimator, HalfQuadratic, ForeignNetwork)):
        return []
    return [layer for child in module.children() for layer in _convolutions(child)]


def _channels_of(layers: list[nn.Conv2d | nn.Conv3d]) -> int | None:
    """Those of the pictures that the layers take. The first may also read a map of the noise."""
    if not layers:
        return None
    taken, given = layers[0].in_channels, layers[-1].out_channels
    return given if taken == given + 1 else taken


def _is_for_volumes(op: Any) -> bool:
    parts: Any = op.modules() if isinstance(op, Degradation) else []
    return any(
        getattr(getattr(part, "kernel", None), "ndim", 0) in (3, 5)
        or (isinstance(scale := getattr(part, "scale", None), tuple) and len(scale) == 3)
        for part in parts
    )


def _read(path: Path, is_volume: bool) -> Tensor:
    """(N, C, [D,] H, W), where N counts such things as the times of a series."""
    pages = read_pages(path, volume=is_volume)
    if len({page.samples.shape for page in pages}) > 1:
        raise ValueError("its pages differ in size")
    if any(page.missing is not None for page in pages):
        raise ValueError("some of its samples are missing or NaN; fill them in")
    stack = pages[0].stack or {"Q": len(pages)}
    x = torch.cat([page.colour.float() for page in pages]).unflatten(0, list(stack.values()))
    names = [*stack, "S", "Y", "X"]
    depth = [depth_of(stack)] if is_volume else []
    has_bands = "C" in stack or x.shape[-3] > 1
    bands = [name for name in stack if name not in depth and (name == "C" or not (has_bands or is_volume))]
    rest = [name for name in stack if name not in depth + bands]
    x = x.permute([names.index(name) for name in (*rest, *bands, "S", *depth, "Y", "X")])[None]
    return x.flatten(0, len(rest)).flatten(1, len(bands) + 1)
