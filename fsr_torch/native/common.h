// Vectors, memory and threads. The build compiles every file once for each instruction set.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <cstring>
#include <memory>
#include <new>
#include <utility>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

#define INLINE inline __attribute__((always_inline))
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

INLINE Vector load(const float* from) {
  Vector v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

INLINE void store(float* to, Vector v) { std::memcpy(to, &v, sizeof v); }

// The same at the end of a row, where `count` floats are left. Missing lanes read as 0.
INLINE Vector load(const float* from, Index count) {
  if (count >= LANES) return load(from);
  Vector v{};
  UNROLL for (int i = 0; i < LANES; i++) v[i] = i < count ? from[i] : 0;
  return v;
}

INLINE void store(float* to, Vector v, Index count) {
  if (count >= LANES) return store(to, v);
  UNROLL for (int i = 0; i < LANES; i++) if (i < count) to[i] = v[i];
}

// Memory that is not cleared.
template <class T>
std::unique_ptr<T[]> scratch(Index count) {
  return std::unique_ptr<T[]>(new T[count]);
}

// Faulting a large result in by small pages takes longer than computing it.
inline void prefer_huge_pages([[maybe_unused]] float* data, [[maybe_unused]] Index count) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t HUGE_PAGE = 2 << 20;
  auto first = (std::uintptr_t(data) + HUGE_PAGE - 1) & -HUGE_PAGE;
  auto last = std::uintptr_t(data + count) & -HUGE_PAGE;
  if (first < last) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
}

// Threads come from torch's own OpenMP runtime: a second pool would fight with it for the cores.
struct Team {
  void (*launch)(void (*)(void*), void*, unsigned threads, unsigned flags);  // GOMP_parallel
  Index threads;

  // The team for a job of that many samples. A small one is done before other threads wake.
  Team for_samples(Index samples) const { return {launch, std::clamp<Index>(samples >> 13, 1, threads)}; }

  // Calls work(next) on each thread. next(task) hands out the tasks below `count`, each once.
  template <class Work>
  void share(Index count, Work work) const {
    std::atomic<Index> taken{0};
    std::atomic<bool> failed{false};
    Index batch = std::max<Index>(count / (8 * threads), 1);
    auto run = [&] {
      Index at = 0, end = 0;
      try {
        work([&](Index& task) {
          if (at == end) at = taken.fetch_add(batch), end = at + batch;
          return (task = at++) < count;
        });
      } catch (const std::bad_alloc&) {
        failed = true;
      }
    };
    if (threads > 1 && count > 1) {
      launch([](void* f) { (*static_cast<decltype(run)*>(f))(); }, &run, unsigned(threads), 0);
    } else {
      run();
    }
    if (failed) throw std::bad_alloc();
  }

  // Calls work(team, next). Many tasks are shared out whole; a few take turns with the whole team.
  template <class Work>
  void nest(Index count, Work work) const {
    Team alone{launch, 1};
    bool many = count >= 4 * threads || count % threads == 0;
    (many ? *this : alone).share(count, [&](auto next) { work(many ? alone : *this, next); });
  }
};
