"""Routes for `torch.export` and ONNX: real arithmetic, with every transform as a matrix product.

ONNX has no complex numbers, and its runtime's FFT is slow, and off by 1e-4, unless the size is a power of 2.
"""

import math
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch._tensors import Size, along, dot, fit
from fsr_torch.operators.base import Routed
from fsr_torch.operators.blur import BlurDownsample
from fsr_torch.operators.geometry import Axes, Axis
from fsr_torch.operators.resize import Resize
from fsr_torch.operators.routes.base import Route
from fsr_torch.operators.routes.bordered import canvas_axis
from fsr_torch.operators.routes.cg import CG
from fsr_torch.tracing import constants
from fsr_torch.tracing.constants import constant

Complex = tuple[Tensor, Tensor]


def route(op: Routed, size: Size, like: Tensor) -> Route:
    if not all(isinstance(n, int) for n in size):
        raise ValueError(f"only the batch can be dynamic in an export, got the size {size}; export each size")
    if isinstance(op, Resize):
        return _Resize([(g.size, g.samples, op.filter, op.padding) for g in op._grids(size)], like)
    assert isinstance(op, BlurDownsample)
    axes, stencil = op._axes(size), op._stencil().to(like.dtype)
    return _Periodic(stencil, axes) if all(axis.periodic for axis in axes) else _Bordered(stencil, axes)


def solve(route: Route, y: Tensor, prior: Tensor, mu: Tensor, cg: CG) -> Tensor:
    r = y - route.apply(prior)
    return prior + route.adjoint(route.precondition(r, mu) if route.exact else _iterate(route, r, mu, cg))


def _iterate(route: Route, b: Tensor, mu: Tensor, cg: CG) -> Tensor:
    """`CG` as a loop that stays in the graph. It cannot warn."""
    goal = cg.tolerance(b) ** 2 * dot(b, b)

    def unfinished(count: Tensor, w: Tensor, r: Tensor, direction: Tensor, last: Tensor) -> Tensor:
        return (count < cg.max_iter) & (dot(r, r) > goal).any()

    def step(count: Tensor, w: Tensor, r: Tensor, direction: Tensor, last: Tensor) -> tuple[Tensor, ...]:
        active, z = dot(r, r) > goal, route.precondition(r, mu)
        energy = dot(r, z)
        direction = z + torch.where(active, energy / last, 0) * direction
        image = route.apply(route.adjoint(direction)) + mu * direction
        length = torch.where(active, energy / dot(direction, image), 0)
        state = w + length * direction, r - length * image, direction, energy
        return count + 1, *(v.contiguous() for v in state)

    start = b.new_zeros((), dtype=torch.long), b.new_zeros(b.shape), b.contiguous(), b.new_zeros(b.shape)
    return torch.while_loop(unfinished, step, (*start, goal.new_ones(goal.shape)))[1]


def _times(matrix: Tensor, x: Tensor, dim: int) -> Tensor:
    return x @ matrix.t() if dim == -1 else (matrix @ x.transpose(dim, -2)).transpose(dim, -2)


def _each(matrices: list[Tensor], x: Tensor, transposed: bool = False) -> Tensor:
    for dim, matrix in enumerate(matrices, -len(matrices)):
        x = _times(matrix.t() if transposed else matrix, x, dim)
    return x


class _Resize(Route):
    def __init__(self, axes: list[tuple[int, int, str, str]], like: Tensor) -> None:
        self._matrices = [constant(like, constants.resize, *axis) for axis in axes]
        self._eigen = [constant(like, constants.eigen, *axis) for axis in axes]

    def apply(self, x: Tensor) -> Tensor:
        return _each(self._matrices, x)

    def adjoint(self, w: Tensor) -> Tensor:
        return _each(self._matrices, w, True)

    def precondition(self, r: Tensor, mu: Tensor) -> Tensor:
        values = reduce(torch.mul, [along(e[0], dim) for dim, e in enumerate(self._eigen, -len(self._eigen))])
        bases = [e[1:] for e in self._eigen]
        return _each(bases, _each(bases, r, True) / (values + mu))


class _Periodic(Route):
    """Each of x's scale² phases has a low-resolution blur of its own, and y is their sum."""

    def __init__(self, stencil: Tensor, axes: Axes) -> None:
        self._axes = axes
        self._waves = _waves(axes, [range(axis.outputs) for axis in axes], stencil)
        samples = math.prod([axis.outputs for axis in axes])
        self._weights = constant(stencil, constants.twins, axes[-1].outputs) / samples
        sides = [(a.start % a.scale, -(a.start + a.taps) % a.scale) for a in reversed(axes)]
        taps = self._phases(F.pad(stencil, [n for side in sides for n in side]))
        self._taps = _forth(_waves(axes, [axis.lags for axis in axes], stencil), taps)

    def apply(self, x: Tensor) -> Tensor:
        (a, b), (c, d) = self._taps, _forth(self._waves, self._phases(x))
        return self._back((a * c + b * d).sum(2), (a * d - b * c).sum(2))

    def adjoint(self, w: Tensor) -> Tensor:
        (a, b), (c, d), n = self._taps, _forth(self._waves, w.unsqueeze(2)), len(self._axes)
        phases = self._back(a * c - b * d, a * d + b * c).unflatten(2, [axis.scale for axis in self._axes])
        x = phases.permute(0, 1, *(2 + i + shift for i in range(n) for shift in (n, 0)))
        return x.reshape(*w.shape[:2], *(axis.size for axis in self._axes))

    def precondition(self, r: Tensor, mu: Tensor) -> Tensor:
        (a, b), (c, d) = self._taps, _forth(self._waves, r)
        gram = (a * a + b * b).sum(2) + mu
        return self._back(c / gram, d / gram)

    def _phases(self, x: Tensor) -> Tensor:
        """(B, C, phase, …)"""
        pairs = [(n // axis.scale, axis.scale) for n, axis in zip(x.shape[2:], self._axes, strict=True)]
        x = x.reshape(*x.shape[:2], *(n for pair in pairs for n in pair))
        return x.permute(0, 1, *range(3, x.ndim, 2), *range(2, x.ndim, 2)).flatten(2, len(pairs) + 1)

    def _back(self, a: Tensor, b: Tensor) -> Tensor:
        *leading, (cos, sin) = self._waves
        a, b = a * self._weights, b * self._weights
        for dim, (c, s) in enumerate(leading, -len(self._waves)):
            a, b = _times(c, a, dim) - _times(s, b, dim), _times(c, b, dim) + _times(s, a, dim)
        return a @ cos - b @ sin


def _waves(axes: Axes, positions: list[range], like: Tensor) -> list[Complex]:
    """Cosines and sines for each axis, with half of the last one's frequencies."""
    counts = [*(axis.outputs for axis in axes[:-1]), axes[-1].outputs // 2 + 1]
    shapes = [(a.outputs, n, at.start, at.stop) for a, n, at in zip(axes, counts, positions, strict=True)]
    return [
        (constant(like, constants.wave, False, *s), constant(like, constants.wave, True, *s)) for s in shapes
    ]


def _forth(waves: list[Complex], x: Tensor) -> Complex:
    *leading, (cos, sin) = waves
    a, b = x @ cos.t(), -(x @ sin.t())
    for dim, (c, s) in enumerate(leading, -len(waves)):
        a, b = _times(c, a, dim) + _times(s, b, dim), _times(c, b, dim) - _times(s, a, dim)
    return a, b


class _Bordered(Route):
    """As `Bordered`, with the padding as small matrices, since a runtime may scatter in any order."""

    exact = False

    def __init__(self, stencil: Tensor, axes: Axes) -> None:
        canvas = tuple(map(canvas_axis, axes))
        self._axes, self._inner = axes, _Periodic(stencil, canvas)
        self._size, self._canvas_low = [a.size for a in canvas], [a.outputs for a in canvas]
        self._low = [axis.outputs for axis in axes]
        self._margins = [_margins(axis, stencil) for axis in axes]

    def apply(self, x: Tensor) -> Tensor:
        for dim, axis in enumerate(self._axes, -len(self._axes)):
            before, after = ([_times(m, x, dim) for m in side] for side in self._margins[dim])
            x = torch.cat([*before, x.narrow(dim, axis.inside.start, len(axis.inside)), *after], dim)
        return fit(self._inner.apply(fit(x, self._size)), self._low)

    def adjoint(self, w: Tensor) -> Tensor:
        padded = self._inner.adjoint(fit(w, self._canvas_low))
        for dim, axis in enumerate(self._axes, -len(self._axes)):
            inside = axis.inside
            x = padded.narrow(dim, inside.start - axis.start, len(inside))
            x = F.pad(x, [0, 0] * (-dim - 1) + [inside.start, axis.size - inside.stop])
            for side, start in zip(self._margins[dim], (0, inside.stop - axis.start), strict=True):
                for matrix in side:
                    x = x + _times(matrix.t(), padded.narrow(dim, start, matrix.shape[0]), dim)
            padded = x
        return padded

    def precondition(self, r: Tensor, mu: Tensor) -> Tensor:
        return fit(self._inner.precondition(fit(r, self._canvas_low), mu), self._low)


def _margins(axis: Axis, like: Tensor) -> list[list[Tensor]]:
    """What is read before the picture and after it: one matrix each, or none."""
    sides = (axis.start, axis.inside.start), (axis.inside.stop, axis.start + axis.span)
    return [
        [constant(like, constants.margin, axis.size, axis.padding, a, b)] if a < b else [] for a, b in sides
    ]
