// The FFT of a real picture.
//
// Down the columns, two real strips pass as one complex one. Their half spectra are transposed, so that the
// lanes of the FFT along the rows are vertical frequencies. A spectrum is blocks of LANES such frequencies.
#pragma once

#include "../base/shuffles.h"
#include "../base/team.h"
#include "fft.h"

// A picture may be a corner of the period, with zeros beyond.
struct Corner {
  Index rows, columns;

  Index samples() const { return rows * columns; }
};

struct Transform {
  static constexpr Index STRIP = 2 * LANES;

  Fourier down, along;
  Index blocks, pitch;

  Transform(Index height, Index width)
      : down(height),
        along(width),
        blocks(ceil_div(height / 2 + 1, LANES)),
        pitch(round_up(width, STRIP) + 1) {}

  Index size() const { return blocks * pitch; }
  // What makes `back` the inverse of `forth`.
  float unit() const { return float(0.5 / (down.n * along.n)); }

  // Transforms the columns. `along` is left to the caller, who can then use each block while it is cached.
  void forth(const Team& team, Corner corner, const float* picture, Complex* spectrum) const {
    each_strip(team, corner, [&](Index left, Complex* x) {
      std::fill(x + corner.rows, x + down.n, Complex{});
      for (Index i = 0, count = corner.columns - left; i < corner.rows; i++) {
        const float* row = picture + i * corner.columns + left;
        prefetch_next_strip<false>(row);
        x[i] = {load(row, count), count > LANES ? load(row + LANES, count - LANES) : Vector{}};
      }
      down.forth(x);
      for (Index b = 0; b < blocks; b++) separate(x, b * LANES, spectrum + b * pitch + left);
    });
    for (Index b = 0; b < blocks && corner.columns < along.n; b++)
      std::fill(spectrum + b * pitch + corner.columns, spectrum + b * pitch + along.n, Complex{});
  }

  // The reverse, added to `base` if there is one.
  void back(const Team& team, Corner corner, const Complex* spectrum, const float* base,
            float* picture) const {
    each_strip(team, corner, [&](Index left, Complex* x) {
      for (Index b = 0; b < blocks; b++) join(spectrum + b * pitch + left, b * LANES, x);
      down.back(x);
      for (Index i = 0, count = corner.columns - left; i < corner.rows; i++) {
        Index at = i * corner.columns + left;
        auto put = [&](Index j, Vector v) INLINED {
          store(picture + at + j, base ? v + load(base + at + j, count - j) : v, count - j);
        };
        prefetch_next_strip<true>(picture + at);
        if (base) prefetch_next_strip<false>(base + at);
        put(0, x[i].re);
        if (count > LANES) put(LANES, x[i].im);
      }
    });
  }

  // Calls body(where a block begins, its number).
  template <class Body>
  void each_block(const Team& team, Body body) const {
    team.share(blocks, [&](auto next) {
      for (Index b; next(b);) body(b * pitch, b);
    });
  }

 private:
  // The hardware does not foresee it.
  template <bool ForWriting>
  static INLINE void prefetch_next_strip(const float* row) {
    for (Index j = STRIP; j < 2 * STRIP; j += 16)
      __builtin_prefetch(row + j + std::min<Index>(STRIP, 16) - 1, ForWriting, 2);
  }

  template <class Body>
  void each_strip(const Team& team, Corner corner, Body body) const {
    team.share(ceil_div(corner.columns, STRIP), [&](auto next) {
      Scratch<Complex> column(down.n);
      for (Index i; next(i);) body(i * STRIP, column.get());
    });
  }

  Index place(Index k) const { return down.place[k]; }
  Index mirror(Index k) const { return down.place[k ? down.n - k : 0]; }

  // Twice the spectra of the two real strips in x, at LANES frequencies from `first` on.
  INLINE void separate(const Complex* x, Index first, Complex* line) const {
    auto part = [&](Index at, Vector Complex::* member, auto combine) INLINED {
      Vector v[LANES];
      UNROLL for (int i = 0; i < LANES; i++) {
        Index k = std::min(first + i, down.n / 2);
        v[i] = combine(x[place(k)], x[mirror(k)]);
      }
      transpose(v);
      UNROLL for (int j = 0; j < LANES; j++) line[at + j].*member = v[j];
    };
    part(0, &Complex::re, [](const Complex& z, const Complex& m) INLINED { return z.re + m.re; });
    part(0, &Complex::im, [](const Complex& z, const Complex& m) INLINED { return z.im - m.im; });
    part(LANES, &Complex::re, [](const Complex& z, const Complex& m) INLINED { return z.im + m.im; });
    part(LANES, &Complex::im, [](const Complex& z, const Complex& m) INLINED { return m.re - z.re; });
  }

  // The reverse.
  INLINE void join(const Complex* line, Index first, Complex* x) const {
    Index count = down.n / 2 + 1 - first;
    auto part = [&](Vector Complex::* member, auto write) INLINED {
      Vector even[LANES], odd[LANES];
      UNROLL for (int j = 0; j < LANES; j++) even[j] = line[j].*member;
      transpose(even);
      UNROLL for (int j = 0; j < LANES; j++) odd[j] =
          member == &Complex::re ? line[LANES + j].im : line[LANES + j].re;
      transpose(odd);
      UNROLL for (int i = 0; i < LANES; i++) if (i < count)
          write(x[place(first + i)], x[mirror(first + i)], even[i], odd[i]);
    };
    part(&Complex::re,
         [](Complex& z, Complex& m, Vector a, Vector b) INLINED { m.re = a + b, z.re = a - b; });
    part(&Complex::im,
         [](Complex& z, Complex& m, Vector a, Vector b) INLINED { m.im = b - a, z.im = b + a; });
  }
};
