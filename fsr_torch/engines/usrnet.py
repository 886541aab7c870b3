"""USRNet in a graph's layers."""

from functools import partial
from typing import Any

import torch
from torch import nn

from fsr_torch.engines.graph import Layer, convolve, crop_like, double, halve, mix, rectify, rounded_up
from fsr_torch.engines.solves import Solves
from fsr_torch.freezing.operator import Convolution
from fsr_torch.models.data_steps import DataSteps
from fsr_torch.models.stages import unroll
from fsr_torch.models.usrnet import LEVELS


def usrnet_graph(network: Any, convolution: Convolution, steps: DataSteps, tolerance: float) -> Layer:
    solves = Solves(Layer("input"), convolution, steps, 0, tolerance)
    multiple = 1 if convolution.gives_multiples_of(2**LEVELS) else 2**LEVELS

    def denoise(level: float, x: Layer, memory: object) -> tuple[Layer, list[Layer]]:
        with_level = mix(rounded_up(x, multiple), torch.eye(4, 3), torch.tensor([0, 0, 0, level]))
        features = _with_those_below(network.p, 1, convolve(with_level, network.p.m_head.weight))
        denoised = convolve(features, network.p.m_tail.weight)
        return denoised if multiple == 1 else crop_like(denoised, x), []

    priors = [partial(denoise, level) for level in steps.conditions[0].tolist()]
    return unroll(solves(0, solves.enlarged(convolution.nearest())), priors, solves, ends_with_data=False)


def _with_those_below(net: Any, level: int, features: Layer) -> Layer:
    if level > LEVELS:
        return features + _layers(net.m_body, features)
    coarse = _with_those_below(net, level + 1, _layers(getattr(net, f"m_down{level}"), features))
    return features + _layers(getattr(net, f"m_up{level}"), coarse)


def _layers(layers: Any, h: Layer) -> Layer:
    for layer in layers:
        if isinstance(layer, nn.ConvTranspose2d):
            h = double(h, layer.weight)
        elif isinstance(layer, nn.Conv2d):
            h = halve(h, layer.weight)
        else:
            h = h + convolve(rectify(convolve(h, layer.res["0"].weight)), layer.res["2"].weight)
    return h
