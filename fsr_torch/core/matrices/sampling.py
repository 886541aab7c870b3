"""Reading a picture at arbitrary places, through a quadratic B-spline.

Unlike other short interpolators, it smooths alike wherever a place falls between pixels, and moves nothing.
"""

import torch
from torch import Tensor

from fsr_torch.core.backends import backend_for
from fsr_torch.support.tensors import Size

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
        self._spline = backend_for(near).spline(near.flatten(1), self._size)

    def read(self, z: Tensor) -> Tensor:
        """(C, …)"""
        return self._read(z, with_slopes=False)[0]

    def read_with_slopes(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The values, (C, …), and their derivatives by the rows and columns, (2, C, …)."""
        found = self._read(z, with_slopes=True)
        return found[0], found[1:]

    def spread(self, values: Tensor) -> Tensor:
        """The adjoint of `read`."""
        return self._spline.spread(values.flatten(1)).view(-1, *self._picture)

    def normal_stencil(self, confidence: Tensor) -> Tensor:
        """The weights with which `apply_stencil` is `spread(confidence * read(z))`."""
        return self._spline.normal_stencil(confidence.flatten())

    def _read(self, z: Tensor, with_slopes: bool) -> Tensor:
        return self._spline.read(z.reshape(-1, *self._size), with_slopes).unflatten(2, self._shape)


def apply_stencil(stencil: Tensor, z: Tensor) -> Tensor:
    """The product with a `normal_stencil`."""
    return backend_for(z).apply_stencil(stencil, z.reshape(-1, *stencil.shape[1:])).reshape(z.shape)
