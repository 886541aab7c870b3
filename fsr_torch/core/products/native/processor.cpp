// Which build this processor can run.

#include "common.h"

EXPORT int fsr_lanes() { return LANES; }

// 2 for AVX-512, 1 for AVX2, and 0 for the build that asks for nothing.
EXPORT int fsr_level() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    return __builtin_cpu_supports("avx512f") ? 2 : 1;
#endif
  return 0;
}
