// What Python calls. All arrays are contiguous, and no base means zeros.

#include "banded.h"
#include "blur.h"
#include "circulant.h"
#include "dot.h"
#include "patchwise.h"
#include "stencil.h"
#include "winograd.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

// Runs body with a team that suits the work. Returns whether memory ran out.
template <class Body>
static int run(const Team* team, Index samples, float* out, Index outputs, Body body) {
  prefer_huge_pages(out, outputs);
  try {
    body(team->for_samples(samples));
    return 0;
  } catch (const std::bad_alloc&) {
    return 1;
  }
}

EXPORT int fsr_lanes() { return LANES; }

// The best build for this processor: 2 for AVX-512, 1 for AVX2, and 0 for the one that asks nothing.
EXPORT int fsr_level() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    return __builtin_cpu_supports("avx512f") ? 2 : 1;
#endif
  return 0;
}

// y = base + sign · A x.
EXPORT int fsr_blur(const Team* all, const Blur* a, const float* stencils, const float* x, const float* base,
                    int sign, float* y) {
  return run(all, a->planes() * a->high(), y, a->planes() * a->low(),
             [&](Team team) { blur(team, *a, stencils, x, base, sign, y); });
}

// x = base + Aᵀ w.
EXPORT int fsr_blur_adjoint(const Team* all, const Blur* a, const float* stencils, const float* w,
                            const float* base, float* x) {
  Index samples = a->planes() * a->high();
  return run(all, samples, x, samples, [&](Team team) { add_adjoint(team, *a, stencils, w, base, x); });
}

// The gradient of ⟨w, A x⟩, in the stencils' shape.
EXPORT int fsr_blur_gradient(const Team* all, const Blur* a, const float* w, const float* x, float* out) {
  return run(all, a->planes() * a->high(), out, 0, [&](Team team) { gradient(team, *a, w, x, out); });
}

struct Filter {
  Planes these;
  Circulant gram;
};

// out = (G + μ) in, or its inverse. G's eigenvalues are (vertical block, horizontal frequency, lane).
EXPORT int fsr_circulant(const Team* all, const Filter* f, const float* values, const float* mus, int invert,
                         const float* in, float* out) {
  Index samples = f->these.count * f->gram.rows * f->gram.columns;
  return run(all, 2 * samples, out, samples,
             [&](Team team) { filter(team, f->these, f->gram, values, mus, invert, in, out); });
}

struct Chain {
  Blur a;
  Circulant gram;
};

// `fsr_blur`, `fsr_circulant` and `fsr_blur_adjoint` in a row, on a few planes at a time, so that the
// prior is still in the cache when it is read again. w may be left out.
EXPORT int fsr_chain(const Team* all, const Chain* chain, const float* stencils, const float* values,
                     const float* mus, const float* y, const float* prior, float* w, float* x) {
  Index planes = chain->a.planes(), high = chain->a.high(), low = chain->a.low();
  return run(all, planes * high, x, planes * high, [&](Team team) {
    Index group = std::clamp<Index>(BAND / 2 / high, 1, planes);
    team.nest(ceil_div(planes, group), [&](Team inner, auto next) {
      auto spare = scratch<float>(w ? 0 : group * low);
      for (Index task; next(task);) {
        Blur a = chain->a;
        Index first = a.these.first = task * group;
        a.these.count = std::min(group, planes - first);
        float* r = w ? w + first * low : spare.get();
        blur(inner, a, stencils, prior + first * high, y ? y + first * low : nullptr, -1, r);
        filter(inner, a.these, chain->gram, values, mus, true, r, r);
        add_adjoint(inner, a, stencils, r, prior + first * high, x + first * high);
      }
    });
  });
}

// out = base + M x, where row i of M holds weights[i] in the columns index[i].
EXPORT int fsr_banded(const Team* all, const Banded* a, const Index* index, const float* weights,
                      const float* x, const float* base, float* out) {
  Index lines = a->outer * a->inner;
  return run(all, lines * std::max(a->rows, a->columns), out, lines * a->rows, [&](Team team) {
    (a->inner == 1 ? sum_columns : sum_rows)(team, *a, index, weights, x, base, out);
  });
}

// `shape` is the number of inner products and their length.
EXPORT int fsr_dot(const Team* all, const Index* shape, const float* u, const float* v, float* out) {
  return run(all, shape[0] * shape[1] / 4, out, 0,
             [&](Team team) { dot(team, shape[0], shape[1], u, v, out); });
}

EXPORT int fsr_stencil(const Team* all, const Stencil* a, const float* weights, const float* x, float* out) {
  Index samples = a->planes * a->height * a->width;
  return run(all, samples, out, samples, [&](Team team) { apply_stencil(team, *a, weights, x, out); });
}

EXPORT int fsr_patchwise(const Team* all, const Patchwise* a, const float* weights, const float* x,
                         const float* base, float* out) {
  Index samples = a->bands * a->writes * a->line.rows * a->line.columns;
  return run(all, samples, out, samples, [&](Team team) { patchwise(team, *a, weights, x, base, out); });
}

EXPORT int fsr_winograd(const Team* all, const winograd::Layer* a, const float* weights, const float* x,
                        const float* base, float* out) {
  Index samples = a->batch * a->height * a->width * a->outputs;
  return run(all, samples, out, samples,
             [&](Team team) { winograd::convolve(team, *a, weights, x, base, out); });
}
