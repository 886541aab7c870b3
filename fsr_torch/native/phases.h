// Moves rows between a picture and its phases: phase q holds the samples q, q + scale, …
#pragma once

#include "shuffles.h"

enum Padding : Index { CIRCULAR, REFLECT, REPLICATE, ZEROS, VALID };

// The sample that a position reads on an axis of n samples, or -1 for none.
inline Index extend(Index position, Index n, Padding padding) {
  if (0 <= position && position < n) return position;
  if (padding == REPLICATE) return position < 0 ? 0 : n - 1;
  if (padding != CIRCULAR && padding != REFLECT) return -1;
  Index period = padding == CIRCULAR ? n : std::max<Index>(2 * n - 2, 1);
  position += position < 0 ? period : position >= period ? -period : 0;  // most often enough
  if (position < 0 || position >= period) position -= floor_div(position, period) * period;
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
    if (whole < n) std::memmove(row + whole, base + whole, (n - whole) * sizeof(float));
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

  template <class Scale>
  static INLINE void deinterleave(Scale s, const float* row, float* phases, Index step) {
    if constexpr (std::is_same_v<Scale, Index>) {
      for (Index q = 0; q < s; q++)
        for (int i = 0; i < LANES; i++) phases[q * step + i] = row[i * s + q];
    } else {
      Vector v[Scale::value];
      UNROLL for (int q = 0; q < Scale::value; q++) v[q] = load(row + q * LANES);
      unzip(v);
      UNROLL for (int q = 0; q < Scale::value; q++) store(phases + q * step, v[q]);
    }
  }

  template <class Scale>
  static INLINE void interleave(Scale s, const float* phases, Index step, const float* base, float* row) {
    if constexpr (std::is_same_v<Scale, Index>) {
      for (Index q = 0; q < s; q++)
        for (int i = 0; i < LANES; i++) row[i * s + q] = base[i * s + q] + phases[q * step + i];
    } else {
      Vector v[Scale::value];
      UNROLL for (int q = 0; q < Scale::value; q++) v[q] = load(phases + q * step);
      zip(v);
      UNROLL for (int q = 0; q < Scale::value; q++) store(row + q * LANES, load(base + q * LANES) + v[q]);
    }
  }
};
