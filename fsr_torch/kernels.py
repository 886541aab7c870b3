"""Blur kernels. Each sums to 1 and has its centre of mass in the middle of its array.

Sizes and standard deviations are in pixels, rows first. Angles are in degrees, anticlockwise from the
horizontal as the picture is shown.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from fsr_torch.support.checks import per_axis, real, whole
from fsr_torch.support.limits import check_kernel_size

__all__ = ["anisotropic", "box", "gaussian", "motion", "random_gaussian", "random_motion"]

_Device = torch.device | str | None
_HOST: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}
"""Kernels are tiny, so they are drawn there, whatever the default device."""


def gaussian(
    size: int | Sequence[int],
    sigma: float | Sequence[float],
    *,
    dtype: torch.dtype | None = None,
    device: _Device = None,
) -> Tensor:
    """A Gaussian with standard deviation `sigma`. Three sizes or deviations give a volume's kernel.

    Example:
        >>> fsr.kernels.gaussian((1, 3), 0.85)
        tensor([[0.2501, 0.4997, 0.2501]])
    """
    shape = _shape(size, len(sigma) if isinstance(sigma, Sequence) else 2)
    sigmas = [real("sigma", value, above=0) for value in per_axis("sigma", sigma, len(shape))]
    distance = torch.stack([t / s for t, s in zip(_coordinates(shape), sigmas, strict=True)])
    return _finish(_bell(distance), dtype, device)


def anisotropic(
    size: int | Sequence[int],
    sigma: Sequence[float],
    angle: float,
    *,
    dtype: torch.dtype | None = None,
    device: _Device = None,
) -> Tensor:
    """A Gaussian with the standard deviations `sigma` along and across the direction `angle`."""
    along, across = (real("sigma", value, above=0) for value in per_axis("sigma", sigma, 2))
    down, right = _coordinates(_plane(size))
    cos, sin = _direction(angle)
    distance = torch.stack([(right * cos - down * sin) / along, (right * sin + down * cos) / across])
    return _finish(_bell(distance), dtype, device)


def box(size: int | Sequence[int], *, dtype: torch.dtype | None = None, device: _Device = None) -> Tensor:
    """The mean over a window."""
    return _finish(torch.ones(_shape(size, 2), **_HOST), dtype, device)


def motion(
    size: int | Sequence[int],
    length: float,
    angle: float = 0.0,
    *,
    dtype: torch.dtype | None = None,
    device: _Device = None,
) -> Tensor:
    """A steady movement over `length` pixels.

    Example:
        >>> fsr.kernels.motion((1, 5), length=3)
        tensor([[0.0000, 0.3333, 0.3333, 0.3333, 0.0000]])
    """
    shape = _plane(size)
    length = real("length", length, least=1)
    cos, sin = _direction(angle)
    steps = torch.linspace(-0.5, 0.5, math.ceil(length), **_HOST) * (length - 1)
    path = torch.stack([-sin * steps, cos * steps], 1)
    needed = [math.ceil(2 * reach + 1 - 1e-9) for reach in path.abs().amax(0).tolist()]
    if any(n < least for n, least in zip(shape, needed, strict=True)):
        raise ValueError(
            f"a motion of length {length:g} needs a size of at least {tuple(needed)}, got {size}"
        )
    return _finish(_draw(path, shape), dtype, device)


def random_gaussian(
    size: int | Sequence[int],
    sigma: Sequence[float] = (0.6, 3.0),
    *,
    isotropic: bool = False,
    generator: torch.Generator | None = None,
    dtype: torch.dtype | None = None,
    device: _Device = None,
) -> Tensor:
    """A Gaussian with a uniform angle, and standard deviations uniform between the two ends of `sigma`."""
    low, high = (real("sigma", value, above=0) for value in per_axis("sigma", sigma, 2))
    first, second, turn = _random(torch.rand, (3,), generator).tolist()
    sigmas = [low + (high - low) * t for t in (first, first if isotropic else second)]
    return anisotropic(size, sigmas, 180 * turn, dtype=dtype, device=device)


def random_motion(
    size: int | Sequence[int],
    *,
    generator: torch.Generator | None = None,
    dtype: torch.dtype | None = None,
    device: _Device = None,
) -> Tensor:
    """Camera shake: a path whose velocity drifts at random, reaching 40% to 100% of the way to the edge."""
    shape = _plane(size)
    pushes = _random(torch.randn, (32, 2), generator)
    pushes[0] *= 2  # the camera is already moving
    velocity = torch.nn.functional.interpolate(pushes.cumsum(0).T[None], 16 * max(shape), mode="linear")
    path = velocity[0].T.cumsum(0)
    path = path - path.mean(0)
    reach = 0.4 + 0.6 * _random(torch.rand, (), generator)
    path = path / path.abs().max() * reach * (torch.tensor(shape, **_HOST) - 1) / 2
    return _finish(_draw(path, shape), dtype, device)


def _random(draw: Callable[..., Tensor], shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    if generator is None or generator.device.type == "cpu":
        return draw(shape, generator=generator, **_HOST)
    return draw(shape, generator=generator, dtype=torch.float32, device=generator.device).cpu().double()


def _shape(size: int | Sequence[int], axes: int) -> tuple[int, ...]:
    axes = len(size) if isinstance(size, Sequence) else axes
    if axes not in (2, 3):
        raise ValueError(f"a kernel has two axes, or three for volumes; got values for {axes}")
    shape = tuple(whole("size", n) for n in per_axis("size", size, axes))
    check_kernel_size(shape)
    return shape


def _plane(size: int | Sequence[int]) -> tuple[int, ...]:
    return _shape(per_axis("size", size, 2), 2)


def _direction(angle: float) -> tuple[float, float]:
    radians = math.radians(real("angle", angle))
    return math.cos(radians), math.sin(radians)


def _offsets(n: int) -> Tensor:
    return torch.arange(n, **_HOST) - (n - 1) / 2


def _coordinates(shape: Sequence[int]) -> tuple[Tensor, ...]:
    return torch.meshgrid([_offsets(n) for n in shape], indexing="ij")


def _bell(distance: Tensor) -> Tensor:
    exponent = distance.square().sum(0) / 2
    return (exponent.min() - exponent).exp()  # a narrow bell between samples must not vanish


def _draw(path: Tensor, shape: Sequence[int]) -> Tensor:
    """Spread each point over its four neighbours, which keeps the centre of mass."""
    rows, cols = ((1 - (path[:, i, None] - _offsets(n)).abs()).clamp_min(0) for i, n in enumerate(shape))
    return rows.T @ cols


def _finish(kernel: Tensor, dtype: torch.dtype | None, device: _Device) -> Tensor:
    dtype = dtype or torch.get_default_dtype()
    if not dtype.is_floating_point:
        raise TypeError(f"dtype must be a floating-point type such as torch.float32, got {dtype}")
    kernel = (kernel / kernel.sum()).to(dtype)
    # A Gaussian's far tails are subnormal, and would make every product with them many times slower.
    kernel = kernel.masked_fill(kernel < torch.finfo(torch.float64).eps ** 1.5, 0)
    return kernel.to(device or torch.empty(0).device)
