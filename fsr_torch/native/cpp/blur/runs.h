// The inner loops of a blur: short convolutions down the rows, held in registers.
#pragma once

#include "../base/common.h"

// A block of ROWS × WIDE sums and LONGEST taps fills the registers, with one to spare.
constexpr int ROWS = 8, WIDE = REGISTERS / 16, LONGEST = REGISTERS == 16 ? 7 : 9;

// Fetches memory into the cache bit by bit, while the arithmetic goes on. It may run past an array's end.
class Lookahead {
 public:
  // `count` floats from `distance` past each of the two pointers, in that many steps.
  Lookahead(const float* first, const float* second, Index distance, Index count, Index steps)
      : at(std::uintptr_t(first) + distance * sizeof(float)),
        end(at + count * sizeof(float)),
        apart(second ? std::uintptr_t(second) - std::uintptr_t(first) : 0),
        stride(std::min(ceil_div(count * sizeof(float), LINE * std::max<Index>(steps, 1)), MOST_LINES) *
               LINE) {}

  INLINE void step() {
    for (std::uintptr_t stop = std::min(at + stride, end); at < stop; at += LINE) {
      __builtin_prefetch(reinterpret_cast<const void*>(at), 0, 2);
      if (apart) __builtin_prefetch(reinterpret_cast<const void*>(at + apart), 0, 2);
    }
  }

 private:
  static constexpr Index LINE = 64, MOST_LINES = 16;
  std::uintptr_t at, end, apart, stride;
};

// Taps that meet neighbouring rows.
struct Run {
  Index input, tap, length;  // where it starts in the input and in the stencil
};

// The runs that add up to one output. Their rows are `pitch` apart, and their taps `step`.
struct Runs {
  Index pitch = 0, step = 0;
  std::vector<Run> all;

  // Cuts a column of taps into runs. Given the stencil, it leaves out the zeros at their ends.
  void add(Run column, const float* stencil) {
    auto drop = [&](Index n) {
      column = {column.input + n * pitch, column.tap + n * step, column.length - n};
    };
    while (stencil && column.length && !stencil[column.tap + (column.length - 1) * step]) column.length--;
    while (column.length) {
      while (stencil && !stencil[column.tap]) drop(1);
      Index length = column.length;
      if (length > LONGEST) length = ceil_div(length, ceil_div(length, LONGEST));
      all.push_back({column.input, column.tap, length});
      drop(length);
    }
  }

  // By length, so that the branches on it can be foreseen. Short runs hold the smaller taps, so they go
  // first.
  void sort() {
    std::sort(all.begin(), all.end(), [](const Run& a, const Run& b) {
      return a.length != b.length ? a.length < b.length : a.input < b.input;
    });
  }

  Index taps() const {
    Index count = 0;
    for (const Run& run : all) count += run.length;
    return count;
  }

  // Calls body(length, run) for sorted runs, with the length as a constant, so that its loops unroll.
  template <int T = 1, class Body>
  static INLINE void each(const Run* run, const Run* end, Body body) {
    for (; run != end && run->length == T; run++) body(std::integral_constant<int, T>{}, *run);
    if constexpr (T < LONGEST) each<T + 1>(run, end, body);
  }

  template <class Body>
  INLINE void each(Body body) const {
    each(all.data(), all.data() + all.size(), body);
  }
};

// Stops the compiler from keeping the address of every row, for which it has too few registers.
INLINE const float* advanced(const float* row, Index by) {
  row += by;
  asm("" : "+r"(row));
  return row;
}

// The inner loop: each row is loaded once, and meets every tap.
template <int T, int W>
INLINE void accumulate(Vector (&sums)[ROWS][W], const float* in, Index pitch, const float* taps, Index step) {
  Vector tap[T];
  UNROLL for (int t = 0; t < T; t++, taps = advanced(taps, step)) tap[t] = held(*taps - Vector{});
  UNROLL for (int r = 0; r < ROWS + T - 1; r++, in = advanced(in, pitch)) {
    UNROLL for (int v = 0; v < W; v++) {
      Vector row = held(load(in + v * LANES));
      UNROLL for (int t = 0; t < T; t++) if (0 <= r - t && r - t < ROWS) sums[r - t][v] += tap[t] * row;
    }
  }
}

template <int W>
__attribute__((noinline)) void correlate_block(const Runs& runs, const float* stencil, const float* in,
                                               float* out, Index out_pitch, Lookahead& outer) {
  Vector sums[ROWS][W];
  Lookahead ahead = outer;  // a copy stays in registers
  UNROLL for (int r = 0; r < ROWS; r++) UNROLL for (int v = 0; v < W; v++) sums[r][v] = Vector{};
  runs.each([&, pitch = runs.pitch, step = runs.step](auto length, const Run& run) INLINED {
    ahead.step();
    accumulate<length>(sums, in + run.input, pitch, stencil + run.tap, step);
  });
  outer = ahead;
  UNROLL for (int r = 0; r < ROWS; r++) UNROLL for (int v = 0; v < W; v++)
      store(out + r * out_pitch + v * LANES, sums[r][v]);
}

// Writes ROWS rows of `width` floats, rounded up to whole vectors, `out_pitch` apart.
inline void correlate(const Runs& runs, const float* stencil, const float* in, Index width, float* out,
                      Index out_pitch, Lookahead& ahead) {
  Index j = 0;
  for (; j + (WIDE - 1) * LANES < width; j += WIDE * LANES)
    correlate_block<WIDE>(runs, stencil, in + j, out + j, out_pitch, ahead);
  if (j < width) correlate_block<1>(runs, stencil, in + j, out + j, out_pitch, ahead);
}

// `accumulate` with the roles of taps and sums swapped.
template <int T>
INLINE void differentiate(const Vector (&w)[ROWS], const float* in, Index pitch, Vector* totals, Index step) {
  Vector sums[T] = {};
  UNROLL for (int r = 0; r < ROWS + T - 1; r++, in = advanced(in, pitch)) {
    Vector row = held(load(in));
    UNROLL for (int t = 0; t < T; t++) if (0 <= r - t && r - t < ROWS) sums[t] += w[r - t] * row;
  }
  UNROLL for (int t = 0; t < T; t++) totals[t * step] += sums[t];
}

// Rows, and their weights, which lie `step` apart.
struct Terms {
  const float* const* rows;
  const float* weights;
  Index count, step;
};

constexpr int AT_ONCE = 8;  // vectors in a step of `add_rows`: enough to hide the latency of a sum

// The columns from j on, of which there are `left`: enough to reach into vector V − 1.
template <int V>
INLINE void add_columns(const Terms& terms, Index j, Index left, const float* base, float* out) {
  if constexpr (V > 1)
    if (left <= (V - 1) * LANES) return add_columns<V - 1>(terms, j, left, base, out);
  auto count = [&](int v) INLINED { return v < V - 1 ? LANES : left - v * LANES; };
  Vector sums[V];
  UNROLL for (int v = 0; v < V; v++) sums[v] = Vector{};
  for (Index t = 0; t < terms.count; t++) {
    const float* row = terms.rows[t] + j;
    UNROLL for (int v = 0; v < V; v++) sums[v] +=
        terms.weights[t * terms.step] * load(row + v * LANES, count(v));
  }
  UNROLL for (int v = 0; v < V; v++) {
    Index at = j + v * LANES;
    store(out + at, sums[v] + load(base + at, count(v)), count(v));
  }
}

// out = base + a weighted sum of rows of n floats. The base may be out itself.
inline void add_rows(const Terms& terms, Index n, const float* base, float* out, Lookahead& ahead) {
  for (Index j = 0; j < n; j += AT_ONCE * LANES) {
    ahead.step();
    if (n - j >= AT_ONCE * LANES) {
      add_columns<AT_ONCE>(terms, j, AT_ONCE * LANES, base, out);
    } else {
      add_columns<AT_ONCE>(terms, j, n - j, base, out);
    }
  }
}
