// Rearranges the lanes of a few vectors. The compiler picks the instructions.
#pragma once

#include "common.h"

// Lane i of the result is lane Pick(i) of a and b laid end to end.
template <int (*Pick)(int), int... I>
INLINE Vector shuffle(Vector a, Vector b, std::integer_sequence<int, I...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pick(I)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Pick(I)...});
#endif
}

template <int (*Pick)(int)>
INLINE Vector shuffle(Vector a, Vector b) {
  return shuffle<Pick>(a, b, std::make_integer_sequence<int, LANES>{});
}

template <int Block, int Half>
constexpr int across(int i) {
  return i & Block ? LANES + i - Block + Half * Block : i + Half * Block;
}

// Transposes a square of vectors, by swapping ever smaller blocks across its diagonal.
template <int Block = LANES / 2>
INLINE void transpose(Vector (&v)[LANES]) {
  UNROLL for (int i = 0; i < LANES; i++) {
    if (i & Block) continue;
    Vector a = v[i], b = v[i + Block];
    v[i] = shuffle<across<Block, 0>>(a, b);
    v[i + Block] = shuffle<across<Block, 1>>(a, b);
  }
  if constexpr (Block > 1) transpose<Block / 2>(v);
}

// An order names the float that moves to place n, counting through S vectors.
using Order = int (*)(int n);

template <Order Source>
constexpr int inverse(int n) {
  int place = 0;
  while (Source(place) != n) place++;
  return place;
}

// The first vector from `from` on that vector `to` takes a lane of, or 99.
constexpr int next_source(Order source, int to, int from) {
  int least = 99;
  for (int i = 0; i < LANES; i++)
    if (int v = source(to * LANES + i) / LANES; v >= from) least = std::min(least, v);
  return least;
}

template <Order Source, int To, int Left, int Right>
constexpr int pick(int i) {
  int n = Source(To * LANES + i);
  return n / LANES == Right ? LANES + n % LANES : n / LANES == Left ? n % LANES : i;
}

// Shuffles vector `To` together from two of its sources, and then from one more at a time.
template <Order Source, int To, int Left, int Last, int S>
INLINE Vector gather(Vector so_far, const Vector (&v)[S]) {
  constexpr int right = next_source(Source, To, Last + 1);
  if constexpr (right < S)
    return gather<Source, To, -1, right>(shuffle<pick<Source, To, Left, right>>(so_far, v[right]), v);
  else
    return shuffle<pick<Source, To, Left, -1>>(so_far, so_far);
}

template <Order Source, int S, int To = 0>
INLINE void reorder(Vector (&v)[S]) {
  constexpr int first = next_source(Source, To, 0);
  Vector result = gather<Source, To, first, first>(v[first], v);
  if constexpr (To + 1 < S) reorder<Source, S, To + 1>(v);
  v[To] = result;
}

// With AVX2, shuffles are cheap only within groups of four lanes. So whole groups move first, until group j
// of all S vectors holds 4·S neighbours, which are then dealt out. AVX-512 deals all its lanes at once.
constexpr int GROUP_LANES = LANES == 8 ? 4 : LANES;

template <int S>
constexpr int groups(int n) {
  return (n % LANES / GROUP_LANES * S + n / LANES) * GROUP_LANES + n % GROUP_LANES;
}

// In two rounds if S is 4.
template <int S>
constexpr int deal(int n) {
  constexpr int G = GROUP_LANES;
  int dealt = (n / LANES * G + n % G) * (S == 4 ? 2 : S), place = dealt % (G * S) + dealt / (G * S);
  return place / G * LANES + n % LANES / G * G + place % G;
}

// Vector q gets the floats q, q + S, …
template <int S>
INLINE void unzip(Vector (&v)[S]) {
  reorder<groups<S>>(v), reorder<deal<S>>(v);
  if constexpr (S == 4) reorder<deal<S>>(v);
}

template <int S>
INLINE void zip(Vector (&v)[S]) {
  if constexpr (S == 4) reorder<inverse<deal<S>>>(v);
  reorder<inverse<deal<S>>>(v), reorder<inverse<groups<S>>>(v);
}
