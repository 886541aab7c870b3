"""The operators that act on each pixel's channels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch.core.geometry import Layout, unit_grids
from fsr_torch.core.matrices.channels import ColourFilter, Mix
from fsr_torch.core.phases import split_phases
from fsr_torch.operators.laid_out import LaidOut
from fsr_torch.support.checks import check_device, check_float, keep, whole
from fsr_torch.support.tensors import Size

_COLOURS = "RGB"


class _Pixelwise(LaidOut):
    padding = "circular"
    """It has no border, so it goes with operators and gradients that wrap around."""
    _mixes_channels = True
    _same_for_channels = False
    _is_simple = False

    @property
    def _channels(self) -> tuple[int, int]:
        """Those of x and those of y."""
        raise NotImplementedError

    def _sharp_shape(self, y: Tensor) -> Size:
        self._check_channels("y", y, self._channels[1])
        return y.shape[0], self._channels[0], *y.shape[2:]

    def _size(self, low: Size) -> Size:
        return low

    def _check_channels(self, name: str, picture: Tensor, expected: int) -> None:
        if picture.shape[1] != expected:
            raise ValueError(
                f"{self!r} turns {self._channels[0]} channels into {self._channels[1]}, but {name} has shape "
                f"{tuple(picture.shape)}; expected (B, {expected}, H, W)"
            )


class MixChannels(_Pixelwise):
    """Each channel of y is a weighted sum of x's, as for a sensor's spectral response.

    Args:
        matrix: (outputs, inputs), or (B, outputs, inputs) for one for each sample. An `nn.Parameter` is
            learned, and a predicted one gets gradients.

    Example:
        >>> grey = fsr.MixChannels(torch.tensor([[0.3, 0.6, 0.1]]))
        >>> grey(torch.rand(2, 3, 8, 8)).shape
        torch.Size([2, 1, 8, 8])
    """

    matrix: Tensor
    _matrix = Mix

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        check_float("matrix", matrix)
        if matrix.ndim not in (2, 3) or matrix.numel() == 0:
            raise ValueError(
                f"matrix must have shape (outputs, inputs) or (B, outputs, inputs), "
                f"got {tuple(matrix.shape)}; for one output use matrix[None], and for gains matrix.diag()"
            )
        keep(self, "matrix", matrix)

    def extra_repr(self) -> str:
        return f"matrix={tuple(self.matrix.shape)}"

    @property
    def _channels(self) -> tuple[int, int]:
        return self.matrix.shape[-1], self.matrix.shape[-2]

    def _layout(self, size: Size) -> Layout:
        return Layout(self.padding, unit_grids(size), channels=self._channels)

    def _on_pairs(self) -> "MixChannels":
        return MixChannels(torch.kron(self.matrix.contiguous(), self.matrix.new_ones(2).diag()))

    def _tensors(self, x: Tensor) -> tuple[Tensor, ...]:
        matrix = self.matrix if self.matrix.ndim == 3 else self.matrix[None]
        check_device("the matrix", matrix, "the picture", x)
        self._check_channels("x", x, self._channels[0])
        if matrix.shape[0] != 1 and matrix.shape[0] != x.shape[0]:
            raise ValueError(
                f"a matrix of shape {tuple(matrix.shape)} does not fit a batch of {x.shape[0]}; "
                "expected one matrix, or one for each sample"
            )
        return (matrix,)


class Mosaic(_Pixelwise):
    """A colour filter array: each pixel keeps one channel, so (B, C, H, W) becomes (B, 1, H, W).

    Args:
        pattern: The tile that repeats from the top left. A square one may be a word of R, G and B, read row
            by row, such as "RGGB" or the 36 letters of X-Trans. Any other is a list of rows: words, or
            lists of channel numbers for a multispectral array.

    Example:
        >>> x = torch.tensor([1.0, 2.0, 3.0]).view(1, 3, 1, 1).expand(1, 3, 2, 4)
        >>> fsr.Mosaic("RGGB")(x)
        tensor([[[[1., 2., 1., 2.],
                  [2., 3., 2., 3.]]]])
    """

    _matrix = ColourFilter

    def __init__(self, pattern: str | Sequence[str] | Sequence[Sequence[int]]) -> None:
        super().__init__()
        rows = _rows(pattern)
        self.pattern = pattern if isinstance(pattern, str) else rows
        self._period = len(rows), len(rows[0])
        self._tile = tuple([channel for row in rows for channel in row])
        self._count = len(_COLOURS) if isinstance(pattern[0], str) else max(self._tile) + 1

    def extra_repr(self) -> str:
        return repr(self.pattern)

    @property
    def _channels(self) -> tuple[int, int]:
        return self._count, 1

    def _layout(self, size: Size) -> Layout:
        if len(size) != 2:
            raise ValueError(
                f"Mosaic serves images (B, C, H, W), got a size of {size}; fold the depth into B"
            )
        return Layout(
            self.padding, unit_grids(size), channels=self._channels, options=self._period + self._tile
        )

    def _tensors(self, x: Tensor) -> tuple[Tensor, ...]:
        self._check_channels("x", x, self._count)
        return ()

    def _pictures(self, y: Tensor) -> list[Tensor]:
        return [phases_as_channels(y, self._period)]


def mosaic_tile(op: Mosaic) -> tuple[Size, ...]:
    """The channel of each pixel in one period, row by row."""
    return _rows(op.pattern)


def phases_as_channels(y: Tensor, period: Size) -> Tensor:
    """Neighbours may show different colours, which would pass for noise. Those a period apart do not."""
    grid = [max(n // p, 1) for n, p in zip(y.shape[2:], period, strict=True)]
    whole_periods = [slice(m * p) for m, p in zip(grid, period, strict=True)]
    return split_phases(y[:, :, *whole_periods], grid).flatten(1, 2)


def _rows(pattern: object) -> tuple[Size, ...]:
    """The channel of each pixel in the tile."""
    given = pattern
    if isinstance(pattern, str) and (side := math.isqrt(len(pattern))) ** 2 == len(pattern):
        pattern = [pattern[i * side : (i + 1) * side] for i in range(side)]
    rows = list(pattern) if isinstance(pattern, (list, tuple)) else []
    even = all(isinstance(row, (str, list, tuple)) and len(row) == len(rows[0]) > 0 for row in rows)
    if (
        not rows
        or not even
        or not all(set(row.upper()) <= set(_COLOURS) for row in rows if isinstance(row, str))
    ):
        raise ValueError(
            f"pattern must be a square tile of R, G and B such as 'RGGB', or rows of one length such as "
            f"['RGB'] or [[0, 1], [2, 3]]; got {given!r}"
        )
    return tuple([_channel_numbers(row) for row in rows])


def _channel_numbers(row: str | Sequence[int]) -> Size:
    if isinstance(row, str):
        return tuple([_COLOURS.index(letter) for letter in row.upper()])
    return tuple([whole("pattern", channel, least=0) for channel in row])
