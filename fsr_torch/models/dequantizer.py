"""The network that estimates what a JPEG was before it was compressed."""

from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fsr_torch.models.conditions import describe
from fsr_torch.models.priors import apply_prior
from fsr_torch.models.quantization import BLOCK, Plane, Quantization, repeated
from fsr_torch.models.stages import Memory, unroll
from fsr_torch.models.unet import UNet
from fsr_torch.support.tensors import corner, no_autocast, rounded_up

_STAGES, _WIDTHS, _BLOCKS = 5, (32, 64), (1, 2)
"""Those of "unrolled", whose priors its training starts from."""
_HIDDEN = 64
_TYPICAL_STEP = 20 / 255
_ERROR_OF_A_STEP = 0.15
"""About how far compression moves a pixel, as a share of the geometric mean of the luma's steps."""
_CLUES, _FIRST_TRUST = 4, 3.0
"""How many numbers `_clues` gives for a coefficient, and the logit of its trust before training."""


class Dequantizer(nn.Module):
    """Alternates between a U-Net and the closed-form step into the intervals of `Quantization`.

    The first U-Net is also shown each block's steps and coefficients, which tell it where the grid lies and
    what may be missing.
    """

    def __init__(self) -> None:
        super().__init__()
        self.priors = nn.ModuleList(UNet(_WIDTHS, _BLOCKS, recalls=True) for _ in range(_STAGES))
        self.read_block = nn.Conv2d(2 * 3 * BLOCK**2 + 2, _HIDDEN, 1)
        cells = [(BLOCK // 2**level) ** 2 for level in range(1, len(_WIDTHS) + 1)]
        self.show_block = nn.ModuleList(
            nn.Conv2d(_HIDDEN, width * count, 1) for width, count in zip(_WIDTHS, cells, strict=True)
        )
        # For each stage and plane, the weight of each clue at each frequency.
        self.trust = nn.Parameter(torch.zeros(_STAGES * 2, _CLUES * BLOCK**2))

    def forward(self, y: Tensor, steps: Tensor, reduction: tuple[int, int]) -> Tensor:
        """y is RGB, with a block at its corner, and of any size. The rest is as for `Quantization`."""
        x = rounded_up(y, 2 * BLOCK)  # as the encoder filled its last blocks
        with no_autocast(x):
            known = Quantization(x, steps, reduction)
            clues = [_clues(plane) for plane in known.planes]
            error = _ERROR_OF_A_STEP * known.planes[0].steps.flatten(1).log().mean(1).exp()
        conditions = describe(error.square(), scale=2, colour=True)
        weights = self.trust.view(_STAGES, 2, _CLUES, BLOCK**2)

        def data_step(stage: int, x: Tensor) -> Tensor:
            with no_autocast(x):
                trust = [_trust(*pair) for pair in zip(clues, weights[stage - 1], strict=True)]
                return x + known.correction(x, trust)

        priors = [partial(apply_prior, prior, conditions) for prior in self.priors]
        memory = Memory(torch.zeros_like(x), self._block_features(known, clues))
        return corner(unroll(x, priors, data_step, memory=memory), y.shape[2:])

    def _block_features(self, known: Quantization, clues: list[list[Tensor]]) -> list[Tensor]:
        """For each level of the first U-Net."""
        maps = []
        for plane, (step, size, _) in zip(known.planes, clues, strict=True):
            both = torch.cat([step.expand_as(size), size], 1)
            maps.append(repeated(both.movedim(4, 2).flatten(1, 2), plane.reduction))
        maps += [torch.full_like(maps[0][:, :1], factor - 1) for factor in known.planes[1].reduction]
        hidden = F.relu(self.read_block(torch.cat(maps, 1)))
        return [
            F.pixel_shuffle(show(hidden), BLOCK // 2**level).contiguous(memory_format=torch.channels_last)
            for level, show in enumerate(self.show_block, 1)
        ]


def _clues(plane: Plane) -> list[Tensor]:
    """Numbers of order 1 for each coefficient: its step, its size in steps, and its block's contrast."""
    magnitude = plane.coefficients.abs() * (torch.arange(BLOCK**2, device=plane.steps.device) > 0)
    step = (plane.steps / _TYPICAL_STEP).log() / 2
    size = (2 * magnitude / plane.steps).tanh()
    contrast = (magnitude.sum(4, keepdim=True) / _TYPICAL_STEP).log1p() / 2
    return [step, size, contrast]


def _trust(clues: list[Tensor], weights: Tensor) -> Tensor:
    logit = _FIRST_TRUST + weights[0]
    for clue, weight in zip(clues, weights[1:], strict=True):
        logit = logit + weight * clue
    return logit.sigmoid()
