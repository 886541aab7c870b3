// Shares tasks out among threads.
#pragma once

#include <atomic>

#include "common.h"

// As `GOMP_parallel`: it calls function(data) on up to that many threads, and waits for them.
using Launch = void (*)(void (*function)(void*), void* data, unsigned threads, unsigned flags);

// Threads come from torch's own OpenMP runtime if possible: a second pool would fight with it for the cores.
struct Team {
  Launch launch;
  Index threads;

  // The team for a job of that many samples. A small one is done before other threads wake.
  Team for_samples(Index samples) const { return {launch, std::clamp<Index>(samples >> 13, 1, threads)}; }

  // Calls work(next) on each thread. next(task) hands out the tasks below `count`, each once.
  template <class Work>
  void share(Index count, Work work) const {
    std::atomic<Index> taken{0};
    std::atomic<bool> failed{false};
    bool together = threads > 1 && count > 1;
    auto run = [&] {
      Index at = 0, end = 0;
      try {
        work([&](Index& task) {
          if (at == end) {  // neighbouring tasks, and ever fewer, so that the threads finish together
            Index batch = together ? std::max<Index>((count - taken) / (2 * threads), 1) : count;
            at = taken.fetch_add(batch), end = at + batch;
          }
          return (task = at++) < count;
        });
      } catch (const std::bad_alloc&) {
        failed = true;
      }
    };
    if (together) {
      launch([](void* f) { (*static_cast<decltype(run)*>(f))(); }, &run, unsigned(threads), 0);
    } else {
      run();
    }
    if (failed) throw std::bad_alloc();
  }

  // Calls work(team, next). Tasks are shared out whole, but the last few take turns with the whole team.
  template <class Work>
  void nest(Index count, Work work) const {
    Team alone{launch, 1};
    Index whole = count >= 4 * threads ? count : count - count % threads;
    if (whole) share(whole, [&](auto next) { work(alone, Tasks{0, next}); });
    if (whole < count) alone.share(count - whole, [&](auto next) { work(*this, Tasks{whole, next}); });
  }

 private:
  // Hands out tasks from `first` on. One type serves both calls of `nest`, so its work is compiled once.
  struct Tasks {
    template <class Next>
    Tasks(Index first, Next& next)
        : first(first),
          source(&next),
          take([](void* f, Index& task) { return (*static_cast<Next*>(f))(task); }) {}

    bool operator()(Index& task) const { return take(source, task) && (task += first, true); }

    Index first;
    void* source;
    bool (*take)(void*, Index&);
  };
};
