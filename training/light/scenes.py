"""Random periodic scenes in two or three dimensions: beads, filaments, membranes, cells and tissue."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch.lightning.chance import happens, pick, uniform
from training.light.psfs import between

Shape = Sequence[int]


def random_scene(shape: Shape, is_dense: bool) -> Tensor:
    """Light from 0 up, at any scale."""
    kinds = [pick(_KINDS) for _ in range(pick((1, 1, 1, 2, 2, 3)))]
    kinds += [_tissue] * is_dense
    is_crisp = happens(0.55)
    scene = torch.zeros(*shape)
    for kind in kinds:
        part = kind(shape)
        if not is_crisp and happens(0.85):
            part = _smoothed(part, between(0.4, 1.6)).clamp_min(0)
        scene += part / part.max().clamp_min(1e-9) * between(0.1, 1)
    if happens(0.12):  # most of a stack may be empty
        scene *= (_field(shape, 8) * 3 - 1).sigmoid().round()
    return scene


def glow(shape: Shape) -> Tensor:
    """A smooth background of about 1."""
    return (happens(0.4) * uniform(0, 0.5) * _field(shape, between(5, 20))).exp()


def _frequencies(shape: Shape, stretch: float) -> Tensor:
    """The squared frequency at each place of a real FFT."""
    lines = [torch.fft.fftfreq(n) for n in shape[:-1]] + [torch.fft.rfftfreq(shape[-1])]
    lines[0] = lines[0] * (stretch if len(shape) == 3 else 1)
    return torch.stack(torch.meshgrid(lines, indexing="ij")).square().sum(0)


def _smoothed(x: Tensor, sigma: float) -> Tensor:
    for dim, n in enumerate(x.shape):
        distances = (torch.arange(n)[:, None] - torch.arange(n) + n // 2) % n - n // 2
        weights = (-(distances / sigma).square() / 2).clamp_min(-30).softmax(1)
        x = (x.movedim(dim, -1) @ weights).movedim(-1, dim)
    return x


def _field(shape: Shape, width: float, roughness: float = 0) -> Tensor:
    """Gaussian noise of variance 1. Its spectrum is a bell, or falls with a power if it is rough."""
    square = _frequencies(shape, pick((1, between(0.4, 1)))) * (2 * math.pi * width) ** 2
    square = square - square.flatten()[1:].min()
    gains = (1 + square.clamp_min(0)) ** (-1 / roughness) if roughness else (-square.clamp(0, 60) / 2).exp()
    field = torch.fft.irfftn(torch.fft.rfftn(torch.randn(*shape)) * gains, shape)
    return (field - field.mean()) / field.std()


def _brightness(count: int) -> Tensor:
    return pick((1.0, 2.0, 3.0, 10.0, 100.0, between(3, 1000))) ** -torch.rand(count)


def _marked(shape: Shape, places: Tensor, values: Tensor, is_thin: bool) -> Tensor:
    """Those values at those places, (N, axis): each in its nearest pixel, or shared among the nearest."""
    scene, size = torch.zeros(*shape), torch.tensor(shape)
    if is_thin:
        return scene.index_put_(tuple((places.round().long() % size).T), values)
    for corner in torch.cartesian_prod(*[torch.arange(2)] * len(shape)):
        at = places.floor() + corner
        shares = (1 - (at - places).abs()).prod(1)
        scene.index_put_(tuple((at.long() % size).T), values * shares, accumulate=True)
    return scene


def _points(shape: Shape) -> Tensor:
    count = math.ceil(math.prod(shape) * between(1e-4, 1e-2))
    places = torch.rand(count, len(shape)) * torch.tensor(shape)
    return _marked(shape, places, _brightness(count), happens(0.75))


def _filaments(shape: Shape) -> Tensor:
    count, length = math.ceil(between(1, 16)), pick((30, 80, 160))
    axes = len(shape)
    heading = torch.randn(count, 1, axes)
    if happens(0.2):  # along the grid
        heading = torch.eye(axes)[torch.randint(axes, (count, 1))]
    else:
        bends = pick((0, between(0.02, 0.3), between(0.02, 0.3))) * torch.randn(count, length, axes)
        heading = heading + bends.cumsum(1)
        heading[..., 0] *= pick((1, 1, 0.3, 0.01)) if axes == 3 else 1
    steps = (heading / heading.norm(dim=2, keepdim=True)).expand(count, length, axes) * pick((0.5, 0.5, 1))
    places = torch.rand(count, 1, axes) * torch.tensor(shape) + steps.cumsum(1)
    values = _brightness(count)[:, None] * (happens(0.25) * uniform() * torch.randn(count, length)).exp()
    return _marked(shape, places.flatten(0, 1), values.flatten(), happens(0.6))


def _bodies(shape: Shape) -> Tensor:
    """Ellipsoids or boxes, which are solid, hollow or soft."""
    scene, size = torch.zeros(*shape), between(1.2, 12)
    count = math.ceil(min(between(0.02, 0.6) * math.prod(shape) / (2 * size) ** len(shape), 14))
    form = pick(("solid", "solid", "hollow", "hollow", "soft"))
    is_box, is_round, wall, adds = happens(0.15), happens(0.5), between(0.5, 1.2), happens(0.6)
    flatter = pick((1, between(0.4, 1))) if len(shape) == 3 else 1
    sharp_wall, inside = happens(0.6), happens(0.25) * uniform(0, 0.5)
    for value in _brightness(count) ** 0.5:
        radius, distance = size * between(0.6, 1.5), torch.zeros(())
        for dim, n in enumerate(shape):
            own = radius * (1 if is_round else between(0.6, 1.6)) * (flatter if dim == 0 else 1)
            centre = round(uniform(0, n)) + happens(0.5) * uniform()
            line = ((torch.arange(n) - centre + n / 2) % n - n / 2).div(own).square()
            distance = distance[..., None].maximum(line) if is_box else distance[..., None] + line
        depth = (1 - distance.sqrt()) * radius
        if form == "hollow":
            rim = (
                (depth.abs() < wall).float()
                if sharp_wall
                else (-(depth / wall).square()).clamp_min(-30).exp()
            )
            body = rim.maximum(inside * (depth > 0))
        else:
            body = (depth > 0).float() if form == "solid" else (-2 * distance).clamp_min(-30).exp()
        scene = scene + value * body if adds else scene.maximum(value * body)
    return scene * _texture(shape) if happens(0.3) else scene


def _texture(shape: Shape) -> Tensor:
    return (between(0.1, 0.7) * _field(shape, between(0.6, 3))).exp()


def _membranes(shape: Shape) -> Tensor:
    is_inside = _field(shape, between(3, 10)) > uniform(0, 1)
    edges = torch.stack([is_inside & ~is_inside.roll(1, dim) for dim in range(len(shape))])
    edges |= torch.stack([is_inside & ~is_inside.roll(-1, dim) for dim in range(len(shape))])
    return edges.any(0) * (_texture(shape) if happens(0.5) else 1.0)


def _tissue(shape: Shape) -> Tensor:
    """Dense: a smooth or rough field, or regions with a level each, as in CT and MRI."""
    field = _field(shape, between(1, 7), pick((0, 0, uniform(0.5, 1.3))))
    form = pick(("plain", "peaks", "clouds", "two levels", "regions", "regions"))
    if form == "plain":
        return field - field.min()
    if form == "peaks":
        return (field * uniform(0.3, 1.3)).exp()
    if form == "clouds":
        return (field - uniform(-0.5, 1.5)).clamp_min(0) ** pick((1, 2))
    if form == "two levels":
        return (field > uniform(-1, 1.5)).float()
    labels = (field > uniform(-1, 1)) + 2 * (_field(shape, between(2, 8)) > uniform(-1, 1))
    return torch.rand(4)[labels] * (_texture(shape) ** uniform(0, 0.5) if happens(0.5) else 1)


_KINDS = (*[_points] * 3, *[_filaments] * 4, *[_bodies] * 3, _membranes, *[_tissue] * 2)
