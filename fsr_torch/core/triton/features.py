"""A feature layer from padding to crop. Its prior is y itself, so the whole solve is scale² filters of y.

With the spectra H of the phases' blurs, and G = (1 − Σ H) / (Σ |H|² + μ), w is G Y and a phase of x is
Y + conj(H) w. Spectra are contiguous, and a program of the filters serves one channel of the whole batch.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fsr_torch.core.geometry import Axis
from fsr_torch.core.products.features import FeatureGeometry
from fsr_torch.core.triton.blur import geometry_of
from fsr_torch.core.triton.borders import extend, fold
from fsr_torch.core.triton.launching import COLUMNS, ROWS, launch, new_like, numbers, picture, tiling
from fsr_torch.core.triton.spectra import (
    conj,
    load,
    phase_spectrum,
    plus,
    power,
    scaled,
    store,
    times,
    wave,
    zero,
)
from fsr_torch.core.triton.tiles import decoded, own_tile, plane_of, stencil_of
from fsr_torch.support.tensors import Size

_BLOCK, _WARPS = 256, 4
"""The frequencies that a program of the filters takes."""


class TritonFeatures:
    """The `FusedFeatures` for a y of `size`."""

    def __init__(self, size: Size, taps: int, geometry: FeatureGeometry) -> None:
        self._size = size
        self._taps = taps
        self._scale, _, self._margin, self._padding = geometry
        self._start = geometry.start(taps)
        self._padded = tuple([n + 2 * geometry.margin for n in size])
        self._half = self._padded[0], self._padded[1] // 2 + 1
        axes = [Axis(n * self._scale, n, taps, self._scale, self._start, "circular") for n in self._padded]
        self._geometry = geometry_of(tuple(axes), flip=True)

    def solve(self, y: Tensor, kernel: Tensor, mu: Tensor) -> tuple[Tensor, list[Tensor]]:
        batch, channels = y.shape[:2]
        of_y = _spectrum(extend(y, (-self._margin,) * 2, self._padded, self._padding))
        of_blurs = of_y.new_empty(channels, self._scale**2, *self._half, 2)
        programs, tiles = tiling(of_blurs.shape[:4])
        launch(
            _spectra,
            programs,
            picture(kernel),
            picture(of_blurs.flatten(3)),
            tiles,
            self._geometry,
            ROWS,
            COLUMNS,
        )
        of_x = of_y.new_empty(batch, *of_blurs.shape)
        self._filter(_filter, mu, of_blurs, of_y, of_x)
        x = new_like(y, tuple([self._scale * n for n in self._size]), y.dtype)
        self._as_phases(x).copy_(self._cropped(self._pictures(of_x)))
        return x, [of_blurs, of_y]

    def gradients(self, by_x: Tensor, y: Tensor, kernel: Tensor, mu: Tensor, *kept: Tensor) -> list[Tensor]:
        (batch, channels), scale = y.shape[:2], self._scale
        phases = mu.new_zeros(batch, channels, scale, scale, *self._padded)
        self._cropped(phases).copy_(self._as_phases(by_x))
        # One inverse FFT serves all three gradients.
        found = mu.new_empty(batch + scale**2 + 1, channels, *self._half, 2)
        self._filter(_gradients, mu, *kept, _spectrum(phases), found)
        by_padded, by_phases, by_mu = self._pictures(found).split([batch, scale**2, 1])

        by_y = fold(by_padded, (-self._margin,) * 2, self._padding, None, new_like(y, self._size, y.dtype))
        by_pixels = by_phases.unflatten(0, (scale, scale)).permute(2, 3, 0, 4, 1).flatten(1, 2).flatten(2)
        by_stencil = extend(by_pixels[None], (self._start,) * 2, (self._taps,) * 2, "circular")
        return [by_y, by_stencil.flip(2, 3), by_mu[..., :1, :1].clone()]

    def _filter(self, kernel: object, mu: Tensor, of_blurs: Tensor, of_y: Tensor, *others: Tensor) -> None:
        batch, channels = of_y.shape[:2]
        frequencies = self._half[0] * self._half[1]
        programs, tiles = tiling((1, channels, 1, frequencies), 1, _BLOCK)
        sizes = numbers(batch, channels, self._scale**2, frequencies)
        norm = 1 / (self._padded[0] * self._padded[1])
        launch(
            kernel, programs, picture(mu), of_blurs, of_y, *others, tiles, sizes, norm, _BLOCK, warps=_WARPS
        )

    def _pictures(self, spectra: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.view_as_complex(spectra), self._padded, norm="forward")

    def _as_phases(self, x: Tensor) -> Tensor:
        """The view (B, C, scale, scale, h, w) of a picture like x."""
        return x.unflatten(3, (-1, self._scale)).unflatten(2, (-1, self._scale)).permute(0, 1, 3, 5, 2, 4)

    def _cropped(self, phases: Tensor) -> Tensor:
        """The same view of padded phases."""
        margin, (height, width) = self._margin, self._size
        phases = phases.view(*phases.shape[:2], self._scale, self._scale, *self._padded)
        return phases[..., margin : margin + height, margin : margin + width]


def _spectrum(x: Tensor) -> Tensor:
    return torch.view_as_real(torch.fft.rfft2(x).contiguous())


@triton.jit
def _spectra(
    kernel: tl.tuple,
    out: tl.tuple,
    tiles: tl.tuple,
    geometry: tl.tuple,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """H for each channel and each phase of x."""
    _, _, rows, columns, scale, _, start, _, taps, _, flip = decoded(geometry)
    plane, down, across = own_tile(tiles)
    channel, phase = plane
    u = down * ROWS + tl.arange(0, ROWS)[:, None]
    v = across * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    # The first tap that reads this phase, and how many samples away from y's own that pixel lies.
    a = ((phase // scale - start) % scale + scale) % scale
    b = ((phase % scale - start) % scale + scale) % scale
    shift = times(
        wave(u * ((start + a - phase // scale) // scale), rows),
        wave(v * ((start + b - phase % scale) // scale), columns),
    )
    stencil = stencil_of(kernel, (0, channel), taps, taps, flip)
    spectrum = phase_spectrum(stencil, (a, b), (taps, taps), (scale, scale), wave(u, rows), wave(v, columns))
    pairs, pitch, _ = plane_of(out, plane)
    store(pairs + u * pitch, v, times(spectrum, shift), (u < rows) & (v <= columns // 2))


@triton.jit
def _gains(
    mu: tl.tuple, of_blurs: tl.tensor, tiles: tl.tuple, sizes: tl.tuple, BLOCK: tl.constexpr
) -> tl.tuple:
    """This program's channel, its frequencies and which of them exist; 1 − Σ H; and 1 / (Σ |H|² + μ)."""
    _, _, phases, frequencies = decoded(sizes)
    plane, _, across = own_tile(tiles)
    channel = plane[1].to(tl.int64)
    f = across * BLOCK + tl.arange(0, BLOCK)
    total, values = zero(f), tl.zeros((BLOCK,), tl.float32)
    for p in range(phases):
        h = load(of_blurs, (channel * phases + p) * frequencies + f, f < frequencies)
        total, values = plus(total, h), values + power(h)
    return (
        channel,
        f,
        f < frequencies,
        (1 - total[0], -total[1]),
        1 / (values + tl.load(plane_of(mu, plane)[0])),
    )


@triton.jit
def _filter(
    mu: tl.tuple, of_blurs: tl.tensor, of_y: tl.tensor, of_x: tl.tensor, tiles: tl.tuple, sizes: tl.tuple,
    norm: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    batch, channels, phases, frequencies = decoded(sizes)
    channel, f, exists, rest, inverse = _gains(mu, of_blurs, tiles, sizes, BLOCK)
    for p in range(phases):
        h = load(of_blurs, (channel * phases + p) * frequencies + f, exists)
        gain = scaled(plus(times(conj(h), scaled(rest, inverse)), (1.0, 0.0)), norm)
        for sample in range(batch):
            plane = sample * channels + channel
            y = load(of_y, plane * frequencies + f, exists)
            store(of_x, (plane * phases + p) * frequencies + f, times(gain, y), exists)


@triton.jit
def _gradients(
    mu: tl.tuple, of_blurs: tl.tensor, of_y: tl.tensor, by_x: tl.tensor, out: tl.tensor, tiles: tl.tuple,
    sizes: tl.tuple, norm: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The spectra of the gradients by y, by each phase's taps and by μ, in that order."""
    # This is the rule of system.py. For the phases D of x's gradient, Q = −Σ H D / (Σ |H|² + μ) and
    # P = D + conj(H) Q. With sums over the batch, U = Σ conj(Y) Q and M = Σ conj(w) Q = conj(G) U:
    #     ∂y = Σ P − Q = Σ D − conj(1 − Σ H) Q      ∂μ = M
    #     ∂H = Σ conj(w) P + conj(Q) X = conj(G) Σ conj(Y) D + 2 Re(M) conj(H) + conj(U)
    batch, channels, phases, frequencies = decoded(sizes)
    channel, f, exists, rest, inverse = _gains(mu, of_blurs, tiles, sizes, BLOCK)
    u = zero(f)
    for sample in range(batch):
        plane = sample * channels + channel
        total, blurred = zero(f), zero(f)
        for p in range(phases):
            d = load(by_x, (plane * phases + p) * frequencies + f, exists)
            total = plus(total, d)
            blurred = plus(
                blurred, times(load(of_blurs, (channel * phases + p) * frequencies + f, exists), d)
            )
        q = scaled(blurred, -inverse)
        store(
            out,
            plane * frequencies + f,
            scaled(plus(total, times(conj(rest), scaled(q, -1.0))), norm),
            exists,
        )
        u = plus(u, times(conj(load(of_y, plane * frequencies + f, exists)), q))
    conj_g = scaled(conj(rest), inverse)
    m = times(conj_g, u)
    store(out, ((batch + phases) * channels + channel) * frequencies + f, scaled(m, norm), exists)
    for p in range(phases):
        t = zero(f)
        for sample in range(batch):
            plane = sample * channels + channel
            d = load(by_x, (plane * phases + p) * frequencies + f, exists)
            t = plus(t, times(conj(load(of_y, plane * frequencies + f, exists)), d))
        h = load(of_blurs, (channel * phases + p) * frequencies + f, exists)
        by_h = plus(plus(times(conj_g, t), scaled(conj(h), 2 * m[0])), conj(u))
        store(out, ((batch + p) * channels + channel) * frequencies + f, scaled(by_h, norm), exists)
