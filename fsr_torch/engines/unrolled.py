"""`PriorNet` and `UnrolledADMM` in a graph's layers."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.engines import graph
from fsr_torch.engines.graph import Layer, convolve, double, enlarge, halve, mix, rectify, rounded_up
from fsr_torch.engines.solves import IDENTITY, Solves
from fsr_torch.freezing.operator import Convolution
from fsr_torch.models import flat
from fsr_torch.models.data_steps import DataSteps
from fsr_torch.models.networks import PriorNet
from fsr_torch.models.unet import GAIN, MEAN, MOVED, UNet


def unrolled_graph(network: Any, convolution: Convolution, steps: DataSteps, tolerance: float) -> Layer:
    """All pictures between y and the result are less the U-Nets' mean."""
    assert steps.basis is not None
    first_mu, *mus = steps.mu.flatten(1)
    priors: Any = [network.prior] if isinstance(network, PriorNet) else network.priors
    has_dual = getattr(network, "dual", False)

    solves = Solves(Layer("input"), convolution, steps.basis, MEAN, tolerance)
    x = solves.enlarged(convolution.interpolation())
    x = x + solves.step(x, first_mu)
    share = _detail(x, network.flat_slope.item()) if getattr(network, "flat_slope", 0) > 0 else None
    memory = None
    for prior, mu in zip(priors, mus, strict=True):
        multiple = 2 ** len(prior.widths)
        multiple = 1 if convolution.gives_multiples_of(multiple) else multiple
        # The dual is what the last solve added. The prior sees x plus that, and corrects x.
        correction, features = _unet(prior, x, steps.conditions, memory, has_dual, multiple)
        x = x + (correction if share is None else correction * share)
        memory = _Memory(solves.step(x, mu), features)
        x = x + memory.moved
    return mix(x, IDENTITY, IDENTITY.new_full((3,), MEAN))


class _Memory(NamedTuple):
    moved: Layer
    features: list[Layer]


def _unet(
    net: UNet, x: Layer, conditions: Tensor, memory: _Memory | None, has_dual: bool, multiple: int
) -> tuple[Layer, list[Layer]]:
    """`UNet.forward`'s correction of x plus the dual, and its features."""
    shift, gain = net.film(conditions)[0].chunk(2)
    # The unshuffling and the convolution after it are one strided convolution.
    head = F.pixel_shuffle(net.head.weight * (1 + gain).view(-1, 1, 1, 1), 2)
    of_x = GAIN * head[:, :3]

    def read(picture: Layer, weight: Tensor, bias: Tensor | None) -> Layer:
        return convolve(rounded_up(picture, multiple), weight, bias, (2, 2), [(2, 2), (2, 2)])

    h = read(x, of_x, shift)
    if memory is not None and (has_dual or net.recalls):
        h = h + read(memory.moved, has_dual * of_x + (MOVED * head[:, 3:] if net.recalls else 0), None)
    features = _levels(net, 0, h, memory.features if memory is not None and net.recalls else [])
    correction = enlarge(features[0], net.tail.weight / GAIN, (2, 2))
    return correction if multiple == 1 else graph.crop_like(correction, x), features


def _levels(net: Any, i: int, h: Layer, recalled: list[Layer]) -> list[Layer]:
    if recalled:
        h = h + convolve(recalled[i], net.recall[i].weight)
    h = _blocks(net.before[i], h)
    below = []
    if i < len(net.down):
        below = _levels(net, i + 1, halve(h, net.down[i].weight), recalled)
        h = h + double(below[0], net.up[i].weight)
    return [_blocks(net.after[i], h), *below]


def _blocks(blocks: Any, h: Layer) -> Layer:
    for block in blocks:
        h = h + convolve(rectify(convolve(h, block.first.weight)), block.second.weight)
    return h


def _detail(x: Layer, flat_slope: float) -> Layer:
    """`flat.detail`, with equal colours."""
    unit = max(flat_slope, flat.ROUNDING)
    padded = graph.repeat_border(x, (0, 1), (0, 1))
    down = IDENTITY[..., None, None] * IDENTITY.new_tensor([[-1, 0], [1, 0]])
    differences = convolve(padded, torch.cat([down, -down, down.mT, -down.mT]), sides=[(0, 0), (0, 0)])
    sizes = rectify(differences)
    slopes = IDENTITY.repeat(1, 4) / unit
    # The largest of a, b and c is c + max(0, b − c + max(0, a − b)).
    a, b, c = slopes[:, None].expand(3, 3, -1)
    inner = rectify(mix(sizes, a - b))
    steepest = mix(sizes, c, slopes.new_full((3,), -flat.ROUNDING / unit)) + rectify(
        mix(sizes, b - c) + inner
    )
    side = 2 * flat.RADIUS + 1
    return graph.local_max(graph.local_max(graph.saturate(steepest), (side, 1)), (1, side))
