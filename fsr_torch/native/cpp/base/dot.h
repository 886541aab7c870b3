// Inner products without a temporary array, which conjugate gradients take three times in each step.
#pragma once

#include <numeric>

#include "team.h"

// Of `rows` pairs of vectors. Each block is summed by itself, which keeps the digits and the order.
void dot(const Team& team, Index rows, Index length, const float* u, const float* v, float* out) {
  constexpr Index BLOCK = 4096, WIDE = 4;
  Index blocks = ceil_div(length, BLOCK);
  std::vector<double> parts(rows * blocks);
  team.share(rows * blocks, [&](auto next) {
    for (Index task; next(task);) {
      Index row = task / blocks * length, at = row + task % blocks * BLOCK,
            end = std::min(at + BLOCK, row + length);
      Vector sums[WIDE] = {};
      for (; at + WIDE * LANES <= end; at += WIDE * LANES)
        UNROLL for (int i = 0; i < WIDE; i++) sums[i] += load(u + at + i * LANES) * load(v + at + i * LANES);
      for (; at < end; at += LANES) sums[0] += load(u + at, end - at) * load(v + at, end - at);
      Vector sum = sums[0] + sums[1] + (sums[2] + sums[3]);
      for (int i = 0; i < LANES; i++) parts[task] += sum[i];
    }
  });
  for (Index row = 0; row < rows; row++)
    out[row] = std::accumulate(&parts[row * blocks], parts.data() + (row + 1) * blocks, 0.0);
}
