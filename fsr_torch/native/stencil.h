// A 5×5 stencil whose weights differ from pixel to pixel, but not from plane to plane.
#pragma once

#include "team.h"

struct Stencil {
  Index planes, height, width;
};

// `weights` are (25, height, width). Pixels within two of the border get 0.
void apply_stencil(const Team& team, const Stencil& a, const float* weights, const float* x, float* out) {
  Index area = a.height * a.width;
  team.share(a.height, [&](auto next) {
    for (Index i; next(i);)
      for (Index plane = 0; plane < a.planes; plane++) {
        float* row = out + plane * area + i * a.width;
        std::fill_n(row, a.width, 0.f);
        for (Index down = 0; down < 5 && i >= 2 && i < a.height - 2; down++) {
          const float *in = x + plane * area + (i + down - 2) * a.width,
                      *w = weights + 5 * down * area + i * a.width;
          for (Index j = 2, left; (left = a.width - 2 - j) > 0; j += LANES) {
            Vector sum = load(row + j, left);
            UNROLL for (int t = 0; t < 5; t++) sum +=
                load(w + t * area + j, left) * load(in + j + t - 2, left);
            store(row + j, sum, left);
          }
        }
      }
  });
}
