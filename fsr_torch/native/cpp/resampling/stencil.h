// A symmetric 5×5 stencil whose weights differ from pixel to pixel, but not from plane to plane.
#pragma once

#include "../base/team.h"

// Tap t joins a pixel to the one that follows it by t places in a window five wide.
constexpr int STENCIL_TAPS = 13;

struct Stencil {
  Index planes, height, width;
};

// `weights` are (13, height, width). Pixels within two of the border get 0.
inline void apply_stencil(const Team& team, const Stencil& a, const float* weights, const float* x,
                          float* out) {
  Index area = a.height * a.width;
  team.share(a.height, [&](auto next) {
    for (Index i; next(i);)
      for (Index plane = 0; plane < a.planes; plane++) {
        float* row = out + plane * area + i * a.width;
        std::fill_n(row, a.width, 0.f);
        if (i < 2 || i >= a.height - 2) continue;
        for (Index j = 2, left; (left = a.width - 2 - j) > 0; j += LANES) {
          const float *in = x + plane * area + i * a.width + j, *w = weights + i * a.width + j;
          Vector later = load(w, left) * load(in, left), earlier{};
          UNROLL for (int t = 1; t < STENCIL_TAPS; t++) {
            Index apart = (t + 2) / 5 * a.width + (t + 2) % 5 - 2;
            later += load(w + t * area, left) * load(in + apart, left);
            earlier += load(w + t * area - apart, left) * load(in - apart, left);
          }
          store(row + j, later + earlier, left);
        }
      }
  });
}
