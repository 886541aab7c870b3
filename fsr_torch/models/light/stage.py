"""One stage of the light network. It weighs the steps towards the data, pixel by pixel, and takes them."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fsr_torch.models.light.canvas import BLUR_CLUES, Start
from fsr_torch.support.compat import weight_dtype

STEPS = 3
"""That of Richardson and Lucy, and the closed form at two μs."""
MEMORY = 4
_CODE = 16
_FIRST_WEIGHTS, _RANGES = (0.4, 0.4, 0.0, 0.2), (2.0, 1.5, 0.6, 1.0)
"""Of those steps and of the one before: their weights before training, and the network's units for them."""
_LONGEST = 2
"""A stage changes the light's logarithm by less than this."""


class Estimate(NamedTuple):
    """x = floor + light. The light is positive, and changes by factors. Each tensor is (B, C, …)."""

    light: Tensor
    floor: Tensor
    last_step: Tensor
    memory: Tensor
    steps: list[Tensor]
    """Those that the data ask for."""

    def within(self, window: tuple[slice, ...]) -> "Estimate":
        light, floor, last_step, memory, steps = self
        steps = [step[window] for step in steps]
        return Estimate(light[window], floor[window], last_step[window], memory[window], steps)


class Stage(nn.Module):
    """Four layers: across the clues, along z, within the plane, and to the outputs.

    The weights of the first and the last follow from the blur, which adapts the stage at no cost for each
    pixel. Every clue is a ratio, so that no count, gain or offset matters.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.read_blur = nn.Linear(BLUR_CLUES + STEPS, _CODE)
        self.first = _ConditionalLinear(6 + 2 * STEPS + MEMORY, width, gain=1.5)
        self.along_z = nn.Conv2d(width, width, (3, 1), padding=(1, 0))
        self.in_plane = nn.Conv2d(width, width, 3, padding=1)
        self.last = _ConditionalLinear(width, STEPS + 3 + MEMORY, gain=0.05)

    def forward(self, x: Estimate, start: Start, blur_clues: Tensor, mus: Tensor, gains: Tensor) -> Estimate:
        """`gains`, (B, STEPS), are what the steps at those μs make of white noise."""
        channels = -1, *[1] * (x.light.ndim - 2)
        gains = gains * (1 + mus)
        first, *others = x.steps
        steps = torch.cat([first / start.seen, *others, x.last_step], 1)
        steps = steps * F.pad(1 + mus, (0, 1), value=1).view(channels)  # each now keeps a constant
        clarity = start.light / start.noise
        in_sigmas = steps[:, :STEPS] * (clarity + 1) / gains.view(len(gains), *channels)
        clues = [
            clarity.log() / 3 - 0.5,
            (start.contrast / start.noise).log() / 3 - 1,
            2 - 2 * start.seen.clamp_max(2),
            (x.light / start.light).log() / 2,
            _squashed(start.floor - x.floor, x.light),
            _squashed(steps, 0.5),
            _squashed(in_sigmas, 3),
            x.memory,
        ]
        outputs = self._layers(torch.cat(clues, 1), torch.cat([blur_clues, gains.log() / 2], 1))
        weights, own, gives_way, memory = outputs.split([STEPS + 1, 1, 1, MEMORY], 1)

        offsets, units = (steps.new_tensor(values).view(channels) for values in (_FIRST_WEIGHTS, _RANGES))
        total = sum((steps * offsets.addcmul(units, weights)).split(1, 1), 0.6 * own)
        step = _LONGEST * (total / _LONGEST).tanh()
        # Where the data press on the floor, it sinks, and leaves the light room to fall.
        sunk = start.contrast * (3 * gives_way - 6).sigmoid()
        return Estimate((x.light + sunk) * step.exp(), x.floor - sunk, step, memory.contiguous(), [])

    def _layers(self, clues: Tensor, conditions: Tensor) -> Tensor:
        """A picture is a volume of one plane."""
        batch, _, *size = clues.shape
        depth, height, width = [1, *size][-3:]
        dtype = weight_dtype(self, clues)
        code = F.silu(self.read_blur(conditions.to(dtype)))
        # The two products also turn planes into channels-last and back, which the convolutions need.
        weight, bias = self.first(code)
        h = _rectified(torch.baddbmm(bias.mT, clues.to(dtype).flatten(2).mT, weight.mT))
        h = h.view(batch, depth, height * width, -1).movedim(3, 1)
        h = _rectified(self.along_z(h).add_(h)).movedim(1, 3)
        h = h.reshape(batch * depth, height, width, -1).movedim(3, 1)
        h = _rectified(self.in_plane(h).add_(h)).movedim(1, 3)
        weight, bias = self.last(code)
        outputs = torch.baddbmm(bias, weight, h.reshape(batch, depth * height * width, -1).mT)
        return outputs.to(clues.dtype).view(batch, -1, *size)


class _ConditionalLinear(nn.Module):
    """Its parameters have three axes, as have all that `Training` preconditions."""

    def __init__(self, inputs: int, outputs: int, gain: float) -> None:
        super().__init__()
        self.shared = nn.Parameter(torch.randn(outputs, inputs + 1, 1) * gain / inputs**0.5)
        self.by_code = nn.Parameter(torch.zeros(outputs * (inputs + 1), _CODE, 1))

    def forward(self, code: Tensor) -> tuple[Tensor, Tensor]:
        """Each sample's weight, (B, outputs, inputs), and bias, (B, outputs, 1)."""
        own = (code @ self.by_code[..., 0].T).view(len(code), *self.shared.shape[:2])
        both = self.shared[..., 0] + own / 4
        return both[..., 1:], both[..., :1]


def _squashed(v: Tensor, unit: Tensor | float) -> Tensor:
    """From −2 to 2, and 1 at the unit."""
    return v / v.abs().add_(unit).mul_(0.5)


def _rectified(h: Tensor) -> Tensor:
    # For a ReLU the compiler would store a mask, which makes a training step on a CPU half as long again.
    return (h + h.abs()) / 2 if torch.compiler.is_compiling() else h.relu_()
