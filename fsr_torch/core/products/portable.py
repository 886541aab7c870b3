"""A blur's products in plain PyTorch: what accelerators, exports, volumes and float64 run."""

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch._tensors import fit, fold, wrap
from fsr_torch.core.fourier import Fourier, Spectrum, power
from fsr_torch.core.geometry import Axes, Axis, canvas, extend
from fsr_torch.core.phases import interleave, split_phases
from fsr_torch.core.products.base import Products


class Polyphase(Products):
    """A periodic blur. Each of x's scale² phases has a low-resolution blur of its own, and y is their sum."""

    def __init__(self, stencil: Tensor, axes: Axes) -> None:
        self._axes = axes
        self._planes = stencil.shape[:2]
        self._size = [axis.size for axis in axes]
        self.fourier = Fourier([axis.outputs for axis in axes], stencil)
        self.spectra = self._transform(fold(stencil, self._size, [axis.start for axis in axes]))
        self._conjugates = self.spectra.conj_physical()

    def eigenvalues(self) -> Tensor:
        """Those of A Aᵀ, in the order of `rfftn`."""
        return power(self.spectra).sum(2)

    def apply(self, x: Tensor) -> Tensor:
        return self.fourier.back(self._blurred(x))

    def adjoint(self, w: Tensor) -> Tensor:
        return self._joined(self._spread(w))

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        terms = self._transform(x) * self.fourier.forth(w).conj_physical().unsqueeze(2)
        phases = self.fourier.back(terms.sum_to_size(*self._planes, *terms.shape[2:]))
        correlation = self._joined(interleave(phases, self._size))
        for dim, axis in enumerate(self._axes, 2):
            correlation = wrap(correlation, dim, axis.start, axis.start + axis.taps)
        return correlation

    def residual(self, y: Tensor | None, x: Tensor) -> Spectrum:
        return -self._blurred(x) if y is None else self.fourier.forth(y).sub(self._blurred(x))

    def add_adjoint(self, x: Tensor, w: Spectrum) -> Tensor:
        step = self._spread(w)
        return self._joined(x.reshape(step.shape) + step)

    def samples(self, w: Spectrum) -> Tensor:
        return self.fourier.back(w) if w.is_complex() else w

    def _transform(self, x: Tensor) -> Spectrum:
        return self.fourier.forth(split_phases(x, self.fourier.size))

    def _blurred(self, x: Tensor) -> Spectrum:
        return self._transform(x).mul(self._conjugates).sum(2)

    def _spread(self, w: Spectrum) -> Tensor:
        w = w if w.is_complex() else self.fourier.forth(w)
        return interleave(self.fourier.back(self.spectra.mul(w.unsqueeze(2))), self._size)

    def _joined(self, x: Tensor) -> Tensor:
        return x.reshape(*x.shape[:2], *self._size)


class Padded(Products):
    """A blur with any border: pad onto a periodic canvas, blur there, and crop."""

    def __init__(self, stencil: Tensor, axes: Axes) -> None:
        self._axes, self._canvas = axes, canvas(axes)
        self.inner, self._pieces = Polyphase(stencil, self._canvas), [_pieces(axis) for axis in axes]

    def apply(self, x: Tensor) -> Tensor:
        return fit(self.inner.apply(self._pad(x)), [axis.outputs for axis in self._axes])

    def adjoint(self, w: Tensor) -> Tensor:
        x = self.inner.adjoint(fit(w, self.inner.fourier.size))
        for dim, axis in enumerate(self._axes, -len(self._axes)):
            padded, pieces = x, sorted(self._pieces[dim], key=lambda piece: -piece[1] * piece[3])
            for i, (at, length, first, step) in enumerate(pieces):  # the longest first
                part = padded.narrow(dim, at, length)
                part = part.sum(dim, keepdim=True) if step == 0 else part.flip(dim) if step < 0 else part
                if i == 0:
                    x = F.pad(part, [0, 0] * (-dim - 1) + [first, axis.size - first - part.shape[dim]])
                else:
                    x.narrow(dim, first, part.shape[dim]).add_(part)
        return x

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        return self.inner.gradient(fit(w, self.inner.fourier.size), self._pad(x))

    def _pad(self, x: Tensor) -> Tensor:
        sides: list[int] = []
        for dim, axis in enumerate(self._canvas, 2):
            parts, pieces = [], self._pieces[dim - 2]
            for _, length, first, step in pieces:
                part = x.narrow(dim, first, length if step else 1)
                shape = [length if d == dim else -1 for d in range(x.ndim)]
                parts.append(part.flip(dim) if step < 0 else part.expand(shape))
            x = torch.cat(parts, dim) if len(parts) > 1 else parts[0]
            sides = [pieces[0][0], axis.size - pieces[0][0] - x.shape[dim], *sides]
        return F.pad(x, sides)


def _pieces(axis: Axis) -> list[tuple[int, int, int, int]]:
    """The runs of positions that read x: where each starts, its length, its lowest sample and its step."""
    n, stop, pieces = axis.size, axis.start + axis.span, []
    position, stop = (max(axis.start, 0), min(stop, n)) if axis.padding == "zeros" else (axis.start, stop)
    while position < stop:
        sample = extend(position, n, axis.padding)
        if 0 <= position < n or axis.padding == "circular":
            step, room = 1, n - sample
        elif axis.padding == "reflect" and n > 1:
            step = extend(position + 1, n, "reflect") - sample
            room = n - 1 - sample if step > 0 else sample
        else:
            step, room = 0, -position if position < 0 else stop
        length = min(room, stop - position)
        pieces.append((position - axis.start, length, sample - (step < 0) * (length - 1), step))
        position += length
    return pieces
