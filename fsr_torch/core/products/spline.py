"""A quadratic B-spline at arbitrary places, in plain PyTorch. Pictures are (C, H, W), and places (2, n)."""

from functools import cached_property
from itertools import product

import torch
from torch import Tensor

from fsr_torch.native.sampling import TAPS
from fsr_torch.support.devices import pad
from fsr_torch.support.tensors import Size

_NEIGHBOURS = list(product(range(3), repeat=2))


class Spline:
    def __init__(self, places: Tensor, size: Size) -> None:
        self._places = places
        self._size = size

    def read(self, z: Tensor, with_slopes: bool) -> Tensor:
        """(1|3, C, n): the values, and perhaps their derivatives by the rows and by the columns."""
        index, (rows, columns), (down, across) = self._spline
        index = index.expand(len(z), -1)
        near = [z.flatten(1)[:, i * self._size[1] + j :].gather(1, index) for i, j in _NEIGHBOURS]
        factors = [(rows, columns), (down, columns), (rows, across)][: 3 if with_slopes else 1]
        return torch.stack([_combine(near, *pair) for pair in factors])

    def spread(self, values: Tensor) -> Tensor:
        """The adjoint of `read`, for values (C, n)."""
        index, (rows, columns), _ = self._spline
        z = values.new_zeros(len(values), self._size[0] * self._size[1])
        for i, j in _NEIGHBOURS:
            z.scatter_add_(
                1, (index + (i * self._size[1] + j)).expand_as(values), values * (rows[i] * columns[j])
            )
        return z.view(-1, *self._size)

    def normal_stencil(self, confidence: Tensor) -> Tensor:
        """The weights with which `apply_stencil` is `spread(confidence * read(z))`."""
        index, (rows, columns), _ = self._spline
        stencil = confidence.new_zeros(TAPS, self._size[0] * self._size[1])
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


def _combine(near: list[Tensor], rows: Tensor, columns: Tensor) -> Tensor:
    a, b, c = (
        (near[i] * columns[0]).addcmul_(near[i + 1], columns[1]).addcmul_(near[i + 2], columns[2])
        for i in (0, 3, 6)
    )
    return a.mul_(rows[0]).addcmul_(b, rows[1]).addcmul_(c, rows[2])


def apply_stencil(stencil: Tensor, planes: Tensor) -> Tensor:
    """Tap t of a symmetric 5×5 stencil joins each pixel with the one t places on in such a window."""
    height, width = planes.shape[1:]
    padded = pad(planes, [2] * 4)
    out = pad(stencil[0] * planes, [2] * 4)
    for tap in range(1, len(stencil)):
        down, across = divmod(tap + 2, 5)
        later = slice(None), slice(2 + down, 2 + down + height), slice(across, across + width)
        out[:, 2:-2, 2:-2].addcmul_(stencil[tap], padded[later])
        out[later].addcmul_(stencil[tap], planes)
    return out[:, 2:-2, 2:-2]
