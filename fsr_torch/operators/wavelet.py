"""Orthogonal and undecimated wavelets: the transform of the paper's Algorithm 5."""

from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.operators.custom import Custom
from fsr_torch.operators.transform import Transform, WithAdjoint
from fsr_torch.operators.wavelet_backend import lowlevel, orthogonal_filters
from fsr_torch.support.checks import check_images, whole
from fsr_torch.support.complex import by_parts
from fsr_torch.support.precision import exactly, is_rounded
from fsr_torch.support.tensors import Size, no_autocast, with_axes, working, wrap

_convolve = partial(exactly, convolution=True)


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
        self._taps = orthogonal_filters(wavelet)  # numbers, which no cast of the module can round

    def forward(self, x: Tensor) -> Tensor:
        if isinstance(x, Tensor) and x.is_complex():
            return by_parts(self.forward, x)
        _check_plane("x", x)
        v = self._map(working(x).reshape(-1, 1, *x.shape[2:]), transposed=False)
        return (v if self.undecimated else v[:, 0]).unflatten(0, x.shape[:2]).to(x.dtype)

    def _adjoint(self, v: Tensor) -> Tensor:
        if v.is_complex():
            return by_parts(self._adjoint, v)
        x = self._map(working(v).reshape(v.shape[0] * v.shape[1], -1, *v.shape[-2:]), transposed=True)
        return x.reshape(*v.shape[:2], *v.shape[-2:]).to(v.dtype)

    def extra_repr(self) -> str:
        return f"{self.wavelet!r}, levels={self.levels}, undecimated={self.undecimated}"

    def _map(self, planes: Tensor, transposed: bool) -> Tensor:
        ways = (_analyse_all_shifts, _synthesise_all_shifts) if self.undecimated else (_analyse, _synthesise)
        maps = [partial(way, filters=self._filters(planes), levels=self.levels) for way in ways]
        maps = maps[::-1] if transposed else maps
        with no_autocast(planes):
            if is_rounded(planes, convolution=True):  # autograd's own convolutions would round
                return WithAdjoint.apply(planes, *maps)
            return maps[0](planes)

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
        mask = v.new_ones(v.shape[2:])
        if not self.undecimated:
            height, width = (-(-n >> self.levels) for n in v.shape[2:])
            mask[:height, :width] = 0
            return mask
        mask[-1] = 0
        if not wraps and len(self._taps[0]) == 2:
            # Haar's level l reads the next 2ˡ − 1 samples. Those that join opposite borders go free.
            for level, bands in enumerate(mask[:-1].split(3), 1):
                bands[:, 1 - 2**level :] = bands[:, :, 1 - 2**level :] = 0
        return mask

    def _filters(self, x: Tensor) -> Tensor:
        gain = 0.5**0.5 if self.undecimated else 1.0
        build = partial(torch.tensor, self._taps, dtype=x.dtype, device=x.device)
        return gain * self._cache.derive(x, "filters", build)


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
    both = _convolve(
        lambda u, f: lowlevel().afb1d(u, *f, "periodization", dim),
        _repeat(even, filters.shape[1], dim),
        filters,
    )
    low, high = both.narrow(dim, 0, half).split(1, 1)
    return torch.cat([low, rest, high], dim)


def _merge(v: Tensor, filters: Tensor, dim: int) -> Tensor:
    half = v.shape[dim] // 2
    if half == 0:
        return v
    low, rest, high = v.split([half, v.shape[dim] % 2, half], dim)
    both = _repeat(torch.cat([low, high], 1), filters.shape[1] // 2, dim)
    even = _convolve(lambda u, f: lowlevel().sfb1d(*u.split(1, 1), *f, "periodization", dim), both, filters)
    return torch.cat([even.narrow(dim, 0, 2 * half), rest], dim)


def _repeat(x: Tensor, least: int, dim: int) -> Tensor:
    """Whole periods of x. The library wraps only once, which fails for a signal shorter than its filter."""
    n = x.shape[dim]
    return wrap(x, dim, 0, -(-least // n) * n)


def _analyse_all_shifts(x: Tensor, filters: Tensor, levels: int) -> Tensor:
    details = []
    for level in range(levels):
        for dim in (3, 2):
            x = _convolve(partial(_split_all_shifts, dim=dim, step=2**level), x, filters)
        details.append(x[:, 1:])
        x = x[:, :1]
    return torch.cat([*details, x], 1)


def _split_all_shifts(x: Tensor, filters: Tensor, dim: int, step: int) -> Tensor:
    return lowlevel().afb1d_atrous(x, *filters, "periodic", dim, step)


def _synthesise_all_shifts(v: Tensor, filters: Tensor, levels: int) -> Tensor:
    """The library has no undecimated synthesis."""
    x = v[:, -1:]
    for level in reversed(range(levels)):
        x = torch.cat([x, v[:, 3 * level : 3 * level + 3]], 1)
        step, reach = 2**level, 2**level * filters.shape[1] // 2
        for dim, groups in ((2, 2), (3, 1)):
            weight = filters.flip(1).unsqueeze(4 - dim).expand(groups, -1, -1, -1)
            padded = wrap(x, dim, -reach, x.shape[dim] + reach - step)
            x = _convolve(partial(F.conv2d, dilation=step, groups=groups), padded, weight.contiguous())
    return x
