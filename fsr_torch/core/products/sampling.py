"""Reading a picture at arbitrary places, through a quadratic B-spline.

Unlike other short interpolators, it smooths alike wherever a place falls between pixels, and moves nothing.
"""

from itertools import product

import torch
from torch import Tensor

from fsr_torch import native
from fsr_torch._devices import pad
from fsr_torch._tensors import Size

_TAPS = list(product(range(3), repeat=2))


class Sampling:
    """`places` are (2, …): rows and columns on a picture of `size`, at least 7 a side.

    Pictures are (C, H, W).
    """

    def __init__(self, places: Tensor, size: Size) -> None:
        self._size = size
        self._shape = places.shape[1:]
        near = torch.stack([p.clamp(3, n - 4) for p, n in zip(places, size, strict=True)])
        self.inside = (near == places).all(0)
        """Which places lie far enough from the border to be read."""
        whole = near.flatten(1).round()
        self._fraction = t = near.flatten(1) - whole
        self._index = (whole[0].long() - 1) * size[1] + whole[1].long() - 1  # of the first of 3×3 pixels
        weights = (0.5 - t).square() / 2, 0.75 - t.square(), (0.5 + t).square() / 2
        self._rows, self._columns = torch.stack(weights, 1)

    def read(self, z: Tensor) -> Tensor:
        return self._combine(self._neighbours(z), self._rows, self._columns)

    def read_with_slopes(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The values, (C, …), and their derivatives by the rows and columns, (2, C, …)."""
        near, t = self._neighbours(z), self._fraction
        down, across = torch.stack([t - 0.5, -2 * t, t + 0.5], 1)  # the derivatives of the weights
        slopes = self._combine(near, down, self._columns), self._combine(near, self._rows, across)
        return self._combine(near, self._rows, self._columns), torch.stack(slopes)

    def spread(self, values: Tensor) -> Tensor:
        """The adjoint of `read`."""
        values = values.flatten(1)
        z = values.new_zeros(len(values), self._size[0] * self._size[1])
        for i, j in _TAPS:
            index = (self._index + (i * self._size[1] + j)).expand_as(values)
            z.scatter_add_(1, index, values * (self._rows[i] * self._columns[j]))
        return z.view(-1, *self._size)

    def normal_stencil(self, confidence: Tensor) -> Tensor:
        """The 5×5 weights, (25, H, W), with which `apply_stencil` is `spread(confidence * read(z))`."""
        width = self._size[1]
        stencil = confidence.new_zeros(25, self._size[0] * self._size[1])
        weights = [self._rows[i] * self._columns[j] for i, j in _TAPS]
        for first, (i, j) in enumerate(_TAPS):
            index = self._index + (i * width + j)
            weighted = weights[first] * confidence.flatten()
            for (k, m), other in zip(_TAPS[first:], weights[first:], strict=True):
                stencil[12 + 5 * (k - i) + m - j].scatter_add_(0, index, weighted * other)
        for tap in range(13, 25):  # the matrix is symmetric
            stencil[24 - tap] = stencil[tap].roll((tap // 5 - 2) * width + tap % 5 - 2)
        return stencil.view(25, *self._size)

    def _neighbours(self, z: Tensor) -> list[Tensor]:
        index = self._index.expand(len(z), -1)
        return [z.flatten(1)[:, i * self._size[1] + j :].gather(1, index) for i, j in _TAPS]

    def _combine(self, near: list[Tensor], rows: Tensor, columns: Tensor) -> Tensor:
        a, b, c = (
            (near[i] * columns[0]).addcmul_(near[i + 1], columns[1]).addcmul_(near[i + 2], columns[2])
            for i in (0, 3, 6)
        )
        return a.mul_(rows[0]).addcmul_(b, rows[1]).addcmul_(c, rows[2]).view(-1, *self._shape)


def apply_stencil(stencil: Tensor, z: Tensor) -> Tensor:
    if (library := native.kernel_for(z)) is not None:
        return native.stencil(library, stencil, z)
    height, width = z.shape[1:]
    padded = pad(z, [2] * 4)
    out = torch.zeros_like(z)
    for weights, (i, j) in zip(stencil, product(range(5), repeat=2), strict=True):
        out.addcmul_(weights, padded[:, i : i + height, j : j + width])
    return out
