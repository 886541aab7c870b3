// What Python calls. All arrays are contiguous, and no base means zeros.

#ifdef __x86_64__
#include <cpuid.h>
#endif

#include "base/dot.h"
#include "base/pool.h"
#include "blur/adjoint.h"
#include "blur/forward.h"
#include "convolution/patchwise.h"
#include "convolution/winograd.h"
#include "fourier/circulant.h"
#include "fourier/cosines.h"
#include "fourier/features.h"
#include "resampling/banded.h"
#include "resampling/sampling.h"

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

// What is prepared once for many calls. Python holds it, and frees it with `fsr_free`.
struct Plan {
  virtual ~Plan() = default;
};

template <class T>
struct Planned : Plan {
  template <class... Arguments>
  explicit Planned(const Arguments&... arguments) : it(arguments...) {}

  const T it;
};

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

#ifndef SOURCE_HASH
#define SOURCE_HASH 0
#endif

// As source.py computes it.
EXPORT int fsr_source_hash() { return SOURCE_HASH; }

// The best build for this processor: 2 for AVX-512, 1 for AVX2, and 0 for the one that asks nothing.
// It asks the processor itself, since zig's `__builtin_cpu_supports` may find nothing.
EXPORT int fsr_level() {
#ifdef __x86_64__
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a, b, c, d;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 0;
  // The system must also save the wide registers when it switches threads.
  constexpr unsigned saves_256 = 0x06, saves_512 = 0xe6;
  unsigned saved;
  __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!has(saved, saves_256) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2)) return 0;
  return has(saved, saves_512) && has(b, bit_AVX512F | bit_AVX512VL | bit_AVX512DQ | bit_AVX512BW) ? 2 : 1;
#else
  return 0;
#endif
}

// A `Launch` for a torch that lends no threads.
EXPORT void fsr_launch(void (*function)(void*), void* data, unsigned threads, unsigned flags) {
  Pool::launch(function, data, threads, flags);
}

EXPORT void fsr_free(Plan* plan) { delete plan; }

EXPORT int fsr_plan_blur(const Team* all, const BlurShape* shape, const float* stencils, Plan** plan) {
  Index taps = shape->stencils.batch * shape->stencils.channels * shape->taps();
  return run(all, 4 * taps, nullptr, 0,
             [&](Team team) { *plan = new Planned<Blur>(team, *shape, stencils); });
}

// For one output.
EXPORT int fsr_blur_multiplications(const Planned<Blur>* a) { return int(a->it.multiplications()); }

// y = base + sign · A x.
EXPORT int fsr_blur(const Team* all, const Planes* planes, const Planned<Blur>* a, const float* x,
                    const float* base, int sign, float* y) {
  return run(all, planes->count * a->it.high(), y, planes->count * a->it.low(),
             [&](Team team) { blur(team, a->it, *planes, x, base, sign, y); });
}

// x = base + Aᵀ w.
EXPORT int fsr_blur_adjoint(const Team* all, const Planes* planes, const Planned<Blur>* a, const float* w,
                            const float* base, float* x) {
  Index samples = planes->count * a->it.high();
  return run(all, samples, x, samples, [&](Team team) { add_adjoint(team, a->it, *planes, w, base, x); });
}

// The gradient of ⟨w, A x⟩, in the stencils' shape.
EXPORT int fsr_blur_gradient(const Team* all, const Planes* planes, const Planned<Blur>* a, const float* w,
                             const float* x, float* out) {
  return run(all, planes->count * a->it.high(), out, 0,
             [&](Team team) { gradient(team, a->it, *planes, w, x, out); });
}

EXPORT int fsr_plan_circulant(const Team* all, const Circulant::Shape* shape, const float* stencils,
                              Plan** plan) {
  Index samples = shape->rows.outputs * shape->columns.outputs + 4 * shape->rows.taps * shape->columns.taps;
  return run(all, shape->stencils.batch * shape->stencils.channels * samples, nullptr, 0,
             [&](Team team) { *plan = new Planned<Circulant>(team, *shape, stencils); });
}

struct Filter {
  Batch batch;
  Corner corner;
};

EXPORT int fsr_circulant(const Team* all, const Filter* f, const Planned<Circulant>* gram, const float* mus,
                         int invert, const float* in, float* out) {
  Index samples = f->batch.planes.count * f->corner.samples();
  return run(all, 2 * samples, out, samples,
             [&](Team team) { gram->it.filter(team, f->batch, f->corner, mus, invert, in, out); });
}

// Those of a solve. No y means zeros, and w may be left out.
struct Pictures {
  const float *y, *prior;
  float *w, *x;
};

// `fsr_blur`, `fsr_circulant` and `fsr_blur_adjoint` in a row, on a few planes at a time, so that the
// prior is still in the cache when it is read again.
EXPORT int fsr_chain(const Team* all, const Batch* batch, const Planned<Blur>* a,
                     const Planned<Circulant>* gram, const float* mus, const Pictures* pictures) {
  const float *y = pictures->y, *prior = pictures->prior;
  float *w = pictures->w, *x = pictures->x;
  Index planes = batch->planes.count, high = a->it.high(), low = a->it.low();
  Corner size{a->it.rows.outputs, a->it.columns.outputs};
  return run(all, planes * high, x, planes * high, [&](Team team) {
    Index group = std::clamp<Index>(BAND / 2 / high, 1, ceil_div(planes, team.threads));
    team.nest(ceil_div(planes, group), [&](Team inner, auto next) {
      Scratch<float> spare(w ? 0 : group * low);
      for (Index task; next(task);) {
        Batch some = *batch;
        Index first = some.planes.first = task * group;
        some.planes.count = std::min(group, planes - first);
        float* r = w ? w + first * low : spare.get();
        blur(inner, a->it, some.planes, prior + first * high, y ? y + first * low : nullptr, -1, r);
        gram->it.filter(inner, some, size, mus, true, r, r);
        add_adjoint(inner, a->it, some.planes, r, prior + first * high, x + first * high);
      }
    });
  });
}

EXPORT int fsr_plan_deconvolution(const Team* all, const Deconvolution::Shape* shape, const float* folded,
                                  Plan** plan) {
  return run(all, shape->size.samples(), nullptr, 0,
             [&](Team team) { *plan = new Planned<Deconvolution>(team, *shape, folded); });
}

// As `fsr_chain`, at scale 1.
EXPORT int fsr_deconvolve(const Team* all, const Batch* batch, const Planned<Deconvolution>* a,
                          const float* mus, const Pictures* pictures) {
  const float *y = pictures->y, *prior = pictures->prior;
  float *w = pictures->w, *x = pictures->x;
  Index samples = batch->planes.count * a->it.shape.size.samples();
  return run(all, 2 * samples, x, samples,
             [&](Team team) { a->it.solve(team, batch->planes, batch->mus, mus, y, prior, w, x); });
}

EXPORT int fsr_plan_features(const Team* all, const FeatureSolve::Shape* shape, const Index* sources,
                             Plan** plan) {
  return run(all, 0, nullptr, 0, [&](Team) { *plan = new Planned<FeatureSolve>(*shape, sources); });
}

EXPORT int fsr_features(const Team* all, const FeatureSolve::Job* job, const Planned<FeatureSolve>* a,
                        const float* stencils, const float* mus, const float* y, float* x) {
  Index samples = job->batch * job->channels * a->it.high();
  return run(all, 2 * samples, x, samples, [&](Team team) { a->it.solve(team, *job, stencils, mus, y, x); });
}

EXPORT int fsr_feature_gradients(const Team* all, const FeatureSolve::Job* job,
                                 const Planned<FeatureSolve>* a, const float* stencils, const float* mus,
                                 const float* y, const float* by_x, float* by_y, float* by_stencils,
                                 float* by_mus) {
  Index planes = job->batch * job->channels;
  return run(all, 2 * planes * a->it.high(), by_y, planes * a->it.shape.size.samples(), [&](Team team) {
    a->it.gradients(team, *job, stencils, mus, y, by_x, by_y, by_stencils, by_mus);
  });
}

EXPORT int fsr_plan_cosines(const Team* all, const Index* n, Plan** plan) {
  return run(all, 0, nullptr, 0, [&](Team) { *plan = new Planned<Cosines>(*n); });
}

EXPORT int fsr_cosines(const Team* all, const Cosines::Job* job, const Planned<Cosines>* a, const float* in,
                       float* out) {
  Index samples = job->planes * a->it.n * job->columns;
  return run(all, samples, out, samples, [&](Team team) { a->it.run(team, *job, in, out); });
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

EXPORT int fsr_read_at(const Team* all, const Places* a, const float* places, int with_slopes, const float* z,
                       float* out) {
  return run(all, 4 * a->planes * a->count, out, a->planes * a->count,
             [&](Team team) { (with_slopes ? read_at<true> : read_at<false>)(team, *a, places, z, out); });
}

EXPORT int fsr_spread_from(const Team* all, const Places* a, const float* places, const float* values,
                           float* z) {
  return run(all, 4 * a->planes * a->count, z, a->planes * a->height * a->width,
             [&](Team team) { spread_from(team, *a, places, values, z); });
}

EXPORT int fsr_normal_stencil(const Team* all, const Places* a, const float* places, const float* confidence,
                              float* out) {
  return run(all, 4 * a->count, out, STENCIL_TAPS * a->height * a->width,
             [&](Team team) { normal_stencil(team, *a, places, confidence, out); });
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
