"""Simulated microscope stacks. They share no code with the scenes and PSFs that train the light network."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, ndimage, signal, spatial, special
from skimage import draw

Array = Any
_WAVELENGTH, _INDEX = 0.52, 1.51
"""Of the emitted light in µm, and the immersion oil's refractive index."""


class Stack(NamedTuple):
    truth: Array
    """In the camera's units, with its offset."""
    y: Array
    psf: Array
    offset: float


def born_wolf(aperture: float, voxel: tuple[float, float], taps: tuple[int, int]) -> Array:
    """The scalar PSF of a lens. The voxel, in µm, and the taps are along z and within the plane."""
    z = (np.arange(taps[0]) - taps[0] // 2) * voxel[0]
    line = (np.arange(taps[1]) - taps[1] // 2) * voxel[1]
    rho = (np.arange(200) + 0.5) / 200
    k = 2 * np.pi / _WAVELENGTH
    rings = special.j0(k * aperture * np.hypot(line[:, None], line)[..., None] * rho) * rho
    phases = np.exp(1j * k * z[:, None] * np.sqrt(_INDEX**2 - (aperture * rho) ** 2))
    return np.abs(np.einsum("zr,yxr->zyx", phases, rings)) ** 2


def widefield() -> Array:
    return born_wolf(1.3, (0.2, 0.08), (21, 21))


def confocal() -> Array:
    lens = born_wolf(1.3, (0.15, 0.06), (15, 15))
    return lens * ndimage.uniform_filter(lens, (1, 7, 7), mode="constant")


def light_sheet() -> Array:
    sheet = np.exp(-((np.arange(-8, 9) * 0.3 / 0.7) ** 2) / 2)
    return born_wolf(0.8, (0.3, 0.12), (17, 13)) * sheet[:, None, None]


def _curves(shape: Array, random: Any, count: int) -> Array:
    """Splines, one voxel thin."""
    scene = np.zeros(shape)
    for _ in range(count):
        knots = random.uniform(0, shape) + (random.normal(0, 9, 3) + random.normal(0, 5, (6, 3))).cumsum(0)
        points = interpolate.CubicSpline(range(6), knots)(np.linspace(0, 5, 600)).round().astype(int)
        scene[*points[((points >= 0) & (points < shape)).all(1)].T] = random.uniform(0.3, 1)
    return scene


def thin_filaments(shape: Array, random: Any) -> Array:
    return _curves(shape, random, int(shape.prod() ** (2 / 3) / 150))


def tubules(shape: Array, random: Any) -> Array:
    return ndimage.gaussian_filter(thin_filaments(shape, random), 0.8)


def mitochondria(shape: Array, random: Any) -> Array:
    distances = ndimage.distance_transform_edt(thin_filaments(shape, random) < 0.6, (1.5, 1, 1))
    return special.expit(3 * (2.2 - distances))


def beads(shape: Array, random: Any) -> Array:
    """Of one voxel each."""
    return (random.random(shape) < 3e-4) * random.lognormal(0, 0.5, shape)


def vesicles(shape: Array, random: Any) -> Array:
    return ndimage.gaussian_filter(beads(shape, random) + beads(shape, random), (0.7, 1.1, 1.1))


def nuclei(shape: Array, random: Any) -> Array:
    scene = np.zeros(shape + 40)
    for _ in range(shape.prod() // 25_000):
        body = draw.ellipsoid(*random.uniform((4, 7, 7), (8, 15, 15)))
        corner = random.integers(0, shape + 40 - body.shape)
        scene[*map(slice, corner, corner + body.shape)][body] = random.uniform(0.4, 1)
    chromatin = ndimage.gaussian_filter(random.normal(size=shape), 1.5)
    return scene[20:-20, 20:-20, 20:-20] * (1 + 0.25 * chromatin / chromatin.std()).clip(0)


def thin_membranes(shape: Array, random: Any) -> Array:
    """The walls between packed cells, one voxel thin."""
    seeds = spatial.KDTree(random.uniform(0, shape, (shape.prod() // 15_000, 3)))
    cells = seeds.query(np.indices(shape).reshape(3, -1).T)[1].reshape(shape)
    return (ndimage.grey_dilation(cells, footprint=ndimage.generate_binary_structure(3, 1)) > cells) * 1.0


class Specimen(NamedTuple):
    scene: Callable[[Array, Any], Array]
    psf: Callable[[], Array]
    planes: int
    photons: float
    """In the brightest voxel of the blurred scene."""
    background: float
    """As a share of that."""
    camera: tuple[float, float, float] = (1, 0, 0)
    """Its gain, its offset, and its read noise in photons."""

    def __str__(self) -> str:
        return f"{self.scene.__name__}, {self.psf.__name__}".replace("_", " ")

    def stack(self, side: int = 96, seed: int = 0) -> Stack:
        """A crop, so that light comes in from beyond every border."""
        random, psf = np.random.default_rng(seed), self.psf()
        psf = psf / psf.sum()
        scene = self.scene(np.add((self.planes, side, side), psf.shape) - 1, random)
        blurred = signal.fftconvolve(scene, psf, "valid").clip(0)
        inner = tuple(slice(k // 2, -(k // 2)) for k in psf.shape)
        truth, mean = (self.photons * (v / blurred.max() + self.background) for v in (scene[inner], blurred))
        gain, offset, read_noise = self.camera
        counts = gain * (random.poisson(mean) + random.normal(0, read_noise, mean.shape)) + offset
        truth, y, psf = (v.astype(np.float32) for v in (gain * truth + offset, counts.round().clip(0), psf))
        return Stack(truth, y, psf, offset)


_SCMOS, _EMCCD = (2.1, 100, 1.6), (12, 500, 0.2)
SPECIMENS = (
    Specimen(tubules, widefield, 32, 2000, 0.05, _SCMOS),
    Specimen(thin_filaments, widefield, 24, 20_000, 0),
    Specimen(beads, widefield, 40, 500, 0.01, _SCMOS),
    Specimen(nuclei, widefield, 8, 5000, 0.1, _SCMOS),
    Specimen(mitochondria, widefield, 16, 50, 0.1, _EMCCD),
    Specimen(thin_membranes, widefield, 32, 1000, 0.02),
    Specimen(tubules, confocal, 16, 20, 0.01),
    Specimen(thin_filaments, confocal, 32, 200, 0),
    Specimen(beads, confocal, 8, 20_000, 0.001),
    Specimen(nuclei, confocal, 64, 100, 0.02),
    Specimen(vesicles, confocal, 24, 1000, 0.2, _EMCCD),
    Specimen(mitochondria, confocal, 32, 10_000, 0.01, _SCMOS),
    Specimen(thin_membranes, light_sheet, 128, 300, 0.05, _SCMOS),
    Specimen(beads, light_sheet, 48, 50, 0),
    Specimen(vesicles, light_sheet, 12, 5000, 0.02, _SCMOS),
    Specimen(nuclei, light_sheet, 96, 20, 0.1, _SCMOS),
)
