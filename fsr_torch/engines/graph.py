"""A graph of the few layers that every GPU engine has, on pictures (B, C, H, W) of any size."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.freezing.borders import Sides

Pair = tuple[int, int]
_NO_SIDES = (0, 0), (0, 0)


@dataclass(frozen=True, eq=False)
class Layer:
    """A layer and its output. `kind` is "input", "add", "multiply", or a function of this file."""

    kind: str
    inputs: tuple["Layer", ...] = ()
    weight: Tensor = field(default_factory=lambda: torch.empty(0))
    bias: Tensor | None = None
    steps: Pair = (1, 1)
    """A convolution's strides, an enlargement's scales, or the sides of a pooling window."""
    sides: tuple[Sides, Sides] = _NO_SIDES
    """For the rows and the columns: what is added to the input, or what a crop takes."""

    def __add__(self, other: "Layer") -> "Layer":
        return Layer("add", (self, other))

    def __sub__(self, term: "Layer") -> "Layer":
        """This sum without one of its terms, which takes no further layer."""
        assert self.kind == "add"
        first, second = self.inputs
        return second if first is term else first if second is term else (first - term) + second

    def __mul__(self, other: "Layer") -> "Layer":
        return Layer("multiply", (self, other))


def convolve(
    x: Layer,
    weight: Tensor,
    bias: Tensor | None = None,
    strides: Pair = (1, 1),
    sides: Sequence[Sides] | None = None,
) -> Layer:
    """As `conv2d`, with zeros beyond the border. Without `sides`, an odd kernel keeps the size."""
    rows, columns = sides or [(taps // 2, taps // 2) for taps in weight.shape[2:]]
    return Layer("convolve", (x,), weight, bias, strides, (rows, columns))


def enlarge(x: Layer, weight: Tensor, scales: Pair, sides: Sequence[Sides] | None = None) -> Layer:
    """`convolve`, and then a `pixel_shuffle` with a scale for each axis."""
    phases = convolve(x, weight, sides=sides)
    return phases if scales == (1, 1) else Layer("enlarge", (x,), weight, None, scales, phases.sides)


def halve(x: Layer, weight: Tensor) -> Layer:
    """A 2×2 convolution of stride 2."""
    return convolve(x, weight, None, (2, 2), _NO_SIDES)


def double(x: Layer, weight: Tensor) -> Layer:
    """A transposed one, with the weight of a `ConvTranspose2d`."""
    return enlarge(x, weight.flatten(1).T[..., None, None], (2, 2))


def mix(x: Layer, matrix: Tensor, bias: Tensor | None = None) -> Layer:
    return convolve(x, matrix[..., None, None], bias)


def rectify(x: Layer) -> Layer:
    return Layer("rectify", (x,))


def saturate(x: Layer) -> Layer:
    """Clipped to the range from 0 to 1."""
    return Layer("saturate", (x,))


def local_max(x: Layer, window: Pair) -> Layer:
    rows, columns = ((n // 2, n // 2) for n in window)
    return Layer("local_max", (x,), steps=window, sides=(rows, columns))


def repeat_border(x: Layer, rows: Sides, columns: Sides) -> Layer:
    return x if (rows, columns) == _NO_SIDES else Layer("repeat_border", (x,), sides=(rows, columns))


def crop(x: Layer, rows: Sides, columns: Sides) -> Layer:
    return x if (rows, columns) == _NO_SIDES else Layer("crop", (x,), sides=(rows, columns))


def crop_like(x: Layer, like: Layer) -> Layer:
    """The corner of x with the other's size. They have equally many channels."""
    return Layer("crop_like", (x, like))


def rounded_up(x: Layer, multiple: int) -> Layer:
    """An RGB picture with its last row and column repeated, until that divides its size.

    No size is computed: a stride drops what is left over.
    """
    if multiple == 1:
        return x
    padded = repeat_border(x, (0, multiple - 1), (0, multiple - 1))
    phases = torch.eye(3 * multiple**2)[..., None, None]
    cells = convolve(padded, F.pixel_shuffle(phases, multiple), None, (multiple, multiple), _NO_SIDES)
    return enlarge(cells, phases, (multiple, multiple))


def in_order(output: Layer) -> list[Layer]:
    """All layers that it depends on, each after its inputs. The first is the graph's input."""
    order: dict[Layer, None] = {}
    pending = [output]
    while pending:  # a recursion would be too deep
        if waiting := [layer for layer in pending[-1].inputs if layer not in order]:
            pending.append(waiting[0])
        else:
            order[pending.pop()] = None
    return list(order)


def as_transposed(layer: Layer) -> tuple[Tensor, list[Sides]]:
    """An enlargement as `conv_transpose2d`: its weight (out, in, kh, kw), and what it crops."""
    weight, crops = layer.weight, []
    for dim, scale, (before, after) in zip((2, 3), layer.steps, layer.sides, strict=True):
        # Padding beyond the taps' reach would be a negative crop, so the taps get zeros before them.
        zeros = max(after + 1 - weight.shape[dim], 0)
        weight = F.pad(weight, [0, 0] * (3 - dim) + [zeros, 0])
        reach = weight.shape[dim] - 1
        crops.append((scale * (reach - zeros - before), scale * (reach - after)))
    phases = weight.flip(2, 3).unflatten(0, (-1, *layer.steps))
    return phases.permute(0, 3, 4, 1, 5, 2).flatten(4, 5).flatten(2, 3), crops
