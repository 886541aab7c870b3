// The three products of a strided blur: A x, Aᵀ w and the gradient of ⟨w, A x⟩ by the stencil.
#pragma once

#include "blur_plan.h"

// The rows of x that a band of outputs reads, split into their phases.
class Band {
 public:
  Band(const Blur& a, Index outputs)
      : a(a), lines(rows_for(outputs) * a.x_pitch), sum(a.columns.size), terms(a.rows.taps) {}

  const float* line(Index i) const { return &lines[i * a.x_pitch]; }

  // Lines [from, to) of the band whose first output is `first`.
  void read(const float* x, Index first, Index from, Index to) {
    for (Index i = from; i < to; i++) split(row(x, first * a.rows.scale + i), i);
  }

  // How many lines that many outputs read.
  Index rows_for(Index outputs) const { return (round_up(outputs, ROWS) - 1) * a.rows.scale + a.rows.taps; }

  // One line for each of ROWS outputs: the sum of its rows, weighted by a separable stencil's column.
  void read_sums(const float* x, Index first, const std::vector<float>& column, Lookahead& ahead) {
    for (Index i = 0; i < ROWS; i++) {
      Term* end = terms.get();
      for (Index t = 0; t < a.rows.taps; t++)
        if (const float* from = row(x, (first + i) * a.rows.scale + t); from && column[t])
          *end++ = {from, column[t]};
      add_rows(terms.get(), end, a.columns.size, a.zeros.data(), sum.get(), ahead);
      split(sum.get(), i);
    }
  }

 private:
  const Blur& a;
  Scratch<float> lines, sum;
  Scratch<Term> terms;

  const float* row(const float* x, Index position) const {
    Index i = extend(a.rows.start + position, a.rows.size, a.rows.padding);
    return i < 0 ? nullptr : x + i * a.columns.size;
  }

  void split(const float* from, Index i) {
    a.x_in.split(from, &lines[i * a.x_pitch]);
    store(&lines[i * a.x_pitch + a.columns.scale * a.x_in.length], Vector{});
  }
};

// y = base + sign · A x.
inline void blur(const Team& team, const Blur& a, const Planes& planes, const float* x, const float* base,
                 float sign, float* y) {
  Index width = a.columns.outputs, pitch = pitch_for(width);
  Index height = a.band(a.rows.outputs, planes.count, team), bands = ceil_div(a.rows.outputs, height);
  team.share(planes.count * bands, [&](auto next) {
    Band band(a, height);
    Scratch<float> sums(ROWS * pitch);
    for (Index task; next(task);) {
      Index plane = task / bands, first = task % bands * height,
            count = std::min(height, a.rows.outputs - first);
      const Kernel& k = a.kernels[a.stencils.at(planes, plane)];
      const float* picture = x + plane * a.high();
      bool separable = !k.column.empty();
      for (Index i = 0; i < count; i += ROWS) {
        Lookahead ahead = a.lookahead(picture, nullptr, (first + i) * a.rows.scale, a.steps(k));
        if (separable) {
          band.read_sums(picture, first + i, k.column, ahead);
        } else {
          band.read(picture, first, i ? band.rows_for(i) : 0, band.rows_for(i + ROWS));
        }
        correlate(k.forward, k.stencil.data(), band.line(separable ? 0 : i * a.rows.scale), width, sums.get(),
                  pitch, ahead);
        for (Index r = 0; r < std::min<Index>(ROWS, count - i); r++) {
          Index at = plane * a.low() + (first + i + r) * width;
          for (Index j = 0; j < width; j += LANES) {
            Vector sum = sign * load(&sums[r * pitch + j]);
            store(y + at + j, base ? sum + load(base + at + j, width - j) : sum, width - j);
          }
        }
      }
    }
  });
}

// In the stencils' shape.
inline void gradient(const Team& team, const Blur& a, const Planes& planes, const float* w, const float* x,
                     float* out) {
  Index width = a.columns.outputs, taps = a.taps();
  Index height = a.band(a.rows.outputs, planes.count, team), bands = ceil_div(a.rows.outputs, height);
  Runs runs = a.forward_runs(a.rows, nullptr);
  // Each task has its own result, so that the sum does not depend on the threads' order.
  std::vector<float> parts(planes.count * bands * taps);
  team.share(planes.count * bands, [&](auto next) {
    Band band(a, height);
    Scratch<Vector> totals(taps);
    for (Index task; next(task);) {
      Index plane = task / bands, first = task % bands * height,
            count = std::min(height, a.rows.outputs - first);
      band.read(x + plane * a.high(), first, 0, band.rows_for(count));
      std::fill_n(totals.get(), taps, Vector{});
      for (Index i = 0; i < count; i += ROWS)
        for (Index j = 0; j < width; j += LANES) {
          Vector rows[ROWS];
          UNROLL for (int r = 0; r < ROWS; r++) {
            Index at = plane * a.low() + (first + i + r) * width + j;
            rows[r] = i + r < count ? load(w + at, width - j) : Vector{};
          }
          const float* in = band.line(i * a.rows.scale) + j;
          runs.each([&, sums = totals.get()](auto length, const Run& run) INLINED {
            differentiate<length>(rows, in + run.input, runs.pitch, sums + run.tap, runs.step);
          });
        }
      for (Index t = 0; t < taps; t++)
        UNROLL for (int i = 0; i < LANES; i++) parts[task * taps + t] += totals[t][i];
    }
  });
  std::vector<double> sums(a.kernels.size() * taps);
  for (Index task = 0; task < planes.count * bands; task++) {
    double* sum = &sums[a.stencils.at(planes, task / bands) * taps];
    for (Index t = 0; t < taps; t++) sum[t] += parts[task * taps + t];
  }
  std::copy(sums.begin(), sums.end(), out);
}

// Writes a band of rows of x = base + Aᵀ w. A position is a row of x, or one beyond its border.
class AdjointBand {
 public:
  AdjointBand(const Blur& a, Index height)
      : a(a),
        reach(a.down.ahead - a.down.back),
        phase_pitch(pitch_for(a.x_out.length)),
        row_pitch(pitch_for(a.columns.size)),
        lines(round_up(height / a.rows.scale + reach, ROWS) * a.w_pitch),
        phases(ROWS * a.columns.scale * phase_pitch),
        widened(round_up(height / a.rows.scale + reach, ROWS) * row_pitch),
        terms(a.rows.taps) {}

  // One plane's rows from `top` to `bottom`. No base means zeros.
  struct Task {
    const Kernel& kernel;
    const float *w, *base;
    float* x;
    Index top, bottom;
  };

  void write(const Task& task) {
    add(task, task.top, task.bottom, task.base);
    add_margin(task, a.down.first, 0);
    add_margin(task, a.rows.size, a.down.last);
  }

 private:
  const Blur& a;
  Index reach, phase_pitch, row_pitch;
  Scratch<float> lines;    // the rows of w that the band reads
  Scratch<float> phases;   // of ROWS rows of the result
  Scratch<float> widened;  // for a separable stencil, the lines at x's width
  Scratch<Term> terms;

  // The row of the task that a position stands for, or -1.
  Index row_of(const Task& task, Index position) const {
    Index row = extend(position, a.rows.size, a.down.of_x);
    return task.top <= row && row < task.bottom ? row : -1;
  }

  void add_margin(const Task& task, Index first, Index last) {
    Index block = ROWS * a.rows.scale;
    for (Index at = floor_div(first, a.rows.scale) * a.rows.scale; first < last && at < last; at += block) {
      Index from = std::max(at, first), to = std::min(at + block, last);
      bool mine = false;
      for (Index i = from; i < to; i++) mine |= row_of(task, i) >= 0;
      if (mine) add(task, from, to, task.x);
    }
  }

  // Adds the positions [first, last) to the rows of `onto` that they stand for.
  void add(const Task& task, Index first, Index last, const float* onto) {
    const Kernel& k = task.kernel;
    Index scale = a.rows.scale, group = floor_div(first, scale), groups = ceil_div(last, scale) - group;
    Index count = k.column.empty() ? round_up(groups, ROWS) + reach : round_up(groups + reach, ROWS);
    for (Index i = 0; i < count; i++) {
      Index row = extend(group + a.down.back + i, a.rows.outputs, a.down.of_w);
      a.w_in.split(row < 0 ? nullptr : task.w + row * a.columns.outputs, &lines[i * a.w_pitch]);
    }
    // Calls write(base, row of x) if the position is wanted.
    auto put = [&](Index position, auto write) {
      if (Index row = row_of(task, position); row >= 0 && first <= position && position < last)
        write(onto ? onto + row * a.columns.size : a.zeros.data(), task.x + row * a.columns.size);
    };
    if (k.column.empty()) {
      for (Index g = 0; g < groups; g += ROWS) {
        Lookahead ahead = a.lookahead(task.x, onto, (group + g) * scale, a.steps(k));
        for (Index p = 0; p < scale; p++) {
          find_phases(k, p, g, ahead);
          for (Index r = 0; r < ROWS; r++)
            put((group + g + r) * scale + p, [&](const float* base, float* row) { merge(r, base, row); });
        }
      }
      return;
    }
    Lookahead ahead = a.lookahead(task.x, onto, first, a.steps(k) * scale);
    for (Index i = 0; i < count; i += ROWS) {
      find_phases(k, 0, i, ahead);
      for (Index r = 0; r < ROWS; r++) merge(r, a.zeros.data(), &widened[(i + r) * row_pitch]);
    }
    for (Index position = first; position < last; position++) {
      if ((position - first) % (ROWS * scale) == 0 && position > first)
        ahead = a.lookahead(task.x, onto, position, a.steps(k) * scale);
      Index output = floor_div(position - a.rows.start, scale);
      Term* end = terms.get();
      for (Index t = position - a.rows.start - output * scale; t < a.rows.taps; t += scale, output--)
        if (k.column[t]) *end++ = {&widened[(output - group - a.down.back) * row_pitch], k.column[t]};
      put(position, [&](const float* base, float* row) {
        add_rows(terms.get(), end, a.columns.size, base, row, ahead);
      });
    }
  }

  // Those of ROWS rows in the row phase p, from line i on.
  void find_phases(const Kernel& k, Index p, Index i, Lookahead& ahead) {
    for (Index q = 0; q < a.columns.scale; q++)
      correlate(k.adjoint[p * a.columns.scale + q], k.stencil.data(), &lines[i * a.w_pitch], a.x_out.length,
                &phases[q * ROWS * phase_pitch], phase_pitch, ahead);
  }

  void merge(Index r, const float* base, float* row) const {
    a.x_out.merge(&phases[r * phase_pitch], ROWS * phase_pitch, base, row);
  }
};

// x = base + Aᵀ w.
inline void add_adjoint(const Team& team, const Blur& a, const Planes& planes, const float* w,
                        const float* base, float* x) {
  Index height = a.band(ceil_div(a.rows.size, a.rows.scale), planes.count, team) * a.rows.scale;
  Index bands = ceil_div(a.rows.size, height);
  team.share(planes.count * bands, [&](auto next) {
    AdjointBand band(a, height);
    for (Index task; next(task);) {
      Index plane = task / bands, top = task % bands * height, at = plane * a.high();
      band.write({a.kernels[a.stencils.at(planes, plane)], w + plane * a.low(), base ? base + at : nullptr,
                  x + at, top, std::min(top + height, a.rows.size)});
    }
  });
}
