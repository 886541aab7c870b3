// Moves rows between a picture and its phases: phase q holds the samples q, q + scale, …
#pragma once

#include <numeric>

#include "../base/shuffles.h"

enum Padding : Index { CIRCULAR, REFLECT, REPLICATE, ZEROS, VALID, SYMMETRIC };

// The sample that a position reads on an axis of n samples, or -1 for none.
inline Index extend(Index position, Index n, Padding padding) {
  if (0 <= position && position < n) return position;
  if (padding == REPLICATE) return position < 0 ? 0 : n - 1;
  if (padding == ZEROS || padding == VALID) return -1;
  Index repeat = padding == SYMMETRIC;  // whether the mirror repeats the border sample
  Index period = padding == CIRCULAR ? n : std::max<Index>(2 * (n - 1 + repeat), 1);
  position += position < 0 ? period : position >= period ? -period : 0;  // most often enough
  if (position < 0 || position >= period) position -= floor_div(position, period) * period;
  return position < n ? position : period - repeat - position;
}

// The positions [first, last) of a row, in chunks that fill one vector of each phase.
class Phases {
 public:
  Index origin;  // where position 0 lies in a phase
  Index length;  // of a phase

  Phases(Index first, Index last, Index n, Index scale, Padding padding) : n(n), scale(scale) {
    Index chunk = LANES * scale, unit = std::lcm<Index>(LANES, scale), begin = floor_div(first, unit) * unit;
    origin = -begin / scale;
    length = ceil_div(last - begin, chunk) * LANES;
    for (Index column = 0; column < length; column += LANES) {
      Index at = begin + column * scale;
      if (at >= 0 && at + chunk <= n) {
        if (inside_begin == inside_end) inside_begin = at;
        inside_end = at + chunk;
        continue;
      }
      outside.push_back(column);
      for (Index vector = at; vector < at + chunk; vector += LANES) {
        Index start = extend(vector, n, padding);
        bool contiguous = start >= 0 && start + LANES <= n && (start == vector || padding == CIRCULAR);
        bool needed = vector < last && vector + LANES > first;
        starts.push_back(contiguous && needed ? start : -1);
        for (Index i = std::max(vector, first); !contiguous && i < std::min(vector + LANES, last); i++)
          if (Index sample = extend(i, n, padding); sample >= 0)
            singles.push_back({(i - begin) % scale, (i - begin) / scale, sample});
      }
    }
  }

  // Writes phase q of row r to lines + r·pitch + q·length.
  void split(const float* const* rows, Index count, float* lines, Index pitch) const {
    with_scale([&, step = length, begin = inside_begin, end = inside_end](auto s) INLINED {
      for (Index r = 0; r < count; r++) {
        const float* row = rows[r];
        float* to = lines + r * pitch + origin + begin / s;
        for (Index at = begin; at < end; at += LANES * s, to += LANES)
          deinterleave(s, to, step, [&](Index v) INLINED { return load(row + at + v * LANES); });
      }
      const Index* start = starts.data();
      for (Index column : outside) {
        for (Index r = 0; r < count; r++)
          deinterleave(s, lines + r * pitch + column, step, [&, row = rows[r]](Index v) INLINED {
            return start[v] < 0 ? Vector{} : load(row + start[v]);
          });
        start += s;
      }
    });
    for (auto [q, column, sample] : singles) {
      float* to = lines + q * length + column;
      for (Index r = 0; r < count; r++) to[r * pitch] = rows[r][sample];
    }
  }

  // A row that `merge` writes: its base, which may be the row itself, plus the phases from `line` on.
  struct Target {
    const float *line, *base;
    float* row;
  };

  // The adjoint of `split`, for phases that are `step` apart. Targets may share a row if it is their base.
  void merge(const Target* first, const Target* last, Index step) const {
    with_scale([&, n = n, begin = inside_begin, end = inside_end](auto s) INLINED {
      for (const Target* target = first; target != last; target++) {
        const float *from = target->line + origin + begin / s, *base = target->base;
        float* row = target->row;
        for (Index at = 0; at < begin; at += LANES) store(row + at, held(load(base + at)));
        for (Index at = begin; at < end; at += LANES * s, from += LANES)
          interleave(s, from, step, [&](Index v, Vector values) INLINED {
            store(row + at + v * LANES, load(base + at + v * LANES) + values);
          });
        for (Index at = end; at < n; at += LANES) store(row + at, load(base + at, n - at), n - at);
      }
      const Index* start = starts.data();
      for (Index column : outside) {
        for (const Target* target = first; target != last; target++)
          interleave(s, target->line + column, step, [&, row = target->row](Index v, Vector values) INLINED {
            if (start[v] >= 0) store(row + start[v], load(row + start[v]) + values);
          });
        start += s;
      }
    });
    for (auto [q, column, sample] : singles)
      for (const Target* target = first; target != last; target++)
        target->row[sample] += target->line[q * step + column];
  }

 private:
  struct Single {
    Index phase, column, sample;
  };
  Index n, scale;
  Index inside_begin = 0, inside_end = 0;  // the samples of the chunks that lie within the row
  std::vector<Index> outside;              // the columns of the other chunks
  std::vector<Index> starts;               // for each of their vectors, its first sample, or -1
  std::vector<Single> singles;             // the samples of vectors that are not contiguous in the row

  // The common scales are constants, so that their loops become shuffles.
  template <class Body>
  INLINE void with_scale(Body body) const {
    if (scale == 1) return body(std::integral_constant<Index, 1>{});
    if (scale == 2) return body(std::integral_constant<Index, 2>{});
    if (scale == 3) return body(std::integral_constant<Index, 3>{});
    if (scale == 4) return body(std::integral_constant<Index, 4>{});
    body(scale);
  }

  // read(v) gives vector v of a chunk.
  template <class Scale, class Read>
  static INLINE void deinterleave(Scale s, float* phases, Index step, Read read) {
    if constexpr (std::is_same_v<Scale, Index>) {
      for (Index v = 0, q = 0, column = 0; v < s; v++) {
        Vector values = read(v);
        for (int i = 0; i < LANES; i++) {
          phases[q * step + column] = values[i];
          if (++q == s) q = 0, column++;
        }
      }
    } else {
      Vector v[Scale::value];
      UNROLL for (int q = 0; q < Scale::value; q++) v[q] = read(q);
      unzip(v);
      UNROLL for (int q = 0; q < Scale::value; q++) store(phases + q * step, v[q]);
    }
  }

  // write(v, values) takes vector v of a chunk.
  template <class Scale, class Write>
  static INLINE void interleave(Scale s, const float* phases, Index step, Write write) {
    if constexpr (std::is_same_v<Scale, Index>) {
      for (Index v = 0, q = 0, column = 0; v < s; v++) {
        Vector values{};
        UNROLL for (int i = 0; i < LANES; i++) {
          values[i] = phases[q * step + column];
          if (++q == s) q = 0, column++;
        }
        write(v, values);
      }
    } else {
      Vector v[Scale::value];
      UNROLL for (int q = 0; q < Scale::value; q++) v[q] = load(phases + q * step);
      zip(v);
      UNROLL for (int q = 0; q < Scale::value; q++) write(q, v[q]);
    }
  }
};
