// Makes a stencil cheaper to apply, and changes it by no more than float32 has rounded it.
#pragma once

#include <cmath>

#include "../base/common.h"

// Errors are sums of magnitudes, as shares of the stencil's own.
constexpr double MOST_DROPPED = 0x1p-25, MOST_FACTORING_ERROR = 0x1p-23;

// The sum of the magnitudes that lie below `limit`.
inline double mass(const std::vector<float>& taps, double limit = INFINITY) {
  double sum = 0;
  for (float tap : taps) sum += std::abs(tap) >= limit ? 0 : std::abs(tap);
  return sum;
}

// Zeroes the smallest taps. A Gaussian has many in its tails.
inline void drop_negligible(std::vector<float>& taps) {
  double allowed = MOST_DROPPED * mass(taps), limit = allowed / 4;
  while (mass(taps, limit) > allowed) limit /= 2;
  for (float& tap : taps) tap = std::abs(tap) < limit ? 0 : tap;
}

// Whether the stencil is the outer product of a column and a row, which it then writes.
inline bool factorize(const std::vector<float>& taps, Index width, std::vector<float>& column,
                      std::vector<float>& row) {
  Index height = taps.size() / width;
  auto smaller = [](float a, float b) { return std::abs(a) < std::abs(b); };
  const float* pivot =
      &taps[(std::max_element(taps.begin(), taps.end(), smaller) - taps.begin()) / width * width];
  // One step of the power iteration, from the row of the largest tap, averages the rounding out.
  std::vector<double> u(height), v(width);
  double norm = 0, error = 0;
  for (Index i = 0; i < height; i++) {
    for (Index j = 0; j < width; j++) u[i] += double(taps[i * width + j]) * pivot[j];
    norm += u[i] * u[i];
  }
  column.resize(height);
  for (Index i = 0; i < height; i++) {
    column[i] = float(u[i] /= std::sqrt(norm));
    for (Index j = 0; j < width; j++) v[j] += u[i] * taps[i * width + j];
  }
  row.assign(v.begin(), v.end());
  double allowed = MOST_FACTORING_ERROR * mass(taps);
  for (Index i = 0; i < height && error <= allowed; i++)
    for (Index j = 0; j < width; j++) error += std::abs(double(column[i]) * row[j] - taps[i * width + j]);
  return error <= allowed;  // which a NaN is not
}
