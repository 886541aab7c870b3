"""The built-in prior."""

import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fsr_torch.models.conditions import embedding
from fsr_torch.models.convolution import convolve
from fsr_torch.support.checks import whole
from fsr_torch.support.tensors import corner, rounded_up

MEAN, GAIN = 0.45, 4.0
"""These bring photographs to about zero mean and unit variance."""
MOVED = 24.0
"""This does likewise for what a solve has changed."""


class Memory(NamedTuple):
    """What a stage leaves to the next."""

    moved: Tensor
    """What its solve added to the prior."""
    features: list[Tensor]
    """Its U-Net's, on each level."""


class UNet(nn.Module):
    """A residual U-Net that starts at half resolution, with `blocks[i]` blocks of `widths[i]` channels.

    It takes RGB pictures. With any other number of channels, each is a grey picture of its own.
    With `recalls`, it also reads a `Memory`.
    """

    def __init__(self, widths: Sequence[int], blocks: Sequence[int], recalls: bool = False) -> None:
        super().__init__()
        if not all(isinstance(v, Sequence) for v in (widths, blocks)) or not 0 < len(widths) == len(blocks):
            raise ValueError(
                f"widths and blocks must each list one number for every level, got {widths} and {blocks}"
            )
        self.widths = widths = [whole("widths", n) for n in widths]
        self.blocks = blocks = [whole("blocks", n, least=0) for n in blocks]
        self.head = nn.Conv2d(24 if recalls else 12, widths[0], 3, padding=1, bias=False)
        self.film = embedding(2 * widths[0])
        self.down = nn.ModuleList(nn.Conv2d(a, b, 2, 2, bias=False) for a, b in pairwise(widths))
        self.up = nn.ModuleList(nn.ConvTranspose2d(b, a, 2, 2, bias=False) for a, b in pairwise(widths))
        levels = list(zip(widths, blocks, strict=True))
        self.before = nn.ModuleList(_blocks(width, n // 2) for width, n in levels)
        self.after = nn.ModuleList(_blocks(width, n - n // 2) for width, n in levels)
        self.tail = _small(nn.Conv2d(widths[0], 12, 3, padding=1, bias=False), 0.05)
        if recalls:
            self.recall = nn.ModuleList(_small(nn.Conv2d(n, n, 1, bias=False), 0.3) for n in widths)

    @property
    def recalls(self) -> bool:
        return hasattr(self, "recall")

    def forward(
        self,
        x: Tensor,
        conditions: Tensor,
        memory: Memory | None = None,
        features: list[Tensor] | None = None,
    ) -> Tensor:
        """Its own features are appended to `features`, from the finest level down."""
        memory = memory if self.recalls else None
        planes = [(x - MEAN) * GAIN]
        if self.recalls:
            planes.append(torch.zeros_like(x) if memory is None else memory.moved * MOVED)
        if grey := x.shape[1] != 3:
            planes = [v.flatten(0, 1)[:, None].expand(-1, 3, -1, -1) for v in planes]
            conditions = conditions.repeat_interleave(x.shape[1], 0)
        dtype = self.head.weight.dtype
        h = _unshuffled([rounded_up(v, 2 ** len(self.widths)) for v in planes]).to(dtype)
        shift, gain = self.film(conditions.to(dtype))[..., None, None].chunk(2, 1)
        found = self._levels(0, convolve(self.head, h).mul_(1 + gain).add_(shift), memory)
        if features is not None:
            features.extend(found)
        correction = F.pixel_shuffle(convolve(self.tail, found[0]), 2)
        correction = corner(correction, x.shape[2:])
        return x.add(correction.mean(1).view(x.shape) if grey else correction, alpha=1 / GAIN)

    def _levels(self, i: int, h: Tensor, memory: Memory | None) -> list[Tensor]:
        """The features of level i and of those below."""
        h = convolve(self.recall[i], memory.features[i], plus=h) if memory and memory.features else h
        h = self.before[i](h)
        below = self._levels(i + 1, convolve(self.down[i], h), memory) if i < len(self.down) else []
        return [self.after[i](convolve(self.up[i], below[0], plus=h) if below else h), *below]

    def grown(self, smaller: dict[str, Tensor]) -> dict[str, Tensor]:
        """The state of a U-Net with no memory or a block fewer, filled up so that this one does the same."""
        held = {key.rsplit(".", 2)[0] for key in smaller}  # half a block is damage, and stays an error
        idle = {
            key: value if key.endswith("first.weight") else torch.zeros_like(value)
            for key, value in self.state_dict().items()
            if key.startswith(("recall.", "before.")) and key.rsplit(".", 2)[0] not in held
        }
        head = smaller["head.weight"]
        head = F.pad(head, (0, 0, 0, 0, 0, self.head.in_channels - head.shape[1]))
        return idle | smaller | {"head.weight": head}

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **options: Any
    ) -> None:
        """Take on the memory and the further blocks of a stored U-Net, such as a shipped one."""
        stored = {key.removeprefix(prefix): v for key, v in state_dict.items() if key.startswith(prefix)}
        if stored.keys() > self.state_dict().keys() and (larger := self._holder_of(stored)) is not None:
            self._become(larger)
            warnings.warn(
                "the stored network is larger, so this one has taken on its architecture; an optimiser that "
                "was made earlier lacks the new parameters, so make it after load_state_dict",
                stacklevel=1,  # one place, so that five stages warn once
            )
        super()._load_from_state_dict(state_dict, prefix, *args, **options)

    def _holder_of(self, state: dict[str, Tensor]) -> "UNet | None":
        """An empty U-Net of these widths that has exactly that state's tensors, if there is one."""
        blocks = [
            sum(key.startswith((f"before.{i}.", f"after.{i}.")) and ".first." in key for key in state)
            for i in range(len(self.widths))
        ]
        with torch.device("meta"):  # draws no random numbers
            other = UNet(self.widths, blocks, recalls="recall.0.weight" in state)
        expected = {key: value.shape for key, value in other.state_dict().items()}
        return other if expected == {key: value.shape for key, value in state.items()} else None

    def _become(self, larger: "UNet") -> None:
        """Add what that one has more. The other layers stay the same objects, with their hooks."""
        weight = self.head.weight
        larger.to(weight.dtype).to_empty(device=weight.device)
        larger.requires_grad_(weight.requires_grad).train(self.training)
        for own, theirs in zip((*self.before, *self.after), (*larger.before, *larger.after), strict=True):
            assert isinstance(own, nn.Sequential)
            own.extend(list(theirs.children())[len(own) :])
        if larger.recalls and not self.recalls:
            self.head = larger.head
            self.recall = larger.recall
        self.blocks = larger.blocks


class _Block(nn.Module):
    """Without biases, it treats a faint edge as it treats a strong one."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second = _small(nn.Conv2d(width, width, 3, padding=1, bias=False), 0.3)

    def forward(self, h: Tensor) -> Tensor:
        return convolve(self.second, convolve(self.first, h, rectify=True), plus=h)


def _unshuffled(pictures: list[Tensor]) -> Tensor:
    """`pixel_unshuffle` of them all, in fewer copies, with channels last in a way that vmap allows."""
    phases = [v.unflatten(3, (-1, 2)).unflatten(2, (-1, 2)).permute(0, 1, 3, 5, 2, 4) for v in pictures]
    return torch.cat(phases, 1).flatten(1, 3).permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)


def _blocks(width: int, count: int) -> nn.Module:
    return nn.Sequential(*(_Block(width) for _ in range(count)))


@torch.no_grad()
def _small(conv: nn.Conv2d, factor: float) -> nn.Conv2d:
    """Training starts near the identity."""
    if not conv.weight.is_meta:
        conv.weight.mul_(factor)
    return conv
