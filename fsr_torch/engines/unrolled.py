"""`PriorNet` and `UnrolledADMM` in a graph's layers."""

from functools import partial
from typing import Any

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
from fsr_torch.models.stages import Memory, unroll
from fsr_torch.models.unet import GAIN, MEAN, MOVED, UNet


def unrolled_graph(network: Any, convolution: Convolution, steps: DataSteps, tolerance: float) -> Layer:
    """All pictures between y and the result are less the U-Nets' mean."""
    solves = Solves(Layer("input"), convolution, steps, MEAN, tolerance)
    x = solves(0, solves.enlarged(convolution.interpolation()))
    share = _detail(x, network.flat_slope.item()) if getattr(network, "flat_slope", 0) > 0 else None

    def prior(net: UNet, v: Layer, memory: Memory[Layer] | None) -> tuple[Layer, list[Layer]]:
        multiple = 2 ** len(net.widths)
        multiple = 1 if convolution.gives_multiples_of(multiple) else multiple
        correction, features = _unet(net, v, steps.conditions, memory if net.recalls else None, multiple)
        return v + (correction if share is None else correction * share), features

    nets: Any = [network.prior] if isinstance(network, PriorNet) else network.priors
    x = unroll(x, [partial(prior, net) for net in nets], solves, dual=getattr(network, "dual", False))
    return mix(x, IDENTITY, IDENTITY.new_full((3,), MEAN))


def _unet(
    net: UNet, x: Layer, conditions: Tensor, memory: Memory[Layer] | None, multiple: int
) -> tuple[Layer, list[Layer]]:
    """`UNet.forward`'s correction of x, and its features."""
    shift, gain = net.film(conditions)[0].chunk(2)
    # The unshuffling and the convolution after it are one strided convolution.
    head = F.pixel_shuffle(net.head.weight * (1 + gain).view(-1, 1, 1, 1), 2)

    def read(picture: Layer, weight: Tensor, bias: Tensor | None) -> Layer:
        return convolve(rounded_up(picture, multiple), weight, bias, (2, 2), [(2, 2), (2, 2)])

    h = read(x, GAIN * head[:, :3], shift)
    if memory is not None:
        h = h + read(memory.moved, MOVED * head[:, 3:], None)
    features = _levels(net, 0, h, [] if memory is None else memory.features)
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
