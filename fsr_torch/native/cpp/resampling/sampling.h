// Reading pictures at arbitrary places through a quadratic B-spline, as in sampling.py.
#pragma once

#include "stencil.h"

// Places are `count` rows, and then as many columns.
struct Places {
  Index planes, height, width, count;
};

// The three pixels that one place reads on an axis. Even a NaN stays within the picture.
struct Spline {
  Index first;
  float weights[3], slopes[3];

  INLINE Spline(float place, Index n) {
    place = place >= 1 ? std::min(place, float(n - 2)) : 1;
    first = std::min(Index(place + 0.5f), n - 2) - 1;
    float t = place - (first + 1);
    weights[0] = (0.5f - t) * (0.5f - t) / 2, weights[1] = 0.75f - t * t,
    weights[2] = (0.5f + t) * (0.5f + t) / 2;
    slopes[0] = t - 0.5f, slopes[1] = -2 * t, slopes[2] = t + 0.5f;
  }
};

INLINE float dot3(const float* a, const float* b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

// `out` is (planes, count). With slopes, the derivatives by the rows and the columns follow in two more such.
template <bool WithSlopes>
void read_at(const Team& team, const Places& a, const float* places, const float* z, float* out) {
  constexpr Index BLOCK = 4096;
  team.share(ceil_div(a.count, BLOCK), [&](auto next) {
    for (Index block; next(block);)
      for (Index i = block * BLOCK; i < std::min((block + 1) * BLOCK, a.count); i++) {
        Spline down(places[i], a.height), across(places[a.count + i], a.width);
        for (Index plane = 0; plane < a.planes; plane++) {
          const float* corner = z + (plane * a.height + down.first) * a.width + across.first;
          float rows[3], row_slopes[3];
          UNROLL for (int r = 0; r < 3; r++) {
            rows[r] = dot3(across.weights, corner + r * a.width);
            row_slopes[r] = dot3(across.slopes, corner + r * a.width);
          }
          out[plane * a.count + i] = dot3(down.weights, rows);
          if (!WithSlopes) continue;
          out[(a.planes + plane) * a.count + i] = dot3(down.slopes, rows);
          out[(2 * a.planes + plane) * a.count + i] = dot3(down.weights, row_slopes);
        }
      }
  });
}

// The adjoint of `read_at`.
inline void spread_from(const Team& team, const Places& a, const float* places, const float* values,
                        float* z) {
  team.share(a.planes, [&](auto next) {
    for (Index plane; next(plane);) {
      float* picture = z + plane * a.height * a.width;
      std::fill_n(picture, a.height * a.width, 0.f);
      for (Index i = 0; i < a.count; i++) {
        Spline down(places[i], a.height), across(places[a.count + i], a.width);
        float *corner = picture + down.first * a.width + across.first, value = values[plane * a.count + i];
        UNROLL for (int r = 0; r < 3; r++) UNROLL for (int c = 0; c < 3; c++) corner[r * a.width + c] +=
            value * down.weights[r] * across.weights[c];
      }
    }
  });
}

// The weights of `apply_stencil` with which it is spreading after reading, each sample times its confidence.
// Each thread takes a band of rows, so no two add to one weight.
inline void normal_stencil(const Team& team, const Places& a, const float* places, const float* confidence,
                           float* out) {
  Index area = a.height * a.width, band = ceil_div(a.height, team.threads);
  team.share(team.threads, [&](auto next) {
    for (Index task; next(task);) {
      Index top = std::min(task * band, a.height), bottom = std::min(top + band, a.height);
      for (Index tap = 0; tap < STENCIL_TAPS; tap++)
        std::fill_n(out + tap * area + top * a.width, (bottom - top) * a.width, 0.f);
      for (Index i = 0; i < a.count; i++) {
        if (!confidence[i] || places[i] < top - 2 || places[i] > bottom + 1) continue;
        Spline down(places[i], a.height), across(places[a.count + i], a.width);
        UNROLL for (int r = 0; r < 3; r++) {
          if (down.first + r < top || down.first + r >= bottom) continue;
          UNROLL for (int c = 0; c < 3; c++) {
            float* pixel = out + (down.first + r) * a.width + across.first + c;
            float own = confidence[i] * down.weights[r] * across.weights[c];
            UNROLL for (int other = 3 * r + c; other < 9; other++)
                pixel[(5 * (other / 3 - r) + other % 3 - c) * area] +=
                own * down.weights[other / 3] * across.weights[other % 3];
          }
        }
      }
    }
  });
}
