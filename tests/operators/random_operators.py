"""Random operators of every kind, and the dense solution of a problem with one."""

import torch
from hypothesis import strategies as st
from torch import nn

import fsr_torch as fsr
from tests import dense
from tests.operators.examples import Checkered, ExactMixing, Repeated, Unknown


def peaked(*shape):
    kernel = (dense.rand(*shape) - 0.3) / (shape[-1] * shape[-2])
    kernel[..., shape[-2] // 2, shape[-1] // 2] += 0.7
    return kernel


def convolution(inputs, outputs, stride):
    return nn.Conv2d(inputs, outputs, 3, stride, 1, padding_mode="circular", bias=False).double()


def periodic_factor(draw, shape, frames=True):
    batch, channels, height, width = shape
    scale = draw(st.sampled_from([s for s in (1, 2, 3) if height % s == width % s == 0]))
    samples, planes = draw(st.sampled_from([1, 1, batch])), draw(st.sampled_from([1, 1, channels]))
    kinds = ["blur", "blur", "resize", "mix", "mix", "singular", "convolution", *["frames"] * frames]
    if channels == 3 and height % 2 == width % 2 == 0:
        kinds += ["mosaic", "mosaic"]
    kind, outputs = draw(st.sampled_from(kinds)), draw(st.integers(1, channels + 1))
    if kind == "blur":
        return fsr.BlurDownsample(peaked(samples, planes, 3, 2), scale, offset=(0, scale - 1))
    if kind == "resize":
        return fsr.Resize(scale, draw(st.sampled_from(["bicubic", "box"])), "circular")
    if kind == "frames":  # sometimes two of them are the same
        shifts = dense.rand(samples, draw(st.sampled_from([2, 5])), 2) * draw(st.sampled_from([2, 2, 0]))
        return fsr.Frames(peaked(2, 3), scale, shifts)
    if kind == "mix":
        return fsr.MixChannels(
            torch.eye(outputs, channels) + (dense.rand(samples, outputs, channels) - 0.5) / 2
        )
    if kind == "singular":
        return fsr.MixChannels(torch.tensor([1.0, -0.5])[:, None] * dense.rand(channels).float().double())
    if kind == "mosaic":
        return fsr.Mosaic(draw(st.sampled_from(["RGGB", "GBRG", ["RB"]])))
    return fsr.Periodic(convolution(channels, outputs, scale), scale, channels)


def other_factor(draw, shape):
    """One with borders, or a user's."""
    kinds = [
        fsr.BlurDownsample(peaked(3, 2), 2, draw(st.sampled_from(["reflect", "zeros", "replicate"]))),
        fsr.BlurDownsample(peaked(2, 2), 1, "valid" if min(shape[2:]) > 1 else "zeros"),
        fsr.Resize(draw(st.sampled_from([1.5, 2]))),
        Checkered(),
        Repeated(draw(st.sampled_from(["channels", "rows"]))),
        Unknown(periodic_factor(draw, shape, frames=False)),
        *[ExactMixing()] * (shape[1] > 1),
        *[fsr.Mosaic("RGGB")] * (shape[1] == 3),
    ]
    return draw(st.sampled_from(kinds))


def chain(draw, shape, periodic, frames=True):
    """Up to three factors. Unless it is `periodic`, one is not."""
    op, count = None, draw(st.sampled_from([1, 1, 2, 2, 3]))
    odd = -1 if periodic else draw(st.integers(0, count - 1))
    for place in range(count):
        factor = other_factor(draw, shape) if place == odd else periodic_factor(draw, shape, frames)
        op = factor if op is None else factor @ op
        y = factor(dense.rand(*shape))
        frames = frames and y.ndim == 4
        shape = (shape[0], *y.shape[-3:])
    return op


@st.composite
def operators(draw, periodic):
    """An operator in float64, and the shape of x."""
    torch.manual_seed(draw(st.integers(0, 1 << 16)))
    shape = (
        2,
        draw(st.sampled_from([1, 2, 3, 3, 5])),
        *draw(st.sampled_from([(4, 6), (6, 6), (4, 4), (6, 2)])),
    )
    form = draw(st.sampled_from(["chain", "chain", "stack", "stack after", "sensors"]))
    if form == "chain":
        return chain(draw, shape, periodic), shape
    if form == "sensors":
        coarse = fsr.BlurDownsample(peaked(3, 3), 2, "circular" if periodic else "reflect")
        if draw(st.booleans()):
            coarse = fsr.MixChannels(torch.eye(shape[1] + 1, shape[1]) + dense.rand(1, shape[1]) / 3) @ coarse
        sharp = [fsr.MixChannels(dense.rand(n, shape[1])) for n in draw(st.sampled_from([[1], [2], [1, 5]]))]
        return fsr.Stack(*draw(st.permutations([coarse, *sharp]))), shape
    if form == "stack":
        return fsr.Stack(chain(draw, shape, True), chain(draw, shape, periodic)), shape
    first = periodic_factor(draw, shape, frames=False)
    between = first(dense.rand(*shape)).shape
    return fsr.Stack(chain(draw, between, periodic), chain(draw, between, True)) @ first, shape


def difference(axis):
    return fsr.BlurDownsample(torch.tensor([[1.0, -1.0]], dtype=torch.float64).movedim(1, axis), 1)


def whitening(channels):
    return fsr.MixChannels(2 * torch.eye(channels) + dense.rand(channels, channels) - 0.5)


PERIODIC_TRANSFORMS = {
    "none": lambda c: None,
    "gradient": lambda c: fsr.Gradient(),
    "filters": lambda c: fsr.FilterBank(dense.rand(3, 2, 2) - 0.5),
    "wavelet": lambda c: fsr.Wavelet("haar", 1),
    "mix": whitening,
    "gradient of a mix": lambda c: fsr.Gradient() @ whitening(c),
    "stack": lambda c: fsr.Stack(difference(0), difference(1)) @ whitening(c),
    "blur": lambda c: fsr.BlurDownsample(peaked(3, 3), 1),
    "convolution": lambda c: fsr.Periodic(convolution(c, 5 * c, 2), 2, c),
}
OTHER_TRANSFORMS = {
    "open gradient": lambda c: fsr.Gradient("replicate"),
    "open gradient of a mix": lambda c: whitening(c) @ fsr.Gradient("replicate"),
    "unknown": lambda c: Unknown(whitening(c)),
}


def is_determined(op, transform, shape):
    """Whether A and T together see all of x. The rest is held by ε alone."""
    with torch.no_grad():
        both = torch.cat([dense.whole_matrix(f or torch.clone, shape) for f in (op, transform)], 1)
    return bool((torch.linalg.matrix_rank(both, atol=2e-2) == both.shape[2]).all())


def expected(y, v, op, mu, transform, shape, confidence=None, epsilon=1e-8):
    """The documented minimiser. μ weighs the channels of the prior."""
    y, v = dense.each(torch.Tensor.double, y), dense.each(torch.Tensor.double, v)
    t = dense.whole_matrix(transform or torch.clone, shape)
    mu = torch.as_tensor(mu, dtype=torch.float64)
    mu = mu.view(*[1] * (4 - mu.ndim), *mu.shape)[:, :, 0, 0]
    weights = dense.flat(
        dense.each(
            lambda part: (mu * part.movedim((0, 1), (-2, -1)).abs().fill_(1)).movedim((-2, -1), (0, 1)), v
        )
    )
    mixes = hasattr(transform, "op") or isinstance(transform, (fsr.MixChannels, fsr.Periodic, Unknown))
    ridge = mu.detach().amax(1, keepdim=True) if mixes and mu.shape[1] > 1 else mu
    ridge = 0 * ridge.detach() if transform is None or isinstance(transform, fsr.Wavelet) else epsilon * ridge
    ridge = ridge[..., None, None].expand(shape).flatten(1)
    confidence = torch.ones_like(dense.flat(y)) if confidence is None else dense.flat(confidence).double()
    return dense.minimiser(
        dense.flat(y), dense.whole_matrix(op, shape), confidence, dense.flat(v), t, weights, ridge
    )
