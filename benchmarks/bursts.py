"""Bursts made with SciPy, so that they share nothing with our operators."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from fsr_torch.core.tables import Array

_WALKERS = 7
Motion = Callable[[int, Array], Array]
"""Takes a frame's index and its samples' places in the picture, (2, h, w). Returns where they really lie."""


def burst(
    x: Tensor,
    count: int,
    scale: int,
    sigma: float,
    noise: float,
    motion: Motion,
    margin: int,
    crossing: bool = False,
) -> tuple[Tensor, Tensor]:
    """(1, K, C, h, w) frames of x less a margin of that many small pixels, and the middle frame's truth."""
    random, picture = np.random.default_rng(0), x[0].double().numpy()
    size = [n // scale - 2 * margin for n in picture.shape[1:]]
    at = (np.mgrid[: size[0], : size[1]] + margin) * scale + (scale - 1) / 2
    frames, truth = [], picture
    for k in range(count):
        scene = _with_object(picture, k - count // 2) if crossing else picture
        truth = scene if k == count // 2 else truth
        there = at if k == count // 2 else motion(k, at)
        planes = [
            ndimage.map_coordinates(ndimage.gaussian_filter(plane, sigma), there, mode="reflect")
            for plane in scene
        ]
        frames.append(np.stack(planes) + noise * random.standard_normal((len(planes), *size)))
    y = torch.tensor(np.stack(frames))[None].mul(255).round().div(255).float()
    inside = [slice(margin * scale, (margin + n) * scale) for n in size]
    return y, torch.tensor(truth[:, *inside])[None].float()


def shifted(shifts: Array, scale: int) -> Motion:
    return lambda k, at: at + scale * shifts[k][:, None, None]


def random_shifts(count: int, most: float, seed: int = 0) -> Array:
    shifts = np.random.default_rng(seed).uniform(-most, most, (count, 2))
    shifts[count // 2] = 0
    return shifts


def turned(shifts: Array, scale: int, degrees: float) -> Motion:
    def motion(k: int, at: Array) -> Array:
        angle, middle = np.radians(degrees) * (2 * k / (len(shifts) - 1) - 1), at.mean((1, 2), keepdims=True)
        rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return shifted(shifts, scale)(k, np.tensordot(rotation, at - middle, 1) + middle)

    return motion


def with_parallax(shifts: Array, scale: int) -> Motion:
    """Near parts of the scene move twice as far as the rest."""

    def motion(k: int, at: Array) -> Array:
        depth = np.tanh(3 * np.sin(at[0] / 47) * np.cos(at[1] / 61 + 1))
        return at + scale * shifts[k][:, None, None] * (1 + depth / 3)

    return motion


def trembling(shifts: Array, scale: int) -> Motion:
    """Each few pixels also move by themselves, as leaves do."""

    def motion(k: int, at: Array) -> Array:
        gusts = ndimage.gaussian_filter(np.random.default_rng(k).standard_normal(at.shape), (0, 5, 5))
        return shifted(shifts, scale)(k, at) + 0.15 * scale * gusts / gusts.std()

    return motion


def layered(shifts: Array, scale: int) -> Motion:
    """Patches of a few pixels lie in front of the rest, and move half again as far, as twigs do."""

    def motion(k: int, at: Array) -> Array:
        field = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(at.shape[1:]), 1.5)
        near = ndimage.map_coordinates(field, np.indices(field.shape) + 1.5 * shifts[k][:, None, None]) > 0
        return at + scale * shifts[k][:, None, None] * (1 + near / 2)

    return motion


def _with_object(picture: Array, step: int) -> Array:
    """A patch of the picture's own corner, upside down and inverted, crosses it."""
    side, scene = min(picture.shape[1:]) // 4, picture.copy()
    top, left = (picture.shape[1] - side) // 2, (picture.shape[2] - side) // 2 + step * (side // 4 + 1)
    scene[:, top : top + side, left : left + side] = 1 - picture[:, side:0:-1, :side]
    return scene


def walkers(
    x: Tensor, count: int, scale: int, sigma: float, noise: float, size: float, seed: int = 0
) -> tuple[Tensor, Tensor]:
    """As `burst`, from a fixed camera. Upright figures cross the scene, each at its own pace, and sway.

    They are cut from the picture upside down. `size` is their height over its own.
    """
    random, picture = np.random.default_rng(seed), x[0].double().numpy()
    height, width = (n // scale * scale for n in picture.shape[1:])
    picture, (rows, columns) = picture[:, :height, :width], np.mgrid[:height, :width].astype(float)
    middles = random.uniform(0.15, 0.85, (_WALKERS, 2)) * (height, width)
    paces = scale * random.uniform((-0.5, -2.5), (0.5, 2.5), (_WALKERS, 2))
    scenes, half_width = [], size * height / 5
    for time in np.arange(count) - count // 2:
        scene = picture
        for (row, column), (down, across) in zip(middles, paces, strict=True):
            along = (rows - row - down * time) / (size * height / 2)  # from −1 at the head to 1 at the feet
            sway = 0.6 * scale * np.sin(0.7 * time) * along
            there = rows - down * time, columns - across * time - sway
            radius = np.hypot(along, (there[1] - column) / half_width)
            cover = np.clip((1 - radius) * half_width, 0, 1)
            figure = np.stack([ndimage.map_coordinates(p[::-1], there, mode="reflect") for p in picture])
            scene = cover * figure + (1 - cover) * scene
        scenes.append(scene)
    at = np.mgrid[: height // scale, : width // scale] * scale + (scale - 1) / 2
    frames = np.array(
        [[ndimage.map_coordinates(ndimage.gaussian_filter(p, sigma), at) for p in s] for s in scenes]
    )
    y = torch.tensor(frames + noise * random.standard_normal(frames.shape))[None]
    return y.mul(255).round().div(255).float(), torch.tensor(scenes[count // 2])[None].float()
