// Repeats the calls that record.py has written on a library, and compares what they leave in memory.
// Usage: replay LIBRARY RECORD. It needs no Python, so it runs under qemu-user and Wine.

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <fstream>
#include <map>
#include <string>
#include <vector>

#ifdef _WIN32
#include <windows.h>
static void* open_library(const char* path) { return LoadLibraryA(path); }
static void* find(void* library, const char* name) { return (void*)GetProcAddress(HMODULE(library), name); }
#else
#include <dlfcn.h>
static void* open_library(const char* path) { return dlopen(path, RTLD_NOW); }
static void* find(void* library, const char* name) { return dlsym(library, name); }
#endif

using Word = std::int64_t;
using Bytes = std::vector<char>;
using Function = int (*)(Word*, Word, Word, Word, Word, Word, Word, Word, Word, Word);
enum Kind : Word { NUMBER, BUFFER, PLAN, NEW_PLAN, BUFFERS };  // as in record.py

constexpr Word THREADS = 3;
constexpr float TOLERANCE = 2e-5f;  // of a result's largest value

static std::ifstream record;

static Word read_word() {
  Word word = 0;
  record.read(reinterpret_cast<char*>(&word), sizeof word);
  return word;
}

static Bytes read_bytes() {
  Bytes bytes(read_word());
  record.read(bytes.data(), bytes.size());
  return bytes;
}

// The largest difference, over the largest expected value. A NaN is an infinite one.
static float error_of(const Bytes& found, const Bytes& expected) {
  auto *a = reinterpret_cast<const float*>(found.data()),
       *b = reinterpret_cast<const float*>(expected.data());
  float error = 0, largest = 1e-30f;
  for (std::size_t i = 0; i < expected.size() / sizeof(float); i++) {
    error = std::isnan(a[i]) ? INFINITY : std::max(error, std::abs(a[i] - b[i]));
    largest = std::max(largest, std::abs(b[i]));
  }
  return error / largest;
}

int main(int count, char** words) {
  void* library = count == 4 ? open_library(words[1]) : nullptr;
  if (!library) return std::puts("usage: replay LIBRARY RECORD LEVEL, with a library that loads"), 2;
  int level = reinterpret_cast<int (*)()>(find(library, "fsr_level"))();
  if (level != words[3][0] - '0') return std::printf("it would choose build %d\n", level), 1;
  record.open(words[2], std::ios::binary);
  Word team[] = {Word(find(library, "fsr_launch")), THREADS};
  std::map<Word, Word> plans;
  std::map<std::string, float> worst;

  for (Bytes text; !(text = read_bytes()).empty();) {
    std::string name(text.begin(), text.end());
    std::vector<Bytes> buffers(read_word());
    for (Bytes& buffer : buffers) buffer = read_bytes();
    auto address = [&](Word i) { return i < 0 ? 0 : Word(buffers[i].data()); };

    Word a[9] = {}, pictures[4];
    for (Word i = 0, arguments = read_word(); i < arguments; i++) {
      switch (read_word()) {
        case NUMBER:
          a[i] = read_word();
          break;
        case BUFFER:
          a[i] = address(read_word());
          break;
        case PLAN:
          a[i] = plans[read_word()];
          break;
        case NEW_PLAN:
          a[i] = Word(&plans[read_word()]);
          break;
        case BUFFERS:
          for (Word& picture : pictures) picture = address(read_word());
          a[i] = Word(pictures);
      }
    }
    auto function = (Function)find(library, name.c_str());
    if (!function || function(team, a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8]))
      return std::printf("%s failed\n", name.c_str()), 1;
    float& error = worst[name];
    for (Bytes& buffer : buffers) error = std::max(error, error_of(buffer, read_bytes()));
  }

  float largest = worst.empty() ? INFINITY : 0;
  for (auto& [name, error] : worst) {
    if (!(error <= TOLERANCE)) std::printf("%s is off by %.1e\n", name.c_str(), error);
    largest = std::max(largest, error);
  }
  std::printf("%d functions, largest error %.1e\n", int(worst.size()), largest);
  return largest <= TOLERANCE ? 0 : 1;
}
