// A matrix with a few entries in each row, applied along one axis.
#pragma once

#include "../base/shuffles.h"
#include "../base/team.h"

// x is (outer, columns, inner) and the result (outer, rows, inner).
struct Banded {
  Index outer, inner, rows, columns, taps;
};

// Along any axis but the last, a row of the result is a weighted sum of rows of x.
void sum_rows(const Team& team, const Banded& a, const Index* index, const float* weights, const float* x,
              const float* base, float* out) {
  constexpr int WIDE = 4;
  team.share(a.outer * a.rows, [&](auto next) {
    for (Index task; next(task);) {
      const float* plane = x + task / a.rows * a.columns * a.inner;
      Index first = task % a.rows * a.taps, at = task * a.inner, j = 0;
      for (; j + WIDE * LANES <= a.inner; j += WIDE * LANES) {
        Vector sums[WIDE] = {};
        for (Index t = first; t < first + a.taps; t++)
          UNROLL for (int v = 0; v < WIDE; v++) sums[v] +=
              weights[t] * load(plane + index[t] * a.inner + j + v * LANES);
        UNROLL for (int v = 0; v < WIDE; v++)
            store(out + at + j + v * LANES, base ? sums[v] + load(base + at + j + v * LANES) : sums[v]);
      }
      for (; j < a.inner; j += LANES) {
        Vector sum = base ? load(base + at + j, a.inner - j) : Vector{};
        for (Index t = first; t < first + a.taps; t++)
          sum += weights[t] * load(plane + index[t] * a.inner + j, a.inner - j);
        store(out + at + j, sum, a.inner - j);
      }
    }
  });
}

// Along the last axis, LANES lines are transposed so that each lies in a lane.
void sum_columns(const Team& team, const Banded& a, const Index* index, const float* weights, const float* x,
                 const float* base, float* out) {
  team.share(ceil_div(a.outer, LANES), [&](auto next) {
    Scratch<Vector> columns(round_up(a.columns, LANES));
    for (Index task; next(task);) {
      Index top = task * LANES, lines = std::min<Index>(a.outer - top, LANES);
      Vector v[LANES];
      for (Index j = 0; j < a.columns; j += LANES) {
        for (Index i = 0; i < LANES; i++)
          v[i] = i < lines ? load(x + (top + i) * a.columns + j, a.columns - j) : Vector{};
        transpose(v);
        std::copy_n(v, LANES, &columns[j]);
      }
      for (Index j = 0; j < a.rows; j += LANES) {
        std::fill_n(v, LANES, Vector{});
        for (Index t = 0; t < a.taps; t++) UNROLL for (int i = 0; i < LANES; i++) {
            Index entry = std::min(j + i, a.rows - 1) * a.taps + t;
            v[i] += weights[entry] * columns[index[entry]];
          }
        transpose(v);
        for (Index i = 0, at = top * a.rows + j; i < lines; i++, at += a.rows)
          store(out + at, base ? v[i] + load(base + at, a.rows - j) : v[i], a.rows - j);
      }
    }
  });
}
