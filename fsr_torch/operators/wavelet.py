"""Orthogonal and undecimated wavelets: the transform of the paper's Algorithm 5."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from fsr_torch.operators.custom import Custom
from fsr_torch.operators.transform import Transform
from fsr_torch.support.checks import check_images, whole
from fsr_torch.support.complex import by_parts
from fsr_torch.support.optional import needed_for
from fsr_torch.support.tensors import Size, with_axes, working, wrap


class Wavelet(Transform):
    """A periodic 2-D wavelet transform with TᵀT = I, for pictures of any size.

    Orthogonal coefficients have x's shape, with the approximation at the top left. An axis of odd length
    passes its last sample on to the approximation as it is. Undecimated coefficients are
    (B, C, 3·levels + 1, H, W): three details for each level, finest first, and then the approximation.

    Args:
        wavelet: An orthogonal wavelet's name in PyWavelets, such as "haar", "db4" or "sym8".
        levels: How many times the approximation is split.
        undecimated: Keep every shift, which avoids blocky results.

    Example:
        >>> transform, x = fsr.Wavelet("db2", levels=3), torch.rand(1, 3, 37, 50)
        >>> torch.allclose(transform.adjoint(transform(x)), x, atol=1e-5)
        True
    """

    _is_known = False

    def __init__(self, wavelet: str = "haar", levels: int = 4, undecimated: bool = False) -> None:
        super().__init__()
        self.wavelet = wavelet
        self.levels = whole("levels", levels)
        self.undecimated = undecimated
        self._taps = _orthogonal_filters(wavelet)  # numbers, which no cast of the module can round

    def forward(self, x: Tensor) -> Tensor:
        if isinstance(x, Tensor) and x.is_complex():
            return by_parts(self.forward, x)
        _check_plane("x", x)
        planes = working(x).reshape(-1, 1, *x.shape[2:])
        v = (_analyse_all_shifts if self.undecimated else _analyse)(
            planes, self._filters(planes), self.levels
        )
        return (v if self.undecimated else v[:, 0]).unflatten(0, x.shape[:2]).to(x.dtype)

    def _adjoint(self, v: Tensor) -> Tensor:
        if v.is_complex():
            return by_parts(self._adjoint, v)
        bands = working(v).reshape(v.shape[0] * v.shape[1], -1, *v.shape[-2:])
        x = (_synthesise_all_shifts if self.undecimated else _synthesise)(
            bands, self._filters(bands), self.levels
        )
        return x.reshape(*v.shape[:2], *v.shape[-2:]).to(v.dtype)

    def extra_repr(self) -> str:
        return f"{self.wavelet!r}, levels={self.levels}, undecimated={self.undecimated}"

    def _bands(self, axes: int) -> int:
        return 3 * self.levels + 1

    def _axes(self, v: Tensor) -> int:
        return 2

    def _check(self, name: str, y: Tensor) -> None:
        if self.undecimated:
            super()._check(name, y)
        else:
            _check_plane(name, y)

    def _image_shape(self, x: Tensor) -> Size:
        return super()._image_shape(x) if self.undecimated else tuple(x.shape)

    def _packed(self, y: Tensor) -> Tensor:
        return with_axes(y, 4)

    def _linear(self, x: Tensor) -> Custom:
        return Custom(self, x, inverts=False)

    def _details(self, v: Tensor, wraps: bool) -> Tensor:
        """1 for the coefficients that a sparsity prior should shrink, and 0 for the approximation."""
        has_borders = not self.undecimated or (not wraps and len(self._taps[0]) == 2)
        mask = v.new_ones(v.shape[2:] if has_borders else (v.shape[2], 1, 1))
        if not self.undecimated:
            height, width = (-(-n >> self.levels) for n in v.shape[2:])
            mask[:height, :width] = 0
            return mask
        mask[-1] = 0
        if has_borders:
            # Haar's level l reads the next 2ˡ − 1 samples. Those that join opposite borders go free.
            for level, bands in enumerate(mask[:-1].split(3), 1):
                bands[:, 1 - 2**level :] = bands[:, :, 1 - 2**level :] = 0
        return mask

    def _filters(self, x: Tensor) -> Tensor:
        gain = 0.5**0.5 if self.undecimated else 1.0
        build = partial(torch.tensor, self._taps, dtype=x.dtype, device=x.device)
        return gain * self._cache.derive(x, "filters", build)


def _orthogonal_filters(name: str) -> tuple[list[float], list[float]]:
    """The low-pass and high-pass synthesis filters of an orthogonal wavelet."""
    with needed_for("Wavelet"):
        import pywt

    if name not in pywt.wavelist(kind="discrete"):
        raise ValueError(f"wavelet must be a name such as 'haar', 'db4', 'sym8' or 'coif2', got {name!r}")
    wavelet = pywt.Wavelet(name)
    low = np.array(wavelet.rec_lo)
    overlaps = np.correlate(low, low, "full")[len(low) - 1 :: 2]
    if not np.allclose(overlaps, np.eye(len(overlaps))[0], rtol=0, atol=1e-9):
        raise ValueError(
            f"wavelet {name!r} is not orthogonal; use 'haar' or one of the db, sym or coif families"
        )
    return wavelet.rec_lo, wavelet.rec_hi


def _check_plane(name: str, x: Tensor) -> None:
    check_images(name, x, complex_too=True)
    if x.ndim != 4:
        raise ValueError(
            f"Wavelet serves images, so {name} must have shape (B, C, H, W), got {tuple(x.shape)}; "
            "use Gradient or FilterBank for volumes"
        )


def _analyse(x: Tensor, filters: Tensor, levels: int) -> Tensor:
    if levels == 0:
        return x
    v = _split(_split(x, filters, 3), filters, 2)
    return _with_corner(v, _analyse(_corner(v), filters, levels - 1))


def _synthesise(v: Tensor, filters: Tensor, levels: int) -> Tensor:
    if levels == 0:
        return v
    v = _with_corner(v, _synthesise(_corner(v), filters, levels - 1))
    return _merge(_merge(v, filters, 2), filters, 3)


def _corner(v: Tensor) -> Tensor:
    return v[..., : (v.shape[2] + 1) // 2, : (v.shape[3] + 1) // 2]


def _with_corner(v: Tensor, corner: Tensor) -> Tensor:
    v = v.clone()
    _corner(v).copy_(corner)
    return v


def _split(x: Tensor, filters: Tensor, dim: int) -> Tensor:
    """One level along one axis, as (low, the odd sample out, high)."""
    half = x.shape[dim] // 2
    if half == 0:
        return x
    even, rest = x.split([2 * half, x.shape[dim] % 2], dim)
    low, high = _filtered(even, filters, dim, 1).unflatten(dim, (half, 2)).select(dim + 1, 0).split(1, 1)
    return torch.cat([low, rest, high], dim)


def _merge(v: Tensor, filters: Tensor, dim: int) -> Tensor:
    half = v.shape[dim] // 2
    if half == 0:
        return v
    low, rest, high = v.split([half, v.shape[dim] % 2, half], dim)
    both = torch.cat([low, high], 1)
    with_gaps = torch.stack([both, torch.zeros_like(both)], dim + 1).flatten(dim, dim + 1)
    return torch.cat([_joined(with_gaps, filters, dim, 1), rest], dim)


def _analyse_all_shifts(x: Tensor, filters: Tensor, levels: int) -> Tensor:
    details = []
    for level in range(levels):
        x = _filtered(_filtered(x, filters, 3, 2**level), filters, 2, 2**level)
        details.append(x[:, 1:])
        x = x[:, :1]
    return torch.cat([*details, x], 1)


def _synthesise_all_shifts(v: Tensor, filters: Tensor, levels: int) -> Tensor:
    x = v[:, -1:]
    for level in reversed(range(levels)):
        x = torch.cat([x, v[:, 3 * level : 3 * level + 3]], 1)
        x = _joined(_joined(x, filters, 2, 2**level), filters, 3, 2**level)
    return x


# Sums of shifted pictures are much faster than convolutions of one channel, and TF32 never rounds them.


def _filtered(x: Tensor, filters: Tensor, dim: int, step: int) -> Tensor:
    """From (N, C, H, W) to (N, 2C, H, W): each channel's low and high band, with taps `step` apart."""
    first = step * (1 - filters.shape[1] // 2)
    return _sum_of_shifts(x[:, :, None], filters, dim + 1, first, step).flatten(1, 2)


def _joined(v: Tensor, filters: Tensor, dim: int, step: int) -> Tensor:
    """The adjoint of `_filtered`."""
    first = -step * (filters.shape[1] // 2)
    low, high = _sum_of_shifts(v.unflatten(1, (-1, 2)), filters.flip(1), dim + 1, first, step).unbind(2)
    return low + high


def _sum_of_shifts(x: Tensor, filters: Tensor, dim: int, first: int, step: int) -> Tensor:
    """Σₜ filters[:, t] · x[i + first + t·step] along a periodic axis. The filters lie along axis 2."""
    n, (tap, *others) = x.shape[dim], filters.T[..., None, None]
    x = wrap(x, dim, first, first + n + step * len(others))
    total = tap * x.narrow(dim, 0, n)
    for t, tap in enumerate(others, 1):
        total = torch.addcmul(total, tap, x.narrow(dim, t * step, n))
    return total
