// The three products of a strided blur: A x, Aᵀ w and the gradient of ⟨w, A x⟩ by the stencil.
//
// Split into its scale² phases, x needs no stride. The taps of one column and one row phase then
// form a short convolution down the rows, a `Run`, which `accumulate` does in registers.
#pragma once

#include "phases.h"

constexpr int ROWS = 8, LONGEST = 7;  // sums and taps that fit 16 registers, with one to spare
constexpr Index BAND = 1 << 16;       // floats of x that a task keeps in its cache

// As in geometry.py: output i is Σₜ stencil[t] · x[start + i·scale + t].
struct Axis {
  Index size, outputs, taps, scale, start;
  Padding padding;

  Index stop() const { return start + (outputs - 1) * scale + taps; }
  bool periodic() const { return padding == CIRCULAR && size == outputs * scale; }
};

struct Blur {
  Planes these;
  Broadcast stencils;
  Axis rows, columns;

  Index planes() const { return these.count; }
  Index high() const { return rows.size * columns.size; }
  Index low() const { return rows.outputs * columns.outputs; }
  Index taps() const { return rows.taps * columns.taps; }
  Index stencil_of(Index plane) const { return stencils.at(these, plane) * taps(); }
  // How many of `count` low-resolution rows make one task.
  Index band(Index count, const Team& team) const {
    Index most = std::max(BAND / (rows.scale * columns.size), 2 * rows.taps / rows.scale) + 1;
    Index tasks = std::max(ceil_div(count, most), ceil_div(4 * (team.threads - 1), planes()));
    return round_up(ceil_div(count, tasks), ROWS);
  }
};

struct Run {
  Index input, tap, length;  // where it starts in the phases and in the stencil
};

// Appends the runs for `count` taps that lie `step` apart. Zeros of a stencil are left out.
void plan(std::vector<Run>& runs, const float* stencil, Run all, Index pitch, Index step) {
  auto drop = [&](Index n) { all = {all.input + n * pitch, all.tap + n * step, all.length - n}; };
  while (stencil && all.length && !stencil[all.tap + (all.length - 1) * step]) all.length--;
  while (all.length) {
    while (stencil && !stencil[all.tap]) drop(1);
    Index length = all.length <= LONGEST ? all.length : ceil_div(all.length, ceil_div(all.length, LONGEST));
    runs.push_back({all.input, all.tap, length});
    drop(length);
  }
}

// Calls body with the length as a constant, so that its loops unroll.
template <int T = LONGEST, class Body>
INLINE void with_length(Index length, Body body) {
  if (T == 1 || length == T) return body(std::integral_constant<int, T>{});
  if constexpr (T > 1) with_length<T - 1>(length, body);
}

// Stops the compiler from loading a row again for each tap.
INLINE Vector held(Vector v) {
#if defined(__AVX2__) && LANES == 8
  asm("" : "+v"(v));
#endif
  return v;
}

// The inner loop: each row is loaded once, and meets every tap.
template <int T>
INLINE void accumulate(Vector (&sums)[ROWS], const float* in, Index pitch, const float* taps, Index step) {
  float tap[T];
  UNROLL for (int t = 0; t < T; t++) tap[t] = taps[t * step];
  UNROLL for (int r = 0; r < ROWS + T - 1; r++) {
    Vector row = held(load(in + r * pitch));
    UNROLL for (int t = 0; t < T; t++) if (0 <= r - t && r - t < ROWS) sums[r - t] += tap[t] * row;
  }
}

// Writes ROWS rows of `width` floats, rounded up to whole vectors, `out_pitch` apart.
__attribute__((noinline)) void correlate(const std::vector<Run>& runs, const float* stencil, Index step,
                                         const float* in, Index pitch, Index width, float* out,
                                         Index out_pitch) {
  for (Index j = 0; j < width; j += LANES) {
    Vector sums[ROWS] = {};
    for (const Run& run : runs)
      with_length(run.length, [&](auto t) __attribute__((always_inline)) {
        accumulate<t>(sums, in + j + run.input, pitch, stencil + run.tap, step);
      });
    UNROLL for (int r = 0; r < ROWS; r++) store(out + r * out_pitch + j, sums[r]);
  }
}

// An odd number of cache lines, so that the rows of a run do not evict each other.
Index pitch_for(Index length) { return (ceil_div(length, 16) | 1) * 16; }

// The phases of the rows of x that one band of outputs reads.
struct Band {
  const Blur& a;
  const Phases& line;
  Index pitch, height, step;
  std::unique_ptr<float[]> phases, sums;
  std::vector<Run> runs;
  const float* planned = nullptr;

  Band(const Blur& a, const Phases& line, Index outputs)
      : a(a),
        line(line),
        pitch(pitch_for(line.length + LANES)),
        height((outputs + (a.rows.taps - 1) / a.rows.scale) | 1),
        step(a.rows.scale * a.columns.taps),
        phases(new float[a.rows.scale * a.columns.scale * height * pitch]),
        sums(new float[ROWS * pitch]) {
    for (Index r = 0; r < a.rows.scale * a.columns.scale * height; r++)  // the last vector overhangs
      store(&phases[r * pitch + line.length], Vector{});
  }

  void read(const float* x, Index first, Index outputs) {
    const Axis& rows = a.rows;
    for (Index p = 0; p < rows.scale; p++)
      for (Index r = 0; r * rows.scale + p < (round_up(outputs, ROWS) - 1) * rows.scale + rows.taps; r++) {
        Index row = extend(rows.start + (first + r) * rows.scale + p, rows.size, rows.padding);
        float* to = &phases[(p * a.columns.scale * height + r) * pitch];
        line.split(row < 0 ? nullptr : x + row * a.columns.size, to, height * pitch);
      }
  }

  void find_runs(const float* stencil) {
    if (!runs.empty() && stencil == planned) return;
    runs.clear(), planned = stencil;
    Index s = a.columns.scale;
    for (Index p = 0; p < std::min(a.rows.scale, a.rows.taps); p++) {
      Index lag = floor_div(a.columns.start, s), q = a.columns.start - lag * s;
      Index length = ceil_div(a.rows.taps - p, a.rows.scale);
      for (Index b = 0; b < a.columns.taps; b++) {
        Index input = (p * s + q) * height * pitch + line.origin + lag;
        plan(runs, stencil, {input, p * a.columns.taps + b, length}, pitch, step);
        if (++q == s) q = 0, lag++;
      }
    }
  }
};

// Calls body(band, task, plane, first row, rows) with each band of x in place.
template <class Body>
void for_bands(const Team& team, const Blur& a, const float* x, Index height, Body body) {
  const Axis& columns = a.columns;
  Phases line(columns.start, columns.stop(), columns.size, columns.scale, columns.padding);
  Index bands = ceil_div(a.rows.outputs, height);
  team.share(a.planes() * bands, [&](auto next) {
    Band band(a, line, height);
    for (Index task; next(task);) {
      Index plane = task / bands, first = task % bands * height;
      Index count = std::min(height, a.rows.outputs - first);
      band.read(x + plane * a.high(), first, count);
      body(band, task, plane, first, count);
    }
  });
}

void blur(const Team& team, const Blur& a, const float* stencils, const float* x, const float* base,
          float sign, float* y) {
  Index width = a.columns.outputs;
  auto body = [&](Band& band, Index, Index plane, Index first, Index count) {
    const float* stencil = stencils + a.stencil_of(plane);
    band.find_runs(stencil);
    for (Index i = 0; i < count; i += ROWS) {
      correlate(band.runs, stencil, band.step, &band.phases[i * band.pitch], band.pitch, width,
                band.sums.get(), band.pitch);
      for (Index r = 0; r < std::min<Index>(ROWS, count - i); r++) {
        Index at = plane * a.low() + (first + i + r) * width;
        for (Index j = 0; j < width; j += LANES) {
          Vector sum = sign * load(&band.sums[r * band.pitch + j]);
          store(y + at + j, base ? sum + load(base + at + j, width - j) : sum, width - j);
        }
      }
    }
  };
  for_bands(team, a, x, a.band(a.rows.outputs, team), body);
}

// `accumulate` with the roles of taps and sums swapped.
template <int T>
INLINE void differentiate(const Vector (&w)[ROWS], const float* in, Index pitch, Vector* totals, Index step) {
  Vector sums[T] = {};
  UNROLL for (int r = 0; r < ROWS + T - 1; r++) {
    Vector row = held(load(in + r * pitch));
    UNROLL for (int t = 0; t < T; t++) if (0 <= r - t && r - t < ROWS) sums[t] += w[r - t] * row;
  }
  UNROLL for (int t = 0; t < T; t++) totals[t * step] += sums[t];
}

void gradient(const Team& team, const Blur& a, const float* w, const float* x, float* out) {
  Index width = a.columns.outputs, height = a.band(a.rows.outputs, team);
  Index bands = ceil_div(a.rows.outputs, height), taps = a.taps();
  // Each task has its own result, so that the sum does not depend on the threads' order.
  std::vector<float> parts(a.planes() * bands * taps);
  for_bands(team, a, x, height, [&](Band& band, Index task, Index plane, Index first, Index count) {
    band.find_runs(nullptr);
    std::vector<Vector> totals(taps);
    for (Index i = 0; i < count; i += ROWS)
      for (Index j = 0; j < width; j += LANES) {
        Vector rows[ROWS];
        UNROLL for (int r = 0; r < ROWS; r++) {
          Index at = plane * a.low() + (first + i + r) * width + j;
          rows[r] = i + r < count ? load(w + at, width - j) : Vector{};
        }
        for (const Run& run : band.runs)
          with_length(run.length, [&](auto t) __attribute__((always_inline)) {
            const float* in = &band.phases[i * band.pitch + j + run.input];
            differentiate<t>(rows, in, band.pitch, &totals[run.tap], band.step);
          });
      }
    for (Index t = 0; t < taps; t++)
      UNROLL for (int i = 0; i < LANES; i++) parts[task * taps + t] += totals[t][i];
  });
  std::vector<double> sums(a.stencils.batch * a.stencils.channels * taps);
  for (Index task = 0; task < a.planes() * bands; task++) {
    double* sum = &sums[a.stencil_of(task / bands)];
    for (Index t = 0; t < taps; t++) sum[t] += parts[task * taps + t];
  }
  std::copy(sums.begin(), sums.end(), out);
}

// One axis of Aᵀ. Phase p of x at group g, position g·scale + p, is a convolution of w.
struct Spread {
  Index first, last;   // the positions that get a value
  Index back, ahead;   // group g reads the outputs from g + back to g + ahead
  Padding of_w, of_x;  // if the blur is periodic, w wraps, and x needs no margins

  explicit Spread(const Axis& a) {
    bool margins = !a.periodic() && a.padding != ZEROS && a.padding != VALID;
    first = margins ? std::min<Index>(a.start, 0) : 0;
    last = margins ? std::max(a.stop(), a.size) : a.size;
    back = -floor_div(a.start + a.taps - 1, a.scale), ahead = -floor_div(a.start, a.scale);
    of_w = a.periodic() ? CIRCULAR : ZEROS, of_x = margins ? a.padding : ZEROS;
  }
};

void add_adjoint(const Team& team, const Blur& a, const float* stencils, const float* w, const float* base,
                 float* x) {
  const Axis &rows = a.rows, &columns = a.columns;
  Spread down(rows), right(columns);
  Phases out(right.first, right.last, columns.size, columns.scale, right.of_x);
  Index left = right.back - out.origin;
  Phases in(left, right.ahead - out.origin + out.length, columns.outputs, 1, right.of_w);
  Index pitch = pitch_for(in.length), reach = down.ahead - down.back, step = -rows.scale * columns.taps;
  Index height = a.band(ceil_div(rows.size, rows.scale), team) * rows.scale;
  Index bands = ceil_div(rows.size, height), block = ROWS * rows.scale, wide = pitch_for(out.length);
  std::vector<float> zeros(base ? 0 : columns.size);

  team.share(a.planes() * bands, [&](auto next) {
    auto lines = scratch<float>((height / rows.scale + reach) * pitch);
    auto phases = scratch<float>(ROWS * columns.scale * wide);
    std::vector<std::vector<Run>> runs(rows.scale * columns.scale);
    const float* stencil = nullptr;

    auto find_runs = [&] {
      for (auto& some : runs) some.clear();
      for (Index tap = std::max<Index>(rows.taps - rows.scale, 0); tap < rows.taps; tap++) {
        Index up = floor_div(rows.start + tap, rows.scale), p = rows.start + tap - up * rows.scale;
        Index lag = floor_div(columns.start, columns.scale), q = columns.start - lag * columns.scale;
        for (Index b = 0; b < columns.taps; b++) {
          Index input = (-up - down.back) * pitch + in.origin - out.origin - lag;
          Run all{input, tap * columns.taps + b, tap / rows.scale + 1};
          plan(runs[p * columns.scale + q], stencil, all, pitch, step);
          if (++q == columns.scale) q = 0, lag++;
        }
      }
    };

    for (Index task; next(task);) {
      Index plane = task / bands, top = task % bands * height, bottom = std::min(top + height, rows.size);
      if (stencil != stencils + a.stencil_of(plane)) stencil = stencils + a.stencil_of(plane), find_runs();

      // Adds the positions [first, last) to those rows of this band that they stand for.
      auto add = [&](Index first, Index last, const float* onto) {
        Index group = floor_div(first, rows.scale), groups = ceil_div(last, rows.scale) - group;
        for (Index r = 0; r < round_up(groups, ROWS) + reach; r++) {
          Index row = extend(group + down.back + r, rows.outputs, down.of_w);
          in.split(row < 0 ? nullptr : w + plane * a.low() + row * columns.outputs, &lines[r * pitch], 0);
        }
        for (Index g = 0; g < groups; g += ROWS)
          for (Index p = 0; p < rows.scale; p++) {
            for (Index q = 0; q < columns.scale; q++)
              correlate(runs[p * columns.scale + q], stencil, step, &lines[g * pitch], pitch, out.length,
                        &phases[q * ROWS * wide], wide);
            for (Index r = 0; r < ROWS; r++) {
              Index position = (group + g + r) * rows.scale + p, row = extend(position, rows.size, down.of_x);
              if (position < first || position >= last || row < top || row >= bottom) continue;
              Index at = plane * a.high() + row * columns.size;
              out.merge(&phases[r * wide], ROWS * wide, onto ? onto + at : zeros.data(), x + at);
            }
          }
      };
      auto add_margin = [&](Index first, Index last) {
        for (Index at = floor_div(first, rows.scale) * rows.scale; first < last && at < last; at += block) {
          Index from = std::max(at, first), to = std::min(at + block, last);
          bool mine = false;
          for (Index i = from; i < to; i++) {
            Index row = extend(i, rows.size, down.of_x);
            mine |= top <= row && row < bottom;
          }
          if (mine) add(from, to, x);
        }
      };
      add(top, bottom, base);
      add_margin(down.first, 0);
      add_margin(rows.size, down.last);
    }
  });
}
