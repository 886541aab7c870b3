// Matrix products, and the network layers that are no more than that. Channels come last.
#pragma once

#include "../base/team.h"

// The block of a matrix product that stays in registers.
constexpr int BLOCK_ROWS = 6, BLOCK_COLUMNS = 2 * LANES;

struct Product {
  Index rows, depth, columns;

  // The length of b's rows, which are filled up with zeros.
  Index pitch() const { return round_up(columns, BLOCK_COLUMNS); }
};

// out = base + a b. base may be out itself. Inlined, its loop would run out of registers.
__attribute__((noinline)) inline void multiply(const Product p, const float* a, const float* b,
                                               const float* base, float* out) {
  Index pitch = p.pitch();
  for (Index i = 0; i < p.rows; i += BLOCK_ROWS) {
    const float* row[BLOCK_ROWS];  // past the end, the last one again
    UNROLL for (int r = 0; r < BLOCK_ROWS; r++) row[r] = a + std::min(i + r, p.rows - 1) * p.depth;
    for (Index j = 0; j < p.columns; j += BLOCK_COLUMNS) {
      Vector sums[BLOCK_ROWS][2]{};
      _Pragma("GCC unroll 2") for (Index k = 0; k < p.depth; k++) {
        Vector left = load(b + k * pitch + j), right = load(b + k * pitch + j + LANES);
        UNROLL for (int r = 0; r < BLOCK_ROWS; r++) {
          sums[r][0] += row[r][k] * left;
          sums[r][1] += row[r][k] * right;
        }
      }
      auto put = [&](auto width) __attribute__((always_inline)) {
        UNROLL for (int r = 0; r < BLOCK_ROWS; r++) UNROLL for (int v = 0; v < 2; v++) {
          Index at = (i + r) * p.columns + j + v * LANES, count = width(r) - v * LANES;
          if (count > 0) store(out + at, base ? sums[r][v] + load(base + at, count) : sums[r][v], count);
        }
      };
      if (i + BLOCK_ROWS <= p.rows && j + BLOCK_COLUMNS <= p.columns) {
        put([](int) { return BLOCK_COLUMNS; });
      } else {
        put([&](int r) { return i + r < p.rows ? p.columns - j : 0; });
      }
    }
  }
}

// A convolution whose patches do not overlap. Each of `bands` turns `reads` rows of x into `writes` rows.
struct Patchwise {
  Index bands, reads, writes;
  Product line;
};

// `weights` are (reads, writes, depth, pitch).
void patchwise(const Team& team, const Patchwise& a, const float* weights, const float* x, const float* base,
               float* out) {
  const Product& p = a.line;
  team.share(a.bands * a.writes, [&](auto next) {
    for (Index row; next(row);)
      for (Index i = 0, at = row * p.rows * p.columns; i < a.reads; i++) {
        const float* sum = i ? out : base;
        multiply(p, x + (row / a.writes * a.reads + i) * p.rows * p.depth,
                 weights + (i * a.writes + row % a.writes) * p.depth * p.pitch(), sum ? sum + at : nullptr,
                 out + at);
      }
  });
}
