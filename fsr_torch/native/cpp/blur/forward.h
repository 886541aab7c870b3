// Two products of a strided blur: A x, and the gradient of ⟨w, A x⟩ by the stencil.
#pragma once

#include "plan.h"

// The rows of x that a band of outputs reads, split into their phases.
class Band {
 public:
  Band(const Blur& a, Index outputs)
      : a(a),
        sum_pitch(pitch_for(a.columns.size)),
        rows(lines_for(outputs)),
        lines(lines_for(outputs) * a.x_pitch),
        sums(ROWS * sum_pitch) {}

  // Moves to that many outputs of a plane, from `first` on.
  void move(const float* x, Index first, Index outputs) {
    for (Index i = 0; i < lines_for(outputs); i++) {
      Index row = extend(a.rows.start + first * a.rows.scale + i, a.rows.size, a.rows.padding);
      rows[i] = row < 0 ? a.zeros.data() : x + row * a.columns.size;
    }
  }

  // The lines of the band's ROWS outputs from i on. The blocks before it must have been read.
  const float* read(Index i) {
    Index done = i ? lines_for(i) : 0;
    split(&rows[done], lines_for(i + ROWS) - done, done);
    return &lines[i * a.rows.scale * a.x_pitch];
  }

  // For a separable stencil, one line for each of them: the weighted sum of its rows.
  const float* read_sums(Index i, const Kernel& k, Lookahead& ahead) {
    const float* summed[ROWS];
    for (Index r = 0; r < ROWS; r++) {
      Terms terms{&rows[(i + r) * a.rows.scale + k.top], k.column.data() + k.top, k.bottom - k.top, 1};
      add_rows(terms, a.columns.size, a.zeros.data(), &sums[r * sum_pitch], ahead);
      summed[r] = &sums[r * sum_pitch];
    }
    split(summed, ROWS, 0);
    return lines.get();
  }

 private:
  const Blur& a;
  Index sum_pitch;
  Scratch<const float*> rows;
  Scratch<float> lines, sums;

  Index lines_for(Index outputs) const { return (round_up(outputs, ROWS) - 1) * a.rows.scale + a.rows.taps; }

  void split(const float* const* from, Index count, Index first) {
    a.x_in.split(from, count, &lines[first * a.x_pitch], a.x_pitch);
    for (Index i = first; i < first + count; i++)  // where the last vector of a run overhangs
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
      band.move(picture, first, count);
      for (Index i = 0; i < count; i += ROWS) {
        Lookahead ahead = a.lookahead(picture, nullptr, (first + i) * a.rows.scale, a.steps(k));
        const float* lines = k.column.empty() ? band.read(i) : band.read_sums(i, k, ahead);
        correlate(k.forward, k.stencil.data(), lines, width, sums.get(), pitch, ahead);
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
      band.move(x + plane * a.high(), first, count);
      std::fill_n(totals.get(), taps, Vector{});
      for (Index i = 0; i < count; i += ROWS) {
        const float* lines = band.read(i);
        for (Index j = 0; j < width; j += LANES) {
          Vector rows[ROWS];
          UNROLL for (int r = 0; r < ROWS; r++) {
            Index at = plane * a.low() + (first + i + r) * width + j;
            rows[r] = i + r < count ? load(w + at, width - j) : Vector{};
          }
          runs.each([&, sums = totals.get()](auto length, const Run& run) INLINED {
            differentiate<length>(rows, lines + j + run.input, runs.pitch, sums + run.tap, runs.step);
          });
        }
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
