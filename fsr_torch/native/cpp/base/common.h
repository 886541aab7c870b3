// Vectors and memory. The build compiles every file once for each instruction set.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <memory>
#include <new>
#include <utility>
#include <vector>

#ifdef __AVX2__
#include <immintrin.h>
#endif
#ifdef __linux__
#include <sys/mman.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define INLINED __attribute__((always_inline))  // the same, for a lambda
#define UNROLL _Pragma("GCC unroll 32")

using Index = std::int64_t;

inline Index floor_div(Index a, Index b) { return a / b - (a % b < 0); }
inline Index ceil_div(Index a, Index b) { return -floor_div(-a, b); }
inline Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

// The planes [first, first + count) of a batch. Pointers to pictures start at the first of them.
struct Planes {
  Index channels, first, count;
};

// The batch and channels of an array that broadcasts over the planes.
struct Broadcast {
  Index batch, channels;

  Index at(const Planes& planes, Index i) const {
    Index plane = planes.first + i;
    return plane / planes.channels % batch * channels + plane % planes.channels % channels;
  }
};

// LANES floats. The build sets LANES to the width of the processor's registers.
using Vector = float __attribute__((vector_size(4 * LANES)));

#if LANES == 16 || defined(__aarch64__)
constexpr int REGISTERS = 32;
#else
constexpr int REGISTERS = 16;
#endif

INLINE Vector load(const float* from) {
  Vector v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

INLINE void store(float* to, Vector v) { std::memcpy(to, &v, sizeof v); }

// The same at the end of a row, where `count` floats are left. Missing lanes read as 0.
#if defined(__AVX512F__) && LANES == 16
INLINE __mmask16 first_lanes(Index count) { return (1 << std::clamp<Index>(count, 0, LANES)) - 1; }
INLINE Vector load_few(const float* from, Index count) {
  return _mm512_maskz_loadu_ps(first_lanes(count), from);
}
INLINE void store_few(float* to, Vector v, Index count) { _mm512_mask_storeu_ps(to, first_lanes(count), v); }
#else
INLINE Vector load_few(const float* from, Index count) {
#if defined(__AVX2__) && LANES == 8
  return _mm256_maskload_ps(
      from, _mm256_cmpgt_epi32(_mm256_set1_epi32(count), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7)));
#else
  Vector v{};
  UNROLL for (int i = 0; i < LANES; i++) v[i] = i < count ? from[i] : 0;
  return v;
#endif
}

INLINE void store_few(float* to, Vector v, Index count) {
  UNROLL for (int i = 0; i < LANES; i++) if (i < count) to[i] = v[i];
}
#endif

INLINE Vector load(const float* from, Index count) {
  return count >= LANES ? load(from) : load_few(from, count);
}

INLINE void store(float* to, Vector v, Index count) {
  count >= LANES ? store(to, v) : store_few(to, v, count);
}

// Stops the compiler from loading a vector again for each use, and from turning a short loop into a call.
INLINE Vector held(Vector v) {
#if (defined(__AVX2__) && LANES == 8) || (defined(__AVX512F__) && LANES == 16)
  asm("" : "+v"(v));
#endif
  return v;
}

// Memory that is not cleared. It begins at a cache line, so that no aligned vector straddles two.
template <class T>
class Scratch {
 public:
  explicit Scratch(Index count) : bytes(new char[count * sizeof(T) + LINE]) {}

  T* get() const { return reinterpret_cast<T*>((std::uintptr_t(bytes.get()) + LINE - 1) & -LINE); }
  T& operator[](Index i) const { return get()[i]; }

 private:
  static constexpr std::uintptr_t LINE = 64;
  std::unique_ptr<char[]> bytes;
};

// For rows of that many floats: an odd number of cache lines, so that they do not evict each other.
inline Index pitch_for(Index length) { return (ceil_div(length, 16) | 1) * 16; }

// Faulting a large result in by small pages takes longer than computing it.
inline void prefer_huge_pages([[maybe_unused]] float* data, [[maybe_unused]] Index count) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t HUGE_PAGE = 2 << 20;
  auto first = (std::uintptr_t(data) + HUGE_PAGE - 1) & -HUGE_PAGE;
  auto last = std::uintptr_t(data + count) & -HUGE_PAGE;
  if (first < last) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
}
