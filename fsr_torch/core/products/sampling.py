"""Reading a picture at arbitrary places, through a quadratic B-spline.

Unlike other short interpolators, it smooths alike wherever a place falls between pixels, and moves nothing.
"""

from functools import cached_property
from itertools import product

import torch
from torch import Tensor

from fsr_torch import native
from fsr_torch.native import sampling as natively
from fsr_torch.support.devices import pad
from fsr_torch.support.tensors import Size

_NEIGHBOURS = list(product(range(3), repeat=2))
_BORDER = 3
"""Places keep this far from the border, so that the stencil is 0 within two pixels of it."""


class Sampling:
    """`places` are (2, …): rows and columns on pictures (C, H, W) of `size`, at least 7 a side.

    With `planes`, each place reads only the plane that this names, of three. The result has one channel.
    """

    def __init__(self, places: Tensor, size: Size, planes: Tensor | None = None) -> None:
        self._shape = places.shape[1:]
        near = torch.stack([p.clamp(_BORDER, n - 1 - _BORDER) for p, n in zip(places, size, strict=True)])
        self.inside = (near == places).all(0)
        """Which places lie far enough from the border to be read."""
        self._picture = size
        self._size = size if planes is None else (3 * size[0], size[1])  # the planes, one below the other
        if planes is not None:
            near[0] += planes * size[0]
        self._places = near.flatten(1)
        self._library = native.kernel_for(near)

    def read(self, z: Tensor) -> Tensor:
        """(C, …)"""
        return self._read(z, with_slopes=False)[0]

    def read_with_slopes(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The values, (C, …), and their derivatives by the rows and columns, (2, C, …)."""
        found = self._read(z, with_slopes=True)
        return found[0], found[1:]

    def spread(self, values: Tensor) -> Tensor:
        """The adjoint of `read`."""
        values = values.flatten(1)
        if self._library is not None:
            return natively.spread(self._library, self._places, values, self._size).view(-1, *self._picture)
        index, (rows, columns), _ = self._spline
        z = values.new_zeros(len(values), self._size[0] * self._size[1])
        for i, j in _NEIGHBOURS:
            z.scatter_add_(
                1, (index + (i * self._size[1] + j)).expand_as(values), values * (rows[i] * columns[j])
            )
        return z.view(-1, *self._picture)

    def normal_stencil(self, confidence: Tensor) -> Tensor:
        """The weights with which `apply_stencil` is `spread(confidence * read(z))`."""
        confidence = confidence.flatten()
        if self._library is not None:
            return natively.normal_stencil(self._library, self._places, confidence, self._size)
        index, (rows, columns), _ = self._spline
        stencil = confidence.new_zeros(natively.TAPS, self._size[0] * self._size[1])
        weights = [rows[i] * columns[j] for i, j in _NEIGHBOURS]
        for first, (i, j) in enumerate(_NEIGHBOURS):
            pixel, weighted = index + (i * self._size[1] + j), weights[first] * confidence
            for (k, m), other in zip(_NEIGHBOURS[first:], weights[first:], strict=True):
                stencil[5 * (k - i) + m - j].scatter_add_(0, pixel, weighted * other)
        return stencil.view(-1, *self._size)

    @cached_property
    def _spline(self) -> tuple[Tensor, Tensor, Tensor]:
        """The index of the first of 3×3 pixels; their weights on each axis, (2, 3, n); and those's slopes."""
        whole = self._places.round()
        t = self._places - whole
        index = (whole[0].long() - 1) * self._size[1] + whole[1].long() - 1
        weights = (0.5 - t).square() / 2, 0.75 - t.square(), (0.5 + t).square() / 2
        return index, torch.stack(weights, 1), torch.stack([t - 0.5, -2 * t, t + 0.5], 1)

    def _read(self, z: Tensor, with_slopes: bool) -> Tensor:
        z = z.reshape(-1, *self._size)
        if self._library is not None:
            return natively.read(self._library, self._places, z, with_slopes).unflatten(2, self._shape)
        index, (rows, columns), (down, across) = self._spline
        index = index.expand(len(z), -1)
        near = [z.flatten(1)[:, i * self._size[1] + j :].gather(1, index) for i, j in _NEIGHBOURS]
        factors = [(rows, columns), (down, columns), (rows, across)][: 3 if with_slopes else 1]
        return torch.stack([_combine(near, *pair) for pair in factors]).unflatten(2, self._shape)


def _combine(near: list[Tensor], rows: Tensor, columns: Tensor) -> Tensor:
    a, b, c = (
        (near[i] * columns[0]).addcmul_(near[i + 1], columns[1]).addcmul_(near[i + 2], columns[2])
        for i in (0, 3, 6)
    )
    return a.mul_(rows[0]).addcmul_(b, rows[1]).addcmul_(c, rows[2])


def apply_stencil(stencil: Tensor, z: Tensor) -> Tensor:
    """Tap t of a symmetric 5×5 stencil joins each pixel with the one t places on in such a window."""
    planes = z.reshape(-1, *stencil.shape[1:])
    if (library := native.kernel_for(z)) is not None:
        return natively.apply_stencil(library, stencil, planes).view(z.shape)
    height, width = planes.shape[1:]
    padded = pad(planes, [2] * 4)
    out = pad(stencil[0] * planes, [2] * 4)
    for tap in range(1, len(stencil)):
        down, across = divmod(tap + 2, 5)
        later = slice(None), slice(2 + down, 2 + down + height), slice(across, across + width)
        out[:, 2:-2, 2:-2].addcmul_(stencil[tap], padded[later])
        out[later].addcmul_(stencil[tap], planes)
    return out[:, 2:-2, 2:-2].reshape(z.shape)
