// The eigenvalues of a periodic blur's Gram matrix: the spectrum of its stencil's decimated autocorrelation.
//
// Small eigenvalues are differences of large terms, so everything here is in double precision.
#pragma once

#include <cmath>

#include "../base/common.h"

// One axis of the blur. `outputs` is the period of y.
struct Decimation {
  Index outputs, taps, scale;

  Index last_lag() const { return (taps - 1) / scale; }
};

// The cosines and sines of the whole multiples of 2π/n.
struct Angles {
  std::vector<double> cos, sin;

  explicit Angles(Index n) : cos(n), sin(n) {
    for (Index k = 0; k < n; k++) {
      double angle = 2 * std::acos(-1.0) * k / n;
      cos[k] = std::cos(angle), sin[k] = std::sin(angle);
    }
  }
};

class Autocorrelation {
 public:
  Autocorrelation(Decimation rows, Decimation columns, const float* stencil)
      : rows(rows), columns(columns), lags((2 * rows.last_lag() + 1) * (columns.last_lag() + 1)) {
    Index pitch = columns.taps + WIDTH;  // a vector may overhang a row, into zeros
    std::vector<double> taps(rows.taps * pitch);
    for (Index i = 0; i < rows.taps; i++)
      std::copy_n(stencil + i * columns.taps, columns.taps, &taps[i * pitch]);
    for (Index right = 0; right <= columns.last_lag(); right++)
      for (Index down = -rows.last_lag(); down <= rows.last_lag(); down++)
        lags[place(down, right)] = overlap(taps.data(), pitch, down * rows.scale, right * columns.scale);
  }

  // Writes (horizontal frequency, lane), for the LANES vertical frequencies from `first` on.
  void spectrum(const Angles& vertical, const Angles& horizontal, Index first, float* out) const {
    std::vector<Lanes> partial = down_the_rows(vertical, first);
    Index width = columns.outputs;
    for (Index j = 0; j <= width / 2; j++) {
      double even[LANES] = {}, odd[LANES] = {};
      Index angle = 0;
      for (const Lanes& lag : partial) {
        for (int i = 0; i < LANES; i++) {
          even[i] += horizontal.cos[angle] * lag.re[i];
          odd[i] += horizontal.sin[angle] * lag.im[i];
        }
        angle = wrapped(angle + j, width);
      }
      for (int i = 0; i < LANES; i++) {
        out[j * LANES + i] = not_negative(even[i] - odd[i]);
        out[wrapped(width - j, width) * LANES + i] = not_negative(even[i] + odd[i]);
      }
    }
  }

 private:
  using Doubles = double __attribute__((vector_size(4 * LANES)));
  static constexpr Index WIDTH = LANES / 2;

  struct Lanes {
    double re[LANES], im[LANES];
  };

  Decimation rows, columns;
  std::vector<double> lags;  // those to the left mirror those to the right, and are left out

  Index place(Index down, Index right) const {
    return right * (2 * rows.last_lag() + 1) + rows.last_lag() + down;
  }

  static Index wrapped(Index angle, Index n) { return angle < n ? angle : angle - n; }
  static float not_negative(double value) { return value < 0 ? 0 : float(value); }  // a NaN stays

  // The inner product of the stencil with itself, moved by so many taps.
  double overlap(const double* taps, Index pitch, Index down, Index right) const {
    Doubles sums{};
    for (Index i = std::max<Index>(-down, 0); i < std::min(rows.taps - down, rows.taps); i++)
      for (Index j = 0; j < columns.taps - right; j += WIDTH) {
        Doubles here, there;
        std::memcpy(&here, taps + i * pitch + j, sizeof here);
        std::memcpy(&there, taps + (i + down) * pitch + j + right, sizeof there);
        sums += here * there;
      }
    double sum = 0;
    for (Index i = 0; i < WIDTH; i++) sum += sums[i];
    return sum;
  }

  // For each lag to the right, the vertical transform. It counts twice where it stands for its mirror too.
  std::vector<Lanes> down_the_rows(const Angles& vertical, Index first) const {
    std::vector<Lanes> partial(columns.last_lag() + 1);
    Index frequency[LANES], angle[LANES] = {};
    for (int i = 0; i < LANES; i++) frequency[i] = std::min(first + i, rows.outputs / 2);
    for (Index down = 0; down <= rows.last_lag(); down++) {
      Lanes wave;
      for (int i = 0; i < LANES; i++) {
        wave.re[i] = vertical.cos[angle[i]], wave.im[i] = vertical.sin[angle[i]];
        angle[i] = wrapped(angle[i] + frequency[i], rows.outputs);
      }
      for (Index right = 0; right <= columns.last_lag(); right++) {
        double count = right ? 2 : 1;
        double below = count * lags[place(down, right)], above = down ? count * lags[place(-down, right)] : 0;
        for (int i = 0; i < LANES; i++) {
          partial[right].re[i] += (below + above) * wave.re[i];
          partial[right].im[i] += (below - above) * wave.im[i];
        }
      }
    }
    return partial;
  }
};
