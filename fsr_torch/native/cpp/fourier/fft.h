// A complex FFT whose lanes are separate lines. It works in place, and leaves the frequencies scrambled.
#pragma once

#include <cmath>

#include "../base/common.h"

constexpr int LARGEST_FACTOR = 256;  // the largest prime in a length

struct Complex {
  Vector re, im;
};
INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
INLINE Complex operator*(float a, Complex b) { return {a * b.re, a * b.im}; }
INLINE Complex operator*(Vector a, Complex b) { return {a * b.re, a * b.im}; }
INLINE Complex operator*(Complex a, Complex b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
INLINE Complex conjugate(Complex a) { return {a.re, -a.im}; }
INLINE Complex times_minus_i(Complex a) { return {a.im, -a.re}; }
// The FFT of swapped parts is the inverse FFT, with swapped parts.
INLINE Complex swapped(Complex a) { return {a.im, a.re}; }

class Fourier {
 public:
  const Index n;
  std::vector<Index> place;  // where `forth` leaves each frequency

  explicit Fourier(Index n) : n(n), place(n), cos(n), sin(n) {
    for (Index k = 0; k < n; k++) {
      double angle = 2 * std::acos(-1.0) * k / n;
      cos[k] = float(std::cos(angle)), sin[k] = float(std::sin(angle));
    }
    for (Index span = n; span > 1; span /= passes.back().radix) {
      Index radix = radix_for(span);
      passes.push_back({radix, span, span / radix, n / span});
    }
    for (Index k = 0; k < n; k++)
      for (const Pass& pass : passes) place[k] += k / pass.turn % pass.radix * pass.apart;
  }

  // By decimation in frequency.
  void forth(Complex* x) const { transform<false>(x, n, 0); }

  // The same steps in reverse, which give n times the inverse.
  void back(Complex* x) const { transform<true>(x, n, 0); }

 private:
  static constexpr Index CACHED = (16 << 10) / sizeof(Complex);  // so many stay in the nearest cache

  // It splits each `span` into `radix` parts, which lie `apart`. Its angles are multiples of `turn`.
  struct Pass {
    Index radix, span, apart, turn;
  };
  std::vector<float> cos, sin;
  std::vector<Pass> passes;

  static Index radix_for(Index span) {
    if (span % 8 == 0 && (span % 16 != 0 || span % 32 == 0)) return 8;  // 16 is better taken as 4·4
    if (span % 4 == 0) return 4;
    Index prime = 2;
    while (span % prime) prime++;
    return prime;
  }

  // The passes from `first` on. A part that fits the cache takes them all before the next part begins.
  template <bool Back>
  void transform(Complex* x, Index length, std::size_t first) const {
    if (length <= CACHED) {
      for (std::size_t i = first; i < passes.size(); i++)
        run<Back>(passes[Back ? passes.size() - 1 - (i - first) : i], x, length);
      return;
    }
    const Pass& pass = passes[first];
    if (!Back) run<Back>(pass, x, length);
    for (Index at = 0; at < length && pass.apart > 1; at += pass.apart)
      transform<Back>(x + at, pass.apart, first + 1);
    if (Back) run<Back>(pass, x, length);
  }

  template <bool Back>
  void run(const Pass& pass, Complex* x, Index length) const {
    switch (pass.radix) {
      case 2:
        return run<Back, 2>(pass, x, length);
      case 3:
        return run<Back, 3>(pass, x, length);
      case 4:
        return run<Back, 4>(pass, x, length);
      case 5:
        return run<Back, 5>(pass, x, length);
      case 8:
        return run<Back, 8>(pass, x, length);
      default:
        return run<Back, LARGEST_FACTOR>(pass, x, length);
    }
  }

  template <bool Back, int Radix>
  __attribute__((noinline)) void run(const Pass pass, Complex* x, Index length) const {
    const float *c = cos.data(), *s = sin.data();
    auto step = [&](Complex* at, Index angle, auto is_turned) INLINED {
      auto turned = [&](Index k, Complex v) INLINED {
        return is_turned && k ? c[angle * k] * v + s[angle * k] * times_minus_i(v) : v;
      };
      auto in = [&](Index k)
                    INLINED { return Back ? turned(k, swapped(at[k * pass.apart])) : at[k * pass.apart]; };
      auto out = [&](Index k, Complex v) INLINED { at[k * pass.apart] = Back ? swapped(v) : turned(k, v); };
      butterfly<Radix>(pass, in, out);
    };
    for (Complex* part = x; part < x + length; part += pass.span) {
      step(part, 0, std::false_type{});
      for (Index j = 1; j < pass.apart; j++) step(part + j, j * pass.turn, std::true_type{});
    }
  }

  // One DFT of the pass's radix. It reads all its inputs before it writes.
  template <int Radix, class In, class Out>
  INLINE void butterfly(const Pass& pass, In in, Out out) const {
    if constexpr (Radix == 2) {
      Complex a = in(0), b = in(1);
      out(0, a + b), out(1, a - b);
    } else if constexpr (Radix == 4) {
      four(in(0), in(1), in(2), in(3), out);
    } else if constexpr (Radix == 8) {
      constexpr float ROOT_HALF = 0.70710678118654752f;
      Complex sums[4], differences[4];
      UNROLL for (int j = 0; j < 4; j++) {
        Complex a = in(j), b = in(j + 4);
        sums[j] = a + b, differences[j] = a - b;
      }
      four(sums[0], sums[1], sums[2], sums[3], [&](Index k, Complex v) INLINED { out(2 * k, v); });
      four(differences[0], ROOT_HALF * (differences[1] + times_minus_i(differences[1])),
           times_minus_i(differences[2]), ROOT_HALF * (times_minus_i(differences[3]) - differences[3]),
           [&](Index k, Complex v) INLINED { out(2 * k + 1, v); });
    } else {  // An odd prime: inputs j and radix − j share their cosines and sines.
      Index radix = Radix == LARGEST_FACTOR ? pass.radix : Radix, unit = pass.turn * pass.apart;
      Complex sums[Radix / 2], differences[Radix / 2], first = in(0), total = first;
      for (Index j = 1; j <= radix / 2; j++) {
        Complex a = in(j), b = in(radix - j);
        sums[j - 1] = a + b, differences[j - 1] = a - b;
        total = total + sums[j - 1];
      }
      out(0, total);
      for (Index k = 1; k <= radix / 2; k++) {
        Complex even = first, odd{};
        for (Index j = 0, angle = 0; j < radix / 2; j++) {
          angle += angle + k < radix ? k : k - radix;
          even = even + cos[angle * unit] * sums[j], odd = odd + sin[angle * unit] * differences[j];
        }
        out(k, even + times_minus_i(odd)), out(radix - k, even - times_minus_i(odd));
      }
    }
  }

  template <class Out>
  static INLINE void four(Complex x0, Complex x1, Complex x2, Complex x3, Out out) {
    Complex a = x0 + x2, b = x0 - x2, c = x1 + x3, d = times_minus_i(x1 - x3);
    out(0, a + c), out(1, b + d), out(2, a - c), out(3, b - d);
  }
};
