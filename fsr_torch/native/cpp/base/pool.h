// Threads of our own, for a torch whose OpenMP runtime cannot be shared.
#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <system_error>
#include <thread>

class Pool {
 public:
  // A `Launch`. The work of a `Team` is right on any number of threads, so a busy pool lends none.
  static void launch(void (*function)(void*), void* data, unsigned threads, unsigned) {
    static Pool* pool = new Pool;  // never destroyed, since its threads outlive the program's statics
    std::unique_lock<std::mutex> turn(pool->in_use, std::try_to_lock);
    if (turn) pool->offer(function, data, threads - 1);
    function(data);
    if (turn) pool->finish();
  }

 private:
  // A solve launches several times in a row, so a thread looks for work this often before it sleeps.
  static constexpr int POLLS = 200;

  std::mutex in_use, state;
  std::condition_variable offered;
  std::atomic<unsigned> seats{0}, working{0};
  unsigned helpers = 0;
  void (*job)(void*) = nullptr;
  void* argument = nullptr;

  void offer(void (*function)(void*), void* data, unsigned count) {
    try {
      for (; helpers < count; helpers++) std::thread([this] { serve(); }).detach();
    } catch (const std::system_error&) {  // the threads that there are will do
    }
    std::lock_guard<std::mutex> lock(state);
    job = function, argument = data, seats = count;
    offered.notify_all();
  }

  void finish() {
    {
      std::lock_guard<std::mutex> lock(state);
      seats = 0;  // the tasks are all taken
    }
    while (working) std::this_thread::yield();
  }

  void serve() {
    while (true) {
      for (int i = 0; i < POLLS && !seats; i++) std::this_thread::yield();
      std::unique_lock<std::mutex> lock(state);
      offered.wait(lock, [this] { return seats > 0; });
      seats--, working++;
      lock.unlock();
      job(argument);
      working--;
    }
  }
};
