// What the FFT makes diagonal: a periodic blur's Gram matrix, and at scale 1 its whole solve.
#pragma once

#include "eigenvalues.h"
#include "spectrum.h"

// The planes of a call, and the shape of their μ.
struct Batch {
  Planes planes;
  Broadcast mus;
};

// G = A Aᵀ, for a blur that wraps around.
class Circulant {
 public:
  struct Shape {
    Broadcast stencils;
    Decimation rows, columns;
  };
  const Shape shape;

  Circulant(const Team& team, const Shape& shape, const float* stencils)
      : shape(shape),
        fft(shape.rows.outputs, shape.columns.outputs),
        eigenvalues(shape.stencils.batch * shape.stencils.channels * fft.blocks * block_size()) {
    Angles vertical(shape.rows.outputs), horizontal(shape.columns.outputs);
    team.nest(shape.stencils.batch * shape.stencils.channels, [&](Team inner, auto next) {
      for (Index i; next(i);) {
        Autocorrelation lags(shape.rows, shape.columns, stencils + i * shape.rows.taps * shape.columns.taps);
        fft.each_block(inner, [&](Index, Index block) {
          lags.spectrum(vertical, horizontal, block * LANES, values_of(i, block));
        });
      }
    });
  }

  // out = (G + μ) in, or its inverse.
  void filter(const Team& team, const Batch& batch, Corner corner, const float* mus, bool invert,
              const float* in, float* out) const {
    team.nest(batch.planes.count, [&](Team inner, auto next) {
      Scratch<Complex> spectrum(fft.size());
      for (Index plane; next(plane);) {
        Index stencil = shape.stencils.at(batch.planes, plane);
        float mu = mus[batch.mus.at(batch.planes, plane)], unit = fft.unit();
        fft.forth(inner, corner, in + plane * corner.samples(), spectrum.get());
        fft.each_block(inner, [&](Index at, Index block) {
          const float* value = values_of(stencil, block);
          Complex* line = &spectrum[at];
          fft.along.forth(line);
          for (Index j = 0; j < fft.along.n; j++) {
            Vector gain = load(value + j * LANES) + mu;
            Complex& z = line[fft.along.place[j]];
            z = (invert ? unit / gain : unit * gain) * z;
          }
          fft.along.back(line);
        });
        fft.back(inner, corner, spectrum.get(), nullptr, out + plane * corner.samples());
      }
    });
  }

 private:
  Transform fft;
  Scratch<float> eigenvalues;  // (stencil, block, horizontal frequency, lane)

  Index block_size() const { return shape.columns.outputs * LANES; }
  float* values_of(Index stencil, Index block) const {
    return &eigenvalues[(stencil * fft.blocks + block) * block_size()];
  }
};

// The closed form at scale 1, which takes two transforms and one inverse however large the stencil is.
class Deconvolution {
 public:
  struct Shape {
    Broadcast stencils;
    Corner size;
  };
  const Shape shape;

  // `folded` are the stencils on the periodic grid, with the tap for the output's own pixel first.
  Deconvolution(const Team& team, const Shape& shape, const float* folded)
      : shape(shape),
        fft(shape.size.rows, shape.size.columns),
        spectra(shape.stencils.batch * shape.stencils.channels * fft.size()) {
    for (Index i = 0; i < shape.stencils.batch * shape.stencils.channels; i++) {
      Complex* spectrum = &spectra[i * fft.size()];
      fft.forth(team, shape.size, folded + i * shape.size.samples(), spectrum);
      fft.each_block(team, [&](Index at, Index) { fft.along.forth(spectrum + at); });
    }
  }

  // No y means zeros, and w may be left out.
  void solve(const Team& team, const Planes& planes, Broadcast mu_shape, const float* mus, const float* y,
             const float* prior, float* w, float* x) const {
    team.nest(planes.count, [&](Team inner, auto next) {
      // They begin as the spectra of the prior and y, and end as those of Aᵀ w and w.
      Scratch<Complex> sharp(fft.size()), blurred(y || w ? fft.size() : 0);
      if (w && !y) std::fill_n(blurred.get(), fft.size(), Complex{});  // `back` reads past the last column
      for (Index plane; next(plane);) {
        Index first = plane * shape.size.samples();
        const Complex* stencil = &spectra[shape.stencils.at(planes, plane) * fft.size()];
        float mu = mus[mu_shape.at(planes, plane)], unit = fft.unit();
        fft.forth(inner, shape.size, prior + first, sharp.get());
        if (y) fft.forth(inner, shape.size, y + first, blurred.get());
        fft.each_block(inner, [&](Index at, Index) {
          fft.along.forth(&sharp[at]);
          if (y) fft.along.forth(&blurred[at]);
          Complex *high = sharp.get(), *low = blurred.get();
          for (Index j = at; j < at + fft.along.n; j++) {
            Complex k = 0.5f * stencil[j], residual = (y ? low[j] : Complex{}) - conjugate(k) * high[j];
            Complex weight = unit / (k.re * k.re + k.im * k.im + mu) * residual;
            high[j] = k * weight;
            if (w) low[j] = weight;
          }
          fft.along.back(&sharp[at]);
          if (w) fft.along.back(&blurred[at]);
        });
        fft.back(inner, shape.size, sharp.get(), prior + first, x + first);
        if (w) fft.back(inner, shape.size, blurred.get(), nullptr, w + first);
      }
    });
  }

 private:
  Transform fft;
  Scratch<Complex> spectra;
};
