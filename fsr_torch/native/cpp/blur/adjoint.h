// The third product of a strided blur: Aᵀ w.
#pragma once

#include "plan.h"

// Writes a band of rows of x = base + Aᵀ w. A position is a row of x, or one beyond its border.
class AdjointBand {
 public:
  AdjointBand(const Blur& a, Index height)
      : a(a),
        reach(a.down.ahead - a.down.back),
        most_lines(round_up(height / a.rows.scale + reach, ROWS)),
        phase_pitch(pitch_for(a.x_out.length)),
        row_pitch(pitch_for(a.columns.size)),
        rows(most_lines),
        lines(most_lines * a.w_pitch),
        phases(ROWS * a.columns.scale * phase_pitch),
        widened(most_lines * row_pitch) {}

  // One plane's rows from `top` to `bottom`. No base means zeros.
  struct Task {
    const Kernel& kernel;
    const float *w, *base;
    float* x;
    Index top, bottom;
  };

  void write(const Task& task) {
    add(task, {task.top, task.bottom, task.base});
    add_margin(task, a.down.first, 0);
    add_margin(task, a.rows.size, a.down.last);
  }

 private:
  // The positions [first, last), and what they are added to.
  struct Span {
    Index first, last;
    const float* onto;
  };

  const Blur& a;
  Index reach, most_lines, phase_pitch, row_pitch;
  Scratch<const float*> rows;
  Scratch<float> lines;    // the rows of w that the band reads
  Scratch<float> phases;   // of ROWS rows of the result
  Scratch<float> widened;  // for a separable stencil, the lines at x's width

  // The row of the task that a position stands for, or -1.
  Index row_of(const Task& task, Index position) const {
    Index row = extend(position, a.rows.size, a.down.of_x);
    return task.top <= row && row < task.bottom ? row : -1;
  }

  // Calls write(base, row of x) if the position is wanted.
  template <class Write>
  INLINE void put(const Task& task, const Span& span, Index position, Write write) const {
    if (Index row = row_of(task, position); row >= 0 && span.first <= position && position < span.last)
      write(span.onto ? span.onto + row * a.columns.size : a.zeros.data(), task.x + row * a.columns.size);
  }

  void add_margin(const Task& task, Index first, Index last) {
    Index block = ROWS * a.rows.scale;
    for (Index at = floor_div(first, a.rows.scale) * a.rows.scale; first < last && at < last; at += block) {
      Span span{std::max(at, first), std::min(at + block, last), task.x};
      bool mine = false;
      for (Index i = span.first; i < span.last; i++) mine |= row_of(task, i) >= 0;
      if (mine) add(task, span);
    }
  }

  // A group is the `scale` positions that lie on one row of w.
  void add(const Task& task, const Span& span) {
    Index group = floor_div(span.first, a.rows.scale), groups = ceil_div(span.last, a.rows.scale) - group;
    bool separable = !task.kernel.column.empty();
    Index count = separable ? round_up(groups + reach, ROWS) : round_up(groups, ROWS) + reach;
    for (Index i = 0; i < count; i++) {
      Index row = extend(group + a.down.back + i, a.rows.outputs, a.down.of_w);
      rows[i] = row < 0 ? a.zeros.data() : task.w + row * a.columns.outputs;
    }
    a.w_in.split(rows.get(), count, lines.get(), a.w_pitch);
    separable ? add_separable(task, span, group, groups) : add_dense(task, span, group, groups);
  }

  void add_dense(const Task& task, const Span& span, Index group, Index groups) {
    for (Index g = 0; g < groups; g += ROWS) {
      Index first = (group + g) * a.rows.scale;
      Lookahead ahead = a.lookahead(task.x, span.onto, first, a.steps(task.kernel));
      for (Index p = 0; p < a.rows.scale; p++) {
        find_phases(task.kernel, p, g, ahead);
        Phases::Target targets[ROWS], *end = targets;
        for (Index r = 0; r < ROWS; r++)
          put(task, span, first + r * a.rows.scale + p,
              [&](const float* base, float* row) { *end++ = {&phases[r * phase_pitch], base, row}; });
        a.x_out.merge(targets, end, ROWS * phase_pitch);
      }
    }
  }

  // Each line is widened to a row of x, and a position is a weighted sum of those.
  void add_separable(const Task& task, const Span& span, Index group, Index groups) {
    const Kernel& k = task.kernel;
    Index scale = a.rows.scale, done = 0;
    for (Index g = 0; g < groups; g += ROWS) {
      Index first = (group + g) * scale, count = std::min<Index>(ROWS, groups - g);
      Lookahead ahead = a.lookahead(task.x, span.onto, first, a.steps(k) * scale);
      for (; done < g + count + reach; done += ROWS) widen(k, done, ahead);
      for (Index p = 0; p < scale; p++) {
        // The lines of this phase begin with the one that meets the last tap.
        Index lag = ceil_div(p - a.rows.start - (k.bottom - 1), scale), last = p - a.rows.start - lag * scale;
        Index taps = floor_div(last - k.top, scale) + 1;
        for (Index r = 0; r < count; r++)
          put(task, span, first + r * scale + p, [&](const float* base, float* row) {
            Terms terms{&rows[g + r + lag - a.down.back], k.column.data() + last, taps, -scale};
            add_rows(terms, a.columns.size, base, row, ahead);
          });
      }
    }
  }

  // ROWS lines from i on. `rows` then points to them.
  void widen(const Kernel& k, Index i, Lookahead& ahead) {
    find_phases(k, 0, i, ahead);
    Phases::Target targets[ROWS];
    for (Index r = 0; r < ROWS; r++) {
      targets[r] = {&phases[r * phase_pitch], a.zeros.data(), &widened[(i + r) * row_pitch]};
      rows[i + r] = targets[r].row;
    }
    a.x_out.merge(targets, targets + ROWS, ROWS * phase_pitch);
  }

  // Those of ROWS rows in the row phase p, from line i on.
  void find_phases(const Kernel& k, Index p, Index i, Lookahead& ahead) {
    for (Index q = 0; q < a.columns.scale; q++)
      correlate(k.adjoint[p * a.columns.scale + q], k.stencil.data(), &lines[i * a.w_pitch], a.x_out.length,
                &phases[q * ROWS * phase_pitch], phase_pitch, ahead);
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
