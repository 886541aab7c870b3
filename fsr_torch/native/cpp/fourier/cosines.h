// The orthonormal type-II cosine transform down the columns of pictures, by Makhoul's reordering.
#pragma once

#include "../base/shuffles.h"
#include "../base/team.h"
#include "fft.h"

class Cosines {
 public:
  // Samples are (planes, n, columns). So are the coefficients, or (planes, columns, n) if `transposed`.
  struct Job {
    Index planes, columns, back, transposed;
  };
  const Index n;

  explicit Cosines(Index n) : n(n), fft(n), cos(n), sin(n) {
    for (Index k = 0; k < n; k++) {
      double angle = std::acos(-1.0) * k / (2 * n), height = std::sqrt((k ? 2.0 : 1.0) / n) / 2;
      cos[k] = float(height * std::cos(angle)), sin[k] = float(height * std::sin(angle));
    }
  }

  // Two real strips pass as one complex one.
  void run(const Team& team, const Job& job, const float* in, float* out) const {
    Index strips = ceil_div(job.columns, 2 * LANES), area = n * job.columns;
    team.share(job.planes * strips, [&](auto next) {
      Scratch<Complex> z(n), coefficients(round_up(n, LANES));
      for (Index task; next(task);) {
        Strip strip{task % strips * 2 * LANES, job.columns};
        const float* from = in + task / strips * area;
        float* to = out + task / strips * area;
        if (job.back) {
          if (job.transposed) read_transposed(strip, from, coefficients.get());
          for (Index k = 0; k < n && !job.transposed; k++) coefficients[k] = strip.read(from, k);
          synthesise(coefficients.get(), z.get());
          for (Index i = 0; i < n; i++) strip.write(to, i, z[reordered(i)]);
        } else {
          for (Index i = 0; i < n; i++) z[reordered(i)] = strip.read(from, i);
          analyse(z.get(), coefficients.get());
          if (job.transposed) write_transposed(strip, coefficients.get(), to);
          for (Index k = 0; k < n && !job.transposed; k++) strip.write(to, k, coefficients[k]);
        }
      }
    });
  }

 private:
  struct Strip {
    Index left, columns;

    INLINE Complex read(const float* plane, Index row) const {
      const float* at = plane + row * columns + left;
      Index count = columns - left;
      return {load(at, count), count > LANES ? load(at + LANES, count - LANES) : Vector{}};
    }

    INLINE void write(float* plane, Index row, Complex v) const {
      float* at = plane + row * columns + left;
      store(at, v.re, columns - left);
      if (columns - left > LANES) store(at + LANES, v.im, columns - left - LANES);
    }
  };

  Fourier fft;
  std::vector<float> cos, sin;  // of a quarter of each frequency's angle, times half the cosine's height

  // The even samples come first, and then the odd ones backwards.
  Index reordered(Index i) const { return i % 2 ? n - 1 - i / 2 : i / 2; }

  void analyse(Complex* z, Complex* coefficients) const {
    fft.forth(z);
    for (Index k = 0; k < n; k++) {
      Complex own = z[fft.place[k]], mirror = z[fft.place[k ? n - k : 0]];
      coefficients[k] = cos[k] * (own + mirror) + sin[k] * times_minus_i(own - mirror);
    }
  }

  void synthesise(const Complex* coefficients, Complex* z) const {
    for (Index k = 0; k < n; k++) {
      Index m = k ? n - k : 0;
      Complex own = coefficients[k], mirror = coefficients[m];
      z[fft.place[k]] = cos[k] * own + cos[m] * mirror + times_minus_i(sin[m] * mirror - sin[k] * own);
    }
    fft.back(z);
  }

  // Calls body(part, k, first line) for each square of LANES coefficients and lines.
  template <class Body>
  INLINE void each_square(const Strip& strip, Body body) const {
    for (Index k = 0; k < n; k += LANES)
      body(&Complex::re, k, strip.left), body(&Complex::im, k, strip.left + LANES);
  }

  void read_transposed(const Strip& strip, const float* plane, Complex* coefficients) const {
    each_square(strip, [&](Vector Complex::* part, Index k, Index line) INLINED {
      Vector v[LANES];
      UNROLL for (int i = 0; i < LANES; i++) v[i] =
          line + i < strip.columns ? load(plane + (line + i) * n + k, n - k) : Vector{};
      transpose(v);
      UNROLL for (int i = 0; i < LANES; i++) coefficients[k + i].*part = v[i];
    });
  }

  void write_transposed(const Strip& strip, const Complex* coefficients, float* plane) const {
    each_square(strip, [&](Vector Complex::* part, Index k, Index line) INLINED {
      Vector v[LANES];
      UNROLL for (int i = 0; i < LANES; i++) v[i] = coefficients[std::min(k + i, n - 1)].*part;
      transpose(v);
      UNROLL for (int i = 0; i < LANES; i++) if (line + i < strip.columns)
          store(plane + (line + i) * n + k, v[i], n - k);
    });
  }
};
