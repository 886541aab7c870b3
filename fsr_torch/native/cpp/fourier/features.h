// The solve of a feature layer, from y to the cropped x, and its gradients.
//
// The prior repeats y's samples, so each phase p of x is one filter of the padded y. With K the spectra of
// the stencil's phases, that filter is G_p = 1 + K_p R, where R = (1 − Σ conj K) / D and D = Σ |K|² + μ.
#pragma once

#include "spectrum.h"

class FeatureSolve {
 public:
  struct Shape {
    Corner size;  // of y
    Index margin, scale, taps, start;
  };
  struct Job {
    Index batch, channels;
  };
  const Shape shape;

  // `sources` has the row of y that each padded row reads, and then the same for the columns. −1 is zero.
  FeatureSolve(const Shape& shape, const Index* sources)
      : shape(shape),
        padded{shape.size.rows + 2 * shape.margin, shape.size.columns + 2 * shape.margin},
        phases(shape.scale * shape.scale),
        fft(padded.rows, padded.columns),
        row_source(sources, sources + padded.rows),
        column_source(sources + padded.rows, sources + padded.rows + padded.columns),
        waves(shape.taps * fft.blocks),
        counts(fft.blocks * LANES) {
    for (Index u = 0; u < fft.blocks * LANES; u++) {
      counts[u] = 2 * u > padded.rows ? 0 : (u == 0 || 2 * u == padded.rows ? 1 : 2);
      for (Index t = 0; t < shape.taps; t++) {
        double angle = -2 * std::acos(-1.0) * std::min(u, padded.rows / 2) * cell_of(t) / padded.rows;
        Complex& wave = waves[t * fft.blocks + u / LANES];
        wave.re[u % LANES] = float(std::cos(angle)), wave.im[u % LANES] = float(std::sin(angle));
      }
    }
  }

  Index high() const { return phases * shape.size.samples(); }

  // Each channel has a stencil and a μ.
  void solve(const Team& team, Job job, const float* stencils, const float* mus, const float* y,
             float* x) const {
    team.share(job.channels, [&](auto next) {
      Work work(*this);
      Spectra input(*this, 1), output(*this, 1);
      for (Index c; next(c);) {
        prepare(work, stencils + c * shape.taps * shape.taps, mus[c]);
        for (Index plane = c; plane < job.batch * job.channels; plane += job.channels) {
          read_padded(work, y + plane * shape.size.samples(), input[0]);
          for (Index p = 0; p < phases; p++) {
            each_frequency([&](Index j) { output[0][j] = gain(work, p, j) * input[0][j]; });
            back(work, output[0]);
            each_of_phase(p, [&](Index at, Index place) { x[plane * high() + at] = work.plane[place]; });
          }
        }
      }
    });
  }

  // The gradients by y, the stencils and the μs, given that by x.
  void gradients(const Team& team, Job job, const float* stencils, const float* mus, const float* y,
                 const float* by_x, float* by_y, float* by_stencils, float* by_mus) const {
    team.share(job.channels, [&](auto next) {
      Work work(*this);
      Spectra input(*this, 1), incoming(*this, 1), outgoing(*this, 1), by_gains(*this, phases);
      for (Index c; next(c);) {
        prepare(work, stencils + c * shape.taps * shape.taps, mus[c]);
        by_gains.clear();
        for (Index plane = c; plane < job.batch * job.channels; plane += job.channels) {
          read_padded(work, y + plane * shape.size.samples(), input[0]);
          for (Index p = 0; p < phases; p++) {
            std::fill_n(work.plane.get(), padded.samples(), 0.0f);
            each_of_phase(p, [&](Index at, Index place) { work.plane[place] = by_x[plane * high() + at]; });
            forth(work, incoming[0]);
            each_frequency([&](Index j) {
              Complex term = conjugate(gain(work, p, j)) * incoming[0][j];
              outgoing[0][j] = p ? outgoing[0][j] + term : term;
              by_gains[p][j] = by_gains[p][j] + incoming[0][j] * conjugate(input[0][j]);
            });
          }
          back(work, outgoing[0]);
          fold(work, by_y + plane * shape.size.samples());
        }
        by_mus[c] = to_parameters(work, by_gains, by_stencils + c * shape.taps * shape.taps);
      }
    });
  }

 private:
  static constexpr Team ALONE{nullptr, 1};

  const Corner padded;
  const Index phases;
  const Transform fft;
  const std::vector<Index> row_source, column_source;
  Scratch<Complex> waves;     // for each row of taps, its factor at each vertical frequency
  std::vector<float> counts;  // how many frequencies each vertical one stands for

  // They start as zeros, since `Transform::back` reads past the last column.
  struct Spectra {
    Spectra(const FeatureSolve& a, Index count) : each(a.fft.size()), count(count), values(count * each) {
      clear();
    }
    void clear() { std::fill_n(values.get(), count * each, Complex{}); }
    Complex* operator[](Index i) const { return values.get() + i * each; }

    Index each, count;
    Scratch<Complex> values;
  };

  // What a thread holds for its channel.
  struct Work {
    explicit Work(const FeatureSolve& a)
        : k(a, a.phases), r(a, 1), over_d(a.fft.size()), plane(a.padded.samples()) {}

    Spectra k, r;
    Scratch<Vector> over_d;
    Scratch<float> plane;
  };

  // On an axis, tap t reads this phase of x, so many samples of y away.
  Index cell_of(Index t) const { return floor_div(shape.start + t, shape.scale); }
  Index phase_of(Index t) const { return shape.start + t - cell_of(t) * shape.scale; }

  INLINE Complex gain(const Work& work, Index p, Index j) const {
    Complex g = work.k[p][j] * work.r[0][j];
    return fft.unit() * Complex{g.re + 1, g.im};
  }

  void prepare(Work& work, const float* stencil, float mu) const {
    work.k.clear();
    each_tap([&](Index tap, Index p, Index j, Index, Complex wave) {
      work.k[p][j] = work.k[p][j] + stencil[tap] * wave;
    });
    for (Index p = 0; p < phases; p++) each_line([&](Index at) { fft.along.forth(work.k[p] + at); });
    each_frequency([&](Index j) {
      Complex residual{Vector{} + 1, Vector{}};
      Vector d = Vector{} + mu;
      for (Index p = 0; p < phases; p++) {
        Complex k = work.k[p][j];
        residual = residual - conjugate(k), d += k.re * k.re + k.im * k.im;
      }
      work.over_d[j] = 1 / d;
      work.r[0][j] = work.over_d[j] * residual;
    });
  }

  // From S, the gradient by G, with T = Σ conj(S) K / D:  ∂K = S conj(R) − T − 2 Re(T R) K,  ∂μ = −Re(T R).
  // It overwrites S, writes the gradient by the stencil, and returns that by μ.
  float to_parameters(const Work& work, const Spectra& s, float* by_stencil) const {
    double by_mu = 0, unit = 0.5 * fft.unit();  // S is a product of two spectra, each twice too large
    each_line([&](Index at) {
      Vector of_line{};
      for (Index j = at; j < at + padded.columns; j++) {
        Complex t{}, r = work.r[0][j];
        for (Index p = 0; p < phases; p++) t = t + conjugate(s[p][j]) * work.k[p][j];
        t = work.over_d[j] * t;
        Vector real = (t * r).re;
        of_line -= real;
        for (Index p = 0; p < phases; p++) s[p][j] = s[p][j] * conjugate(r) - t - 2 * real * work.k[p][j];
      }
      by_mu += unit * total(of_line, at / fft.pitch);
      for (Index p = 0; p < phases; p++) fft.along.back(s[p] + at);
    });
    std::fill_n(by_stencil, shape.taps * shape.taps, 0.0f);
    each_tap([&](Index tap, Index p, Index j, Index block, Complex wave) {
      by_stencil[tap] += float(unit * total((s[p][j] * conjugate(wave)).re, block));
    });
    return float(by_mu);
  }

  // Over all the vertical frequencies that a block's lanes stand for.
  double total(Vector v, Index block) const {
    double sum = 0;
    for (Index i = 0; i < LANES; i++) sum += counts[block * LANES + i] * v[i];
    return sum;
  }

  void read_padded(Work& work, const float* y, Complex* spectrum) const {
    for (Index i = 0; i < padded.rows; i++) {
      float* row = &work.plane[i * padded.columns];
      if (row_source[i] < 0) {
        std::fill_n(row, padded.columns, 0.0f);
        continue;
      }
      const float* source = y + row_source[i] * shape.size.columns;
      std::copy_n(source, shape.size.columns, row + shape.margin);
      each_margin_column([&](Index j) { row[j] = column_source[j] < 0 ? 0 : source[column_source[j]]; });
    }
    forth(work, spectrum);
  }

  // The adjoint of padding.
  void fold(const Work& work, float* y) const {
    std::fill_n(y, shape.size.samples(), 0.0f);
    for (Index i = 0; i < padded.rows; i++) {
      if (row_source[i] < 0) continue;
      const float* row = &work.plane[i * padded.columns];
      float* target = y + row_source[i] * shape.size.columns;
      for (Index j = 0; j < shape.size.columns; j++) target[j] += row[shape.margin + j];
      each_margin_column([&](Index j) {
        if (column_source[j] >= 0) target[column_source[j]] += row[j];
      });
    }
  }

  void forth(const Work& work, Complex* spectrum) const {
    fft.forth(ALONE, padded, work.plane.get(), spectrum);
    each_line([&](Index at) { fft.along.forth(spectrum + at); });
  }

  void back(Work& work, Complex* spectrum) const {
    each_line([&](Index at) { fft.along.back(spectrum + at); });
    fft.back(ALONE, padded, spectrum, nullptr, work.plane.get());
  }

  template <class Body>
  INLINE void each_line(Body body) const {
    for (Index block = 0; block < fft.blocks; block++) body(block * fft.pitch);
  }

  template <class Body>
  INLINE void each_frequency(Body body) const {
    for (Index at = 0; at < fft.size(); at += fft.pitch)
      for (Index j = at; j < at + padded.columns; j++) body(j);
  }

  // Calls body(tap, its phase, its place in a spectrum whose lines are not transformed, block, wave).
  template <class Body>
  void each_tap(Body body) const {
    for (Index b = 0; b < shape.taps; b++) {
      Index column = cell_of(b) - floor_div(cell_of(b), padded.columns) * padded.columns;
      for (Index a = 0; a < shape.taps; a++) {
        Index p = phase_of(a) * shape.scale + phase_of(b);
        for (Index block = 0; block < fft.blocks; block++)
          body(a * shape.taps + b, p, block * fft.pitch + column, block, waves[a * fft.blocks + block]);
      }
    }
  }

  template <class Body>
  INLINE void each_margin_column(Body body) const {
    for (Index j = 0; j < shape.margin; j++) body(j), body(padded.columns - 1 - j);
  }

  // Calls body(place in the cropped x, place in the padded plane) for each pixel of phase p.
  template <class Body>
  INLINE void each_of_phase(Index p, Body body) const {
    Index scale = shape.scale, columns = shape.size.columns;
    for (Index i = 0; i < shape.size.rows; i++) {
      Index at = (i * scale + p / scale) * columns * scale + p % scale;
      Index place = (i + shape.margin) * padded.columns + shape.margin;
      if (scale == 1) {  // so that the compiler sees neighbours
        for (Index j = 0; j < columns; j++) body(at + j, place + j);
      } else {
        for (Index j = 0; j < columns; j++) body(at + j * scale, place + j);
      }
    }
  }
};
