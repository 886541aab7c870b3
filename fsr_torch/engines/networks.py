"""Which networks have a graph. The operator and the noise are fixed in it, and fold into its weights."""

import copy
from typing import Any

import torch

from fsr_torch.engines.graph import Layer, crop
from fsr_torch.engines.solves import PADDINGS
from fsr_torch.engines.unrolled import unrolled_graph
from fsr_torch.engines.usrnet import usrnet_graph
from fsr_torch.freezing.operator import Convolution
from fsr_torch.models.own_format import metadata
from fsr_torch.models.usrnet import ResUNet
from fsr_torch.operators.base import Degradation
from fsr_torch.support.tensors import Size


def has_graph(network: Any, op: Degradation) -> bool:
    convolution = Convolution(op)
    is_known = metadata(network) is not None or _is_usrnet(network)
    return is_known and convolution.padding in PADDINGS and len(convolution.stencil) == 1


@torch.no_grad()
def graph_of(network: Any, op: Degradation, noise: float, margins: Size, tolerance: float) -> Layer:
    """From y to x less its margins, for RGB pictures."""
    network = copy.deepcopy(network).double().requires_grad_(False)
    op = copy.deepcopy(op).double()
    convolution = Convolution(op)
    rule, build = (network.h, usrnet_graph) if _is_usrnet(network) else (network.penalties, unrolled_graph)
    x = build(network, convolution, rule(torch.zeros(1, 3, 1, 1, dtype=torch.float64), op, noise), tolerance)
    axes = zip(margins, convolution.placements, strict=True)
    return crop(x, *[(margin, at.extra - margin) for margin, at in axes])


def _is_usrnet(network: Any) -> bool:
    return isinstance(getattr(network, "p", None), ResUNet) and network.p.channels == 3
