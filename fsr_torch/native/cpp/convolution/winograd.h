// A network's 3×3 convolution by Winograd's F(4×4, 3×3), after Lavin and Gray (2016). A tile of 16 pixels
// takes 36 products in place of 144. Channels come last, and the padding is zeros.
#pragma once

#include "patchwise.h"

namespace winograd {

constexpr int IN = 6, OUT = 4, POINTS = IN * IN;

// Toom and Cook's matrices for the points 0, ±A, ±B and ∞. Whole numbers would round more.
constexpr float A = 2.f / 3, B = 1.5f, AA = A * A, BB = B * B;
constexpr float OF_A = 1 / (2 * AA * (AA - BB)), OF_B = 1 / (2 * BB * (BB - AA));

// clang-format off
constexpr float WEIGHTS[IN][3] = {{1,    0,         0},
                                  {OF_A, OF_A * A,  OF_A * AA},
                                  {OF_A, -OF_A * A, OF_A * AA},
                                  {OF_B, OF_B * B,  OF_B * BB},
                                  {OF_B, -OF_B * B, OF_B * BB},
                                  {0,    0,         1}};
constexpr float INPUTS[IN][IN] = {{1, 0,  -AA - BB, 0,        1, 0},
                                  {0, -B, -BB,      A,        1, 0},
                                  {0, B,  -BB,      -A,       1, 0},
                                  {0, -A, -AA,      B,        1, 0},
                                  {0, A,  -AA,      -B,       1, 0},
                                  {0, 1,  0,        -AA - BB, 0, 1}};
constexpr float OUTPUTS[OUT][IN] = {{1, 1,      1,       1,      1,       0},
                                    {0, A,      -A,      B,      -B,      0},
                                    {0, AA,     AA,      BB,     BB,      0},
                                    {0, AA * A, -AA * A, BB * B, -BB * B, 1}};
// clang-format on

template <int N>
INLINE Vector weighted(const float (&row)[N], const Vector (&v)[N]) {
  Vector sum = -Vector{};  // adding to -0 compiles to nothing
  UNROLL for (int i = 0; i < N; i++) if (row[i] != 0) sum += row[i] * v[i];
  return sum;
}

// Writes m X mᵀ, where X is what `read` gives.
template <int M, int N, class Read, class Write>
INLINE void transform(const float (&m)[M][N], Read read, Write write) {
  Vector half[M][N];
  UNROLL for (int j = 0; j < N; j++) {
    Vector column[N];
    UNROLL for (int i = 0; i < N; i++) column[i] = read(i, j);
    UNROLL for (int i = 0; i < M; i++) half[i][j] = weighted(m[i], column);
  }
  UNROLL for (int i = 0; i < M; i++) UNROLL for (int j = 0; j < M; j++) write(i, j, weighted(m[j], half[i]));
}

// One tile's channels, `step` floats from row to row. Only the given rows and columns are in the picture.
struct Window {
  Index origin, step, channels, top, bottom, left, right;

  // Calls body(c, at, count) for each vector of channels. A pixel beyond the picture has a count of 0.
  template <class Body>
  INLINE void each(int side, Body body) const {
    bool inside = top <= 0 && left <= 0 && bottom >= side && right >= side;
    for (Index c = 0; c < channels; c += LANES) {
      auto at = [&](int i, int j) { return origin + i * step + j * channels + c; };
      auto holds = [&](int i, int j) { return top <= i && i < bottom && left <= j && j < right; };
      if (inside && c + LANES <= channels) {
        body(c, at, [](int, int) { return LANES; });
      } else {
        body(c, at, [&](int i, int j) { return holds(i, j) ? channels - c : 0; });
      }
    }
  }
};

struct Layer {
  Index batch, height, width, inputs, outputs, rectify;

  Index tiles() const { return batch * ceil_div(height, OUT) * ceil_div(width, OUT); }

  Window window(Index tile, Index margin, Index channels) const {
    Index across = ceil_div(width, OUT), down = ceil_div(height, OUT);
    Index i = tile / across % down * OUT - margin, j = tile % across * OUT - margin;
    Index origin = ((tile / across / down * height + i) * width + j) * channels;
    return {origin, width * channels, channels, -i, height - i, -j, width - j};
  }
};

// out = base + the convolution, which is first rectified if asked. `weights` are (3, 3, depth, pitch), where
// depth is the inputs filled up to whole vectors.
void convolve(const Team& team, const Layer& a, const float* weights, const float* x, const float* base,
              float* out) {
  constexpr Index GROUP = 4 * BLOCK_ROWS;  // so many tiles stay in the cache together
  Index depth = round_up(a.inputs, LANES), pitch = round_up(a.outputs, BLOCK_COLUMNS), area = depth * pitch;
  // A power of 2 between the points would put them all in one set of the cache.
  Index filter_step = area + 16, step = GROUP * std::max(depth, pitch) + 16;
  Scratch<Vector> filter_memory(POINTS * filter_step / LANES);
  float* filters = reinterpret_cast<float*>(filter_memory.get());
  for (Index c = 0; c < area; c += LANES)
    transform(
        WEIGHTS, [&](int i, int j) { return load(weights + (3 * i + j) * area + c); },
        [&](int i, int j, Vector v) { store(filters + (IN * i + j) * filter_step + c, v); });

  team.share(ceil_div(a.tiles(), GROUP), [&](auto next) {
    // Each point's product overwrites the point before it, which is no longer needed.
    Scratch<Vector> memory((POINTS + 1) * step / LANES);
    float *products = reinterpret_cast<float*>(memory.get()), *points = products + step;
    for (Index group; next(group);) {
      Index first = group * GROUP, tiles = std::min(GROUP, a.tiles() - first);
      for (Index t = 0; t < tiles; t++)
        a.window(first + t, 1, a.inputs).each(IN, [=](Index c, auto at, auto count) {
          transform(
              INPUTS, [=](int i, int j) { return count(i, j) ? load(x + at(i, j), count(i, j)) : Vector{}; },
              [=](int i, int j, Vector v) { store(points + (IN * i + j) * step + t * depth + c, v); });
        });
      for (Index k = 0; k < POINTS; k++)
        multiply({tiles, depth, pitch}, points + k * step, filters + k * filter_step, nullptr,
                 products + k * step);
      for (Index t = 0; t < tiles; t++)
        a.window(first + t, 0, a.outputs).each(OUT, [=](Index c, auto at, auto count) {
          transform(
              OUTPUTS, [=](int i, int j) { return load(products + (IN * i + j) * step + t * pitch + c); },
              [=](int i, int j, Vector v) {
                if (!count(i, j)) return;
                if (a.rectify) v = v < 0 ? Vector{} : v;
                store(out + at(i, j), base ? v + load(base + at(i, j), count(i, j)) : v, count(i, j));
              });
        });
    }
  });
}

}  // namespace winograd
