"""Random problems for the property tests."""

from dataclasses import dataclass

import torch
from hypothesis import strategies as st

import fsr_torch as fsr
from tests import dense


@dataclass
class Blur:
    kernel: torch.Tensor
    shape: tuple
    scale: tuple
    padding: str
    offset: tuple

    def op(self, dtype=torch.float64):
        return fsr.BlurDownsample(self.kernel.to(dtype), self.scale, self.padding, self.offset)

    def matrix(self):
        return dense.blur_matrix(self.kernel, self.shape[2:], self.scale, self.padding, self.offset)


@st.composite
def blurs(draw, padding="circular", divisible=True, axes=(2, 3), separable=(False, True), peaked=False):
    """`peaked` kernels have one dominant tap, so that A Aᵀ is well conditioned."""
    torch.manual_seed(draw(st.integers(0, 1 << 16)))
    axes, separable = draw(st.sampled_from(axes)), draw(st.sampled_from(separable))

    def per_axis(least, most):
        return [draw(st.integers(least, most[axes - 2])) for _ in range(axes)]

    scale, low, taps = per_axis(1, (4, 2)), per_axis(1, (5, 3)), per_axis(1, (8, 3))
    offset = [draw(st.integers(0, s - 1)) for s in scale]
    size = [
        m * s + (0 if divisible else draw(st.integers(0, s - 1))) for m, s in zip(low, scale, strict=True)
    ]
    if padding == "valid":
        size = [n + k - 1 for n, k in zip(size, taps, strict=True)]
    planes = [draw(st.integers(1, 2)), draw(st.integers(1, 3))]
    lead = [draw(st.sampled_from([1, n])) for n in planes]

    def factor(shape):
        values = dense.rand(*lead, *shape) - 0.2
        values = values / values.abs().flatten(2).sum(2).view(*lead, *[1] * axes)
        if peaked:
            values = values / 4
            values[(..., *(k // 2 for k in shape))] += 1
        return values

    kernel = factor(taps)
    if separable:
        kernel = 1
        for i, k in enumerate(taps):
            kernel = kernel * factor([k if j == i else 1 for j in range(axes)])
    if lead == [1, 1] and draw(st.booleans()):
        kernel = kernel[0, 0]
    return Blur(kernel, (*planes, *size), tuple(scale), padding, tuple(offset))
