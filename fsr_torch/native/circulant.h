// Multiplies or divides by a symmetric circulant matrix, with FFTs whose lanes are separate lines.
//
// Down the columns, two real strips pass as one complex one. Their half spectra are transposed, so
// that the lanes of the FFT along the rows are vertical frequencies.
#pragma once

#include <cmath>

#include "shuffles.h"

constexpr int WIDEST = 256;  // the largest prime factor of a length

struct Complex {
  Vector re, im;
};
INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
INLINE Complex operator*(float a, Complex b) { return {a * b.re, a * b.im}; }
INLINE Complex times_minus_i(Complex a) { return {a.im, -a.re}; }
// The FFT of swapped parts is the inverse FFT, with swapped parts.
INLINE Complex swapped(Complex a) { return {a.im, a.re}; }

// Stockham's FFT, which moves between two buffers and needs no reordering.
class Fourier {
 public:
  explicit Fourier(Index n) : n(n), cos(n), sin(n) {
    double turn = 2 * std::acos(-1.0) / n, c = 1, s = 0, dc = std::cos(turn), ds = std::sin(turn);
    for (Index k = 0; k < n; k++) {
      cos[k] = float(c), sin[k] = float(s);
      c = c * dc - std::exchange(s, s * dc + c * ds) * ds;
    }
    for (; n % 4 == 0; n /= 4) radices.push_back(4);
    for (Index p = 2; n > 1; p++)
      for (; n % p == 0; n /= p) radices.push_back(p);
  }

  // Leaves the result in x; the two pointers may trade places.
  void operator()(Complex*& x, Complex*& spare) const {
    Index done = 1;
    for (Index radix : radices) {
      if (radix == 4)
        pass<4>(4, done, x, spare);
      else if (radix == 2)
        pass<2>(2, done, x, spare);
      else if (radix == 3)
        pass<3>(3, done, x, spare);
      else if (radix == 5)
        pass<5>(5, done, x, spare);
      else
        pass<WIDEST>(radix, done, x, spare);
      done *= radix, std::swap(x, spare);
    }
  }

 private:
  Index n;
  std::vector<float> cos, sin;
  std::vector<Index> radices;

  template <int Most>
  INLINE void pass(Index radix, Index done, const Complex* __restrict x, Complex* __restrict y) const {
    Index apart = n / radix;
    for (Index at = 0; at < apart; at += done)
      for (Index q = 0; q < done; q++) {
        auto in = [&](Index k) { return x[at + q + k * apart]; };
        auto out = [&](Index k, Complex v) {
          Complex turned = k && at ? cos[at * k] * v + sin[at * k] * times_minus_i(v) : v;
          y[at * radix + q + k * done] = turned;
        };
        if constexpr (Most == 2) {
          out(0, in(0) + in(1)), out(1, in(0) - in(1));
        } else if constexpr (Most == 4) {
          Complex a = in(0) + in(2), b = in(0) - in(2), c = in(1) + in(3), d = times_minus_i(in(1) - in(3));
          out(0, a + c), out(1, b + d), out(2, a - c), out(3, b - d);
        } else {  // An odd prime: inputs j and radix − j share their cosines and sines.
          Complex sums[Most / 2], differences[Most / 2], total = in(0);
          for (Index j = 1; j <= radix / 2; j++) {
            sums[j - 1] = in(j) + in(radix - j), differences[j - 1] = in(j) - in(radix - j);
            total = total + sums[j - 1];
          }
          out(0, total);
          for (Index k = 1; k <= radix / 2; k++) {
            Complex even = in(0), odd{};
            for (Index j = 0, angle = 0; j < radix / 2; j++) {
              angle += angle + k < radix ? k : k - radix;
              even = even + cos[angle * apart] * sums[j], odd = odd + sin[angle * apart] * differences[j];
            }
            out(k, even + times_minus_i(odd)), out(radix - k, even - times_minus_i(odd));
          }
        }
      }
  }
};

struct Circulant {
  Broadcast values, mus;
  Index height, width;
  Index rows, columns;  // of the pictures, which are a corner of that period with zeros beyond
};

void filter(const Team& team, const Planes& these, const Circulant& a, const float* values, const float* mus,
            bool invert, const float* in, float* out) {
  Index h = a.height, w = a.width, half = h / 2 + 1, planes = these.count;
  Index strips = ceil_div(a.columns, 2 * LANES), blocks = ceil_div(half, LANES),
        pitch = round_up(w, 2 * LANES) + 1;
  Fourier down(h), along(w);

  auto forth = [&](const float* plane, Index left, Complex* spectrum, Complex* x, Complex* spare) {
    std::fill(x + a.rows, x + h, Complex{});
    for (Index i = 0; i < a.rows; i++) {
      const float* row = plane + i * a.columns + left;
      __builtin_prefetch(row + 4 * LANES - 1, 0, 2);  // the hardware does not foresee the next strip
      x[i] = {load(row, a.columns - left),
              a.columns - left > LANES ? load(row + LANES, a.columns - left - LANES) : Vector{}};
    }
    down(x, spare);
    for (Index b = 0; b < blocks; b++) {
      Vector parts[4][LANES];
      UNROLL for (int i = 0; i < LANES; i++) {
        Index k = std::min(b * LANES + i, half - 1);
        Complex z = x[k], mirror = x[k ? h - k : 0];
        parts[0][i] = z.re + mirror.re, parts[1][i] = z.im - mirror.im;
        parts[2][i] = z.im + mirror.im, parts[3][i] = mirror.re - z.re;
      }
      UNROLL for (auto& part : parts) transpose(part);
      Complex* line = spectrum + b * pitch + left;
      UNROLL for (int j = 0; j < LANES; j++) {
        line[j] = {parts[0][j], parts[1][j]}, line[LANES + j] = {parts[2][j], parts[3][j]};
      }
    }
  };

  auto scale = [&](Index plane, Index block, Complex* x, Complex* spare) {
    const float* value = values + (a.values.at(these, plane) * blocks + block) * w * LANES;
    float mu = mus[a.mus.at(these, plane)], unit = 0.5f / (h * w);
    std::fill(x + a.columns, x + w, Complex{});
    along(x, spare);
    for (Index j = 0; j < w; j++) {
      Vector gain = load(value + j * LANES) + mu;
      gain = invert ? unit / gain : unit * gain;
      x[j] = swapped({x[j].re * gain, x[j].im * gain});
    }
    along(x, spare);  // an even number of passes in all, which ends where it began
  };

  auto back = [&](float* plane, Index left, const Complex* spectrum, Complex* x, Complex* spare) {
    for (Index b = 0; b < blocks; b++) {
      Vector parts[4][LANES];
      const Complex* line = spectrum + b * pitch + left;
      UNROLL for (int j = 0; j < LANES; j++) {
        parts[0][j] = line[j].im, parts[1][j] = line[j].re;
        parts[2][j] = line[LANES + j].im, parts[3][j] = line[LANES + j].re;
      }
      UNROLL for (auto& part : parts) transpose(part);
      for (Index i = 0, k = b * LANES; i < LANES && k < half; i++, k++) {
        x[k ? h - k : 0] = swapped({parts[0][i] + parts[3][i], parts[2][i] - parts[1][i]});
        x[k] = swapped({parts[0][i] - parts[3][i], parts[2][i] + parts[1][i]});
      }
    }
    down(x, spare);
    for (Index i = 0; i < a.rows; i++) {
      float* row = plane + i * a.columns + left;
      __builtin_prefetch(row + 4 * LANES - 1, 1, 2);
      store(row, x[i].im, a.columns - left);
      if (a.columns - left > LANES) store(row + LANES, x[i].re, a.columns - left - LANES);
    }
  };

  team.nest(planes, [&](Team inner, auto next_plane) {
    auto spectrum = scratch<Complex>(blocks * pitch);
    auto each = [&](Index count, auto body) {
      inner.share(count, [&](auto next) {
        auto buffer = scratch<Complex>(2 * std::max(h, w) + 1);
        for (Index i; next(i);) body(i, &buffer[0], &buffer[std::max(h, w) + 1]);
      });
    };
    for (Index plane; next_plane(plane);) {
      each(strips, [&](Index i, Complex* x, Complex* spare) {
        forth(in + plane * a.rows * a.columns, i * 2 * LANES, spectrum.get(), x, spare);
      });
      each(blocks, [&](Index i, Complex* spare, Complex*) { scale(plane, i, &spectrum[i * pitch], spare); });
      each(strips, [&](Index i, Complex* x, Complex* spare) {
        back(out + plane * a.rows * a.columns, i * 2 * LANES, spectrum.get(), x, spare);
      });
    }
  });
}
