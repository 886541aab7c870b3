"""Our own networks in a graph's layers. The operator and the noise are fixed, and fold into weights."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from fsr_torch.engines import graph
from fsr_torch.engines.graph import Layer, convolve, crop, enlarge, mix, rectify
from fsr_torch.engines.solves import PADDINGS, Solves
from fsr_torch.freezing.operator import Convolution
from fsr_torch.models import flat
from fsr_torch.models.networks import PriorNet, UnrolledADMM
from fsr_torch.models.own_format import metadata
from fsr_torch.models.unet import GAIN, MEAN, MOVED, UNet
from fsr_torch.operators.base import Degradation
from fsr_torch.support.tensors import Size

_IDENTITY = torch.eye(3, dtype=torch.float64)


def has_graph(network: nn.Module, op: Degradation) -> bool:
    convolution = Convolution(op)
    is_ours = isinstance(network, (PriorNet, UnrolledADMM)) and metadata(network) is not None
    return is_ours and convolution.padding in PADDINGS and len(convolution.stencil) == 1


@torch.no_grad()
def graph_of(network: Any, op: Degradation, noise: float, margins: Size, tolerance: float) -> Layer:
    """From y to x less its margins, for RGB pictures. All pictures between are less the U-Nets' mean."""
    network, op = copy.deepcopy(network).double().requires_grad_(False), copy.deepcopy(op).double()
    convolution = Convolution(op)
    steps = network.penalties(torch.zeros(1, 3, 1, 1, dtype=torch.float64), op, noise)
    first_mu, *mus = steps.mu.flatten(1)
    priors = [network.prior] if isinstance(network, PriorNet) else network.priors
    has_dual = getattr(network, "dual", False)

    solves = Solves(Layer("input"), convolution, steps.basis, MEAN, tolerance)
    x = solves.interpolation()
    x = x + solves.step(x, first_mu)
    share = _detail(x, network.flat_slope.item()) if getattr(network, "flat_slope", 0) > 0 else None
    memory = None
    for prior, mu in zip(priors, mus, strict=True):
        # The dual is what the last solve added. The prior sees x plus that, and corrects x.
        multiple = 2 ** len(prior.widths)
        fits = all(at.scale % multiple == at.extra % multiple == 0 for at in convolution.placements)
        correction, features = _unet(prior, x, steps.conditions, memory, has_dual, 1 if fits else multiple)
        x = x + (correction if share is None else correction * share)
        memory = _Memory(solves.step(x, mu), features)
        x = x + memory.moved
    rows, columns = (
        (margin, at.extra - margin) for margin, at in zip(margins, convolution.placements, strict=True)
    )
    return mix(crop(x, rows, columns), _IDENTITY, _IDENTITY.new_full((3,), MEAN))


class _Memory(NamedTuple):
    moved: Layer
    features: list[Layer]


def _unet(
    net: UNet, x: Layer, conditions: Tensor, memory: _Memory | None, has_dual: bool, multiple: int
) -> tuple[Layer, list[Layer]]:
    """`UNet.forward`'s correction of x plus the dual, and its features."""
    shift, gain = net.film(conditions)[0].chunk(2)
    head = graph.as_strided(net.head.weight * (1 + gain).view(-1, 1, 1, 1), 2)
    of_x = GAIN * head[:, :3]

    def read(picture: Layer, weight: Tensor, bias: Tensor | None) -> Layer:
        return convolve(_rounded_up(picture, multiple), weight, bias, (2, 2), [(2, 2), (2, 2)])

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
        below = _levels(net, i + 1, convolve(h, net.down[i].weight, None, (2, 2), [(0, 0), (0, 0)]), recalled)
        h = h + enlarge(below[0], net.up[i].weight.flatten(1).T[..., None, None], (2, 2))
    return [_blocks(net.after[i], h), *below]


def _blocks(blocks: Any, h: Layer) -> Layer:
    for block in blocks:
        h = h + convolve(rectify(convolve(h, block.first.weight)), block.second.weight)
    return h


def _rounded_up(x: Layer, multiple: int) -> Layer:
    """Its last row and column repeated. No size is computed: a stride drops what is left over."""
    if multiple == 1:
        return x
    padded = graph.repeat_border(x, (0, multiple - 1), (0, multiple - 1))
    phases = torch.eye(3 * multiple**2, dtype=torch.float64)[..., None, None]
    cells = convolve(padded, graph.as_strided(phases, multiple), None, (multiple, multiple), [(0, 0), (0, 0)])
    return enlarge(cells, phases, (multiple, multiple))


def _detail(x: Layer, flat_slope: float) -> Layer:
    """`flat.detail`, with equal colours."""
    unit = max(flat_slope, flat.ROUNDING)
    padded = graph.repeat_border(x, (0, 1), (0, 1))
    down = _IDENTITY[..., None, None] * _IDENTITY.new_tensor([[-1, 0], [1, 0]])
    differences = convolve(padded, torch.cat([down, -down, down.mT, -down.mT]), sides=[(0, 0), (0, 0)])
    sizes = rectify(differences)
    slopes = _IDENTITY.repeat(1, 4) / unit
    # The largest of a, b and c is c + max(0, b − c + max(0, a − b)).
    a, b, c = slopes[:, None].expand(3, 3, -1)
    inner = rectify(mix(sizes, a - b))
    steepest = mix(sizes, c, slopes.new_full((3,), -flat.ROUNDING / unit)) + rectify(
        mix(sizes, b - c) + inner
    )
    side = 2 * flat.RADIUS + 1
    return graph.local_max(graph.local_max(graph.saturate(steepest), (side, 1)), (1, side))
