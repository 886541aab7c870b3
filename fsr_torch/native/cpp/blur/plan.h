// All that the products of a strided blur derive from its stencils and its size.
//
// Split into its phases, a row of x needs no stride. The taps of one column and one row phase then form a
// `Run`. A separable stencil first sums the rows of x, and its runs have one tap each.
#pragma once

#include "../base/team.h"
#include "phases.h"
#include "runs.h"
#include "taps.h"

constexpr Index BAND = 1 << 16;  // floats of x that a task keeps in its cache

// As in geometry.py: output i is Σₜ stencil[t] · x[start + i·scale + t].
struct Axis {
  Index size, outputs, taps, scale, start;
  Padding padding;

  Index stop() const { return start + (outputs - 1) * scale + taps; }
  bool periodic() const { return padding == CIRCULAR && size == outputs * scale; }
};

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

struct Kernel {
  std::vector<float> column;   // the vertical factor of a separable stencil; otherwise empty
  Index top, bottom;           // the taps of that factor beyond these are zeros
  std::vector<float> stencil;  // what the runs read: the whole stencil, or its horizontal factor
  Runs forward;
  std::vector<Runs> adjoint;  // for each phase of x
};

struct BlurShape {
  Broadcast stencils;
  Axis rows, columns;

  Index high() const { return rows.size * columns.size; }
  Index low() const { return rows.outputs * columns.outputs; }
  Index taps() const { return rows.taps * columns.taps; }
};

struct Blur : BlurShape {
  Spread down, right;
  Phases x_in, x_out, w_in;  // how A reads a row of x, how Aᵀ writes one, and how Aᵀ reads a row of w
  Index x_pitch, w_pitch;    // from one row that was read to the next
  std::vector<float> zeros;  // a row of x
  std::vector<Kernel> kernels;

  Blur(const Team& team, const BlurShape& shape, const float* values)
      : BlurShape(shape),
        down(rows),
        right(columns),
        x_in(columns.start, columns.stop(), columns.size, columns.scale, columns.padding),
        x_out(right.first, right.last, columns.size, columns.scale, right.of_x),
        w_in(right.back - x_out.origin, right.ahead - x_out.origin + x_out.length, columns.outputs, 1,
             right.of_w),
        x_pitch(pitch_for(columns.scale * x_in.length + LANES)),  // the last vector overhangs
        w_pitch(pitch_for(w_in.length)),
        zeros(columns.size),
        kernels(stencils.batch * stencils.channels) {
    team.share(kernels.size(), [&](auto next) {
      for (Index i; next(i);) kernels[i] = plan(values + i * taps());
    });
  }

  // How many of `count` low-resolution rows make one task.
  Index band(Index count, Index planes, const Team& team) const {
    Index most = std::max(BAND / (rows.scale * columns.size), 2 * rows.taps / rows.scale) + 1;
    Index tasks = std::max(ceil_div(count, most), ceil_div(4 * (team.threads - 1), planes));
    return round_up(ceil_div(count, tasks), ROWS);
  }

  // Fetches the pixels for a later block of ROWS outputs: in the next plane if planes are small.
  Lookahead lookahead(const float* plane, const float* other, Index row, Index steps) const {
    Index block = ROWS * rows.scale * columns.size;
    Index distance = high() <= BAND / 4 ? high() : block + rows.taps * columns.size;
    return {plane, other, row * columns.size + distance, block, steps};
  }

  // How often a block of ROWS outputs steps its `Lookahead`, in A or in Aᵀ.
  Index steps(const Kernel& k) const {
    if (!k.column.empty()) return ROWS * ceil_div(columns.size, AT_ONCE * LANES);
    return k.forward.all.size() * ceil_div(columns.outputs, WIDE * LANES);
  }

  // For one output of the costliest kernel.
  Index multiplications() const {
    Index most = 0;
    for (const Kernel& k : kernels)
      most = std::max<Index>(most, k.forward.taps() + k.column.size() * columns.scale);
    return most;
  }

  // The runs of A, for a stencil whose vertical axis is `vertical`. Without the stencil, they hold every tap.
  Runs forward_runs(const Axis& vertical, const float* stencil) const {
    Runs runs{vertical.scale * x_pitch, vertical.scale * columns.taps, {}};
    runs.all.reserve(columns.taps * vertical.scale);
    for (Index p = 0; p < std::min(vertical.scale, vertical.taps); p++) {
      Index length = ceil_div(vertical.taps - p, vertical.scale);
      each_column([&](Index tap, Index phase, Index lag) {
        runs.add({p * x_pitch + phase * x_in.length + x_in.origin + lag, p * columns.taps + tap, length},
                 stencil);
      });
    }
    runs.sort();
    return runs;
  }

 private:
  // A tap of a separable stencil has a load to itself, so it takes as long as this many in a run.
  static constexpr Index SEPARABLE_COST = 2;

  Kernel plan(const float* values) const {
    Kernel k{{}, 0, 0, {values, values + taps()}, {}, {}};
    std::vector<float> column, row;
    bool pays = SEPARABLE_COST * (rows.taps * columns.scale + columns.taps) < taps();
    if (pays && factorize(k.stencil, columns.taps, column, row)) k.column = column, k.stencil = row;
    drop_negligible(k.column);
    drop_negligible(k.stencil);
    for (k.bottom = k.column.size(); k.bottom > 0 && !k.column[k.bottom - 1];) k.bottom--;
    while (k.top < k.bottom && !k.column[k.top]) k.top++;
    Axis vertical = k.column.empty() ? rows : Axis{1, 1, 1, 1, 0, ZEROS};
    k.forward = forward_runs(vertical, k.stencil.data());
    k.adjoint = adjoint_runs(vertical, k.stencil.data());
    return k;
  }

  std::vector<Runs> adjoint_runs(const Axis& vertical, const float* stencil) const {
    std::vector<Runs> phases(vertical.scale * columns.scale, {w_pitch, -vertical.scale * columns.taps, {}});
    for (Runs& runs : phases) runs.all.reserve(ceil_div(columns.taps, columns.scale));
    // A run goes down the rows of w, and so up the stencil, from the last tap of each phase.
    for (Index last = std::max<Index>(vertical.taps - vertical.scale, 0); last < vertical.taps; last++) {
      Index up = floor_div(vertical.start + last, vertical.scale),
            p = vertical.start + last - up * vertical.scale;
      Index top = (-up - Spread(vertical).back) * w_pitch + w_in.origin - x_out.origin;
      Index length = last / vertical.scale + 1;
      each_column([&](Index tap, Index phase, Index lag) {
        phases[p * columns.scale + phase].add({top - lag, last * columns.taps + tap, length}, stencil);
      });
    }
    for (Runs& runs : phases) runs.sort();
    return phases;
  }

  // Calls body(tap, phase, lag): for output j, that column of the stencil meets that phase at j + lag.
  template <class Body>
  void each_column(Body body) const {
    Index lag = floor_div(columns.start, columns.scale), phase = columns.start - lag * columns.scale;
    for (Index tap = 0; tap < columns.taps; tap++) {
      body(tap, phase, lag);
      if (++phase == columns.scale) phase = 0, lag++;
    }
  }
};
