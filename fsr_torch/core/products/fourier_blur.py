"""A blur's products by torch's FFTs, for any device, dtype and number of axes."""

from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.core.fourier import Fourier, Spectrum, power, scaled
from fsr_torch.core.geometry import Axes, Axis, canvas, extend
from fsr_torch.core.phases import interleave, split_phases
from fsr_torch.core.products.blur import BlurProducts, ClosedForm
from fsr_torch.support.devices import pad
from fsr_torch.support.tensors import fit, fold, wrap


def fourier_blur(stencil: Tensor, axes: Axes) -> BlurProducts:
    return (Polyphase if all(axis.periodic for axis in axes) else Padded)(stencil, axes)


class Polyphase(BlurProducts):
    """A periodic blur. Each of x's scale² phases has a low-resolution blur of its own, and y is their sum."""

    def __init__(self, stencil: Tensor, axes: Axes) -> None:
        self._axes = axes
        self._planes = stencil.shape[:2]
        self._size = [axis.size for axis in axes]
        self.fourier = Fourier([axis.outputs for axis in axes], stencil)
        self.spectra = self._transform(fold(stencil, self._size, [axis.start for axis in axes]))
        self._conjugates = self.spectra.conj_physical()
        self.eigenvalues = power(self.spectra).sum(2)
        """Those of A Aᵀ, in the order of `rfftn`."""

    def apply(self, x: Tensor) -> Tensor:
        return self.fourier.back(self._blurred(x))

    def adjoint(self, w: Tensor) -> Tensor:
        return self._joined(self._spread(self.fourier.forth(w)))

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        terms = self._transform(x) * self.fourier.forth(w).conj_physical().unsqueeze(2)
        phases = self.fourier.back(terms.sum_to_size(*self._planes, *terms.shape[2:]))
        correlation = self._joined(interleave(phases, self._size))
        for dim, axis in enumerate(self._axes, 2):
            correlation = wrap(correlation, dim, axis.start, axis.start + axis.taps)
        return correlation

    def add_adjoint(self, x: Tensor, w: Tensor) -> Tensor:
        return self._add_spread(x, self.fourier.forth(w))

    def circulant_gram(self, w: Tensor, mu: Tensor, divide: bool) -> Tensor:
        """A smaller w is extended with zeros, and the result cropped."""
        spectrum = self.fourier.forth(fit(w, self.fourier.size))
        return fit(self.fourier.back(self._by_gram(spectrum, mu, divide)), w.shape[2:])

    def pseudo_inverse(self, w: Spectrum, mu: Tensor) -> Tensor:
        """Aᵀ (A Aᵀ + μ)⁻¹ w, from the spectrum of w."""
        return self._joined(self._spread(scaled(w, self.eigenvalues + mu, divide=True)))

    def closed_form(self) -> ClosedForm:
        return self._solve

    def _solve(
        self, y: Tensor | None, prior: Tensor, mu: Tensor, need_w: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The whole solve, in which w stays a spectrum."""
        residual = -self._blurred(prior) if y is None else self.fourier.forth(y).sub(self._blurred(prior))
        w = self._by_gram(residual, mu, divide=True)
        return self._add_spread(prior, w), self.fourier.back(w) if need_w else None

    def _by_gram(self, w: Spectrum, mu: Tensor, divide: bool) -> Spectrum:
        # In an exported loop, only this tells the tracer that μ's other axes are 1.
        return scaled(w, self.eigenvalues + mu.view(*mu.shape[:2], *[1] * (mu.ndim - 2)), divide)

    def _add_spread(self, x: Tensor, w: Spectrum) -> Tensor:
        step = self._spread(w)
        return self._joined(x.reshape(step.shape) + step)

    def _transform(self, x: Tensor) -> Spectrum:
        return self.fourier.forth(split_phases(x, self.fourier.size))

    def _blurred(self, x: Tensor) -> Spectrum:
        terms = self._transform(x).mul(self._conjugates)
        return terms[:, :, 0] if isinstance(terms, Tensor) and terms.shape[2] == 1 else terms.sum(2)

    def _spread(self, w: Spectrum) -> Tensor:
        return interleave(self.fourier.back(self.spectra.mul(w.unsqueeze(2))), self._size)

    def _joined(self, x: Tensor) -> Tensor:
        return x.reshape(*x.shape[:2], *self._size)


class _Run(NamedTuple):
    """Positions on the canvas that read neighbouring samples of x."""

    position: int
    length: int
    lowest: int
    """The least of those samples."""
    step: int
    """1 forwards, −1 in a mirror, and 0 where the border is repeated."""


class Padded(BlurProducts):
    """A blur with any border: pad onto a periodic canvas, blur there, and crop."""

    def __init__(self, stencil: Tensor, axes: Axes) -> None:
        self._axes = axes
        self._canvas = canvas(axes)
        self._runs = [_runs(axis) for axis in axes]
        self.inner = Polyphase(stencil, self._canvas)

    def apply(self, x: Tensor) -> Tensor:
        return fit(self.inner.apply(self._pad(x)), [axis.outputs for axis in self._axes])

    def adjoint(self, w: Tensor) -> Tensor:
        x = self.inner.adjoint(fit(w, self.inner.fourier.size))
        for dim, axis in enumerate(self._axes, -len(self._axes)):
            x = _fold_runs(x, dim, self._runs[dim], axis.size)
        return x

    def circulant_gram(self, w: Tensor, mu: Tensor, divide: bool) -> Tensor:
        return self.inner.circulant_gram(w, mu, divide)

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        return self.inner.gradient(fit(w, self.inner.fourier.size), self._pad(x))

    def _pad(self, x: Tensor) -> Tensor:
        sides: list[int] = []
        for dim, (axis, runs) in enumerate(zip(self._canvas, self._runs, strict=True), 2):
            parts = [_read_run(x, dim, run) for run in runs]
            x = torch.cat(parts, dim) if len(parts) > 1 else parts[0]
            before = runs[0].position
            sides = [before, axis.size - before - x.shape[dim], *sides]
        return pad(x, sides)


def _read_run(x: Tensor, dim: int, run: _Run) -> Tensor:
    if run.step == 0:
        return x.narrow(dim, run.lowest, 1).expand([run.length if d == dim else -1 for d in range(x.ndim)])
    part = x.narrow(dim, run.lowest, run.length)
    return part.flip(dim) if run.step < 0 else part


def _fold_runs(padded: Tensor, dim: int, runs: list[_Run], size: int) -> Tensor:
    """The adjoint of reading them, along the negative axis `dim`."""

    def folded(run: _Run) -> Tensor:
        part = padded.narrow(dim, run.position, run.length)
        if run.step == 0:
            return part.sum(dim, keepdim=True)
        return part.flip(dim) if run.step < 0 else part

    longest, *rest = sorted(runs, key=lambda run: -run.length * run.step)
    x = folded(longest)
    x = pad(x, [0, 0] * (-dim - 1) + [longest.lowest, size - longest.lowest - x.shape[dim]])
    for run in rest:
        part = folded(run)
        x.narrow(dim, run.lowest, part.shape[dim]).add_(part)
    return x


def _runs(axis: Axis) -> list[_Run]:
    n = axis.size
    position = axis.start
    stop = axis.start + axis.span
    if axis.padding == "zeros":
        position, stop = max(position, 0), min(stop, n)
    runs = []
    while position < stop:
        sample = extend(position, n, axis.padding)
        if 0 <= position < n or axis.padding == "circular":
            step, room = 1, n - sample
        elif axis.padding == "reflect" and n > 1:
            step = extend(position + 1, n, "reflect") - sample
            room = n - 1 - sample if step > 0 else sample
        elif axis.padding == "symmetric":
            step, room = -1 if position // n % 2 else 1, n - position % n
        else:
            step = 0
            room = -position if position < 0 else stop
        length = min(room, stop - position)
        runs.append(_Run(position - axis.start, length, sample - (length - 1) if step < 0 else sample, step))
        position += length
    return runs
