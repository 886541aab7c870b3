// Moves rows between a picture and its phases: phase q holds the samples q, q + scale, …
#pragma once

#include "common.h"

enum Padding : Index { CIRCULAR, REFLECT, REPLICATE, ZEROS, VALID };

// The sample that a position reads on an axis of n samples, or -1 for none.
inline Index extend(Index position, Index n, Padding padding) {
  if (0 <= position && position < n) return position;
  if (padding == REPLICATE) return position < 0 ? 0 : n - 1;
  if (padding != CIRCULAR && padding != REFLECT) return -1;
  Index period = padding == CIRCULAR ? n : std::max<Index>(2 * n - 2, 1);
  position -= floor_div(position, period) * period;
  return position < n ? position : period - position;
}

// The positions [first, last) of a row, in chunks that fill one vector of each phase.
class Phases {
 public:
  Index origin;  // where position 0 lies in a phase
  Index length;  // of a phase

  Phases(Index first, Index last, Index n, Index scale, Padding padding) : n(n), scale(scale) {
    Index chunk = LANES * scale, low = floor_div(first, chunk), high = ceil_div(last, chunk);
    origin = -low * LANES, length = (high - low) * LANES;
    for (Index at = low * chunk; at < high * chunk; at += chunk) {
      Index start = extend(at, n, padding);
      bool straight = start >= 0;
      for (Index i = 0; i < chunk; i++) straight &= extend(at + i, n, padding) == start + i;
      Index column = at / scale + origin;
      if (straight && (at == start || padding == CIRCULAR)) {
        (at == start ? inside : wrapped).push_back({column, start});
        continue;
      }
      for (Index i = 0; i < chunk; i++) {
        Index sample = first <= at + i && at + i < last ? extend(at + i, n, padding) : -1;
        if (sample >= 0) singles.push_back({i % scale, column + i / scale, sample});
      }
      ragged.push_back(column);
    }
  }

  // Writes phase q of the row to phases + q·step. No row reads as zeros.
  void split(const float* row, float* phases, Index step) const {
    for (Index q = 0; q < scale; q++) {
      if (!row) std::fill_n(phases + q * step, length, 0.f);
      for (Index column : ragged) store(phases + q * step + column, Vector{});
    }
    if (!row) return;
    with_scale([&](auto s) {
      for (auto [column, start] : inside) deinterleave(s, row + start, phases + column, step);
      for (auto [column, start] : wrapped) deinterleave(s, row + start, phases + column, step);
    });
    for (auto [q, column, sample] : singles) phases[q * step + column] = row[sample];
  }

  // The adjoint of `split`, added to `base`, which may be the row itself. It needs first ≤ 0.
  void merge(const float* phases, Index step, const float* base, float* row) const {
    Index whole = inside.size() * LANES * scale;
    std::memmove(row + whole, base + whole, (n - whole) * sizeof(float));
    with_scale([&](auto s) {
      for (auto [column, at] : inside) interleave(s, phases + column, step, base + at, row + at);
      for (auto [column, at] : wrapped) interleave(s, phases + column, step, row + at, row + at);
    });
    for (auto [q, column, sample] : singles) row[sample] += phases[q * step + column];
  }

 private:
  struct Chunk {
    Index column, start;
  };
  struct Single {
    Index phase, column, sample;
  };
  Index n, scale;
  std::vector<Chunk> inside, wrapped;  // chunks that are contiguous in the row
  std::vector<Index> ragged;           // the others, which move sample by sample
  std::vector<Single> singles;

  // The common scales are constants, so that their loops become shuffles.
  template <class Body>
  INLINE void with_scale(Body body) const {
    if (scale == 1) return body(std::integral_constant<Index, 1>{});
    if (scale == 2) return body(std::integral_constant<Index, 2>{});
    if (scale == 3) return body(std::integral_constant<Index, 3>{});
    if (scale == 4) return body(std::integral_constant<Index, 4>{});
    body(scale);
  }

  // Lane i of vector `To` is number `Number(To, i)` of the S·LANES in v, or stays if that is
  // not in vector `From`.
  template <int S, int (*Number)(int, int), int To, int From>
  static constexpr int pick(int i) {
    int number = Number(To, i);
    if (From == 1 && number < LANES) return number;
    return number / LANES == From ? LANES + number % LANES : i;
  }
  template <int S, int (*Number)(int, int), int To = 0>
  static INLINE void permute(const Vector (&v)[S], Vector (&out)[S]) {
    out[To] = v[0];
    if constexpr (S > 1) out[To] = shuffle<pick<S, Number, To, 1>>(out[To], v[1]);
    if constexpr (S > 2) out[To] = shuffle<pick<S, Number, To, 2>>(out[To], v[2]);
    if constexpr (To + 1 < S) permute<S, Number, To + 1>(v, out);
  }
  template <int S>
  static constexpr int apart(int phase, int i) {
    return i * S + phase;
  }
  template <int S>
  static constexpr int together(int part, int i) {
    return (part * LANES + i) % S * LANES + (part * LANES + i) / S;
  }

  template <class Scale>
  static INLINE void deinterleave(Scale s, const float* __restrict row, float* __restrict phases, Index step) {
    if constexpr (std::is_same_v<Scale, Index>) {
      for (Index q = 0; q < s; q++)
        for (int i = 0; i < LANES; i++) phases[q * step + i] = row[i * s + q];
    } else if constexpr (Scale::value == 4) {
      Vector a[2], b[2], c[2];
      permute<2, apart<2>>({load(row), load(row + LANES)}, a);
      permute<2, apart<2>>({load(row + 2 * LANES), load(row + 3 * LANES)}, b);
      UNROLL for (int q = 0; q < 2; q++) {
        permute<2, apart<2>>({a[q], b[q]}, c);
        store(phases + q * step, c[0]), store(phases + (q + 2) * step, c[1]);
      }
    } else {
      constexpr int S = Scale::value;
      Vector v[S], out[S];
      UNROLL for (int q = 0; q < S; q++) v[q] = load(row + q * LANES);
      permute<S, apart<S>>(v, out);
      UNROLL for (int q = 0; q < S; q++) store(phases + q * step, out[q]);
    }
  }

  template <class Scale>
  static INLINE void interleave(Scale s, const float* phases, Index step, const float* base, float* row) {
    if constexpr (std::is_same_v<Scale, Index>) {
      for (Index q = 0; q < s; q++)
        for (int i = 0; i < LANES; i++) row[i * s + q] = base[i * s + q] + phases[q * step + i];
    } else if constexpr (Scale::value == 4) {
      Vector a[2], b[2], c[2];
      permute<2, together<2>>({load(phases), load(phases + 2 * step)}, a);
      permute<2, together<2>>({load(phases + step), load(phases + 3 * step)}, b);
      UNROLL for (int q = 0; q < 2; q++) {
        permute<2, together<2>>({a[q], b[q]}, c);
        UNROLL for (int j = 0; j < 2; j++) store(row + (2*q+j) * LANES, load(base + (2*q+j) * LANES) + c[j]);
      }
    } else {
      constexpr int S = Scale::value;
      Vector v[S], out[S];
      UNROLL for (int q = 0; q < S; q++) v[q] = load(phases + q * step);
      permute<S, together<S>>(v, out);
      UNROLL for (int q = 0; q < S; q++) store(row + q * LANES, load(base + q * LANES) + out[q]);
    }
  }
};
