// The kernel's entry points. `library.py` calls them, and `docs/background/architecture.md` describes the whole.
#include "banded.hpp"
#include "draws.hpp"
#include "exposure.hpp"
#include "modes.hpp"
#include "refine.hpp"
#include "swept.hpp"

#ifdef __x86_64__
#include <cpuid.h>
#endif

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

constexpr struct {
  const char* name;
  void (*run)(const Bundle&);
} ROUTINES[] = {
    {"evaluate", evaluate},
    {"sweep_curves", sweep_curves},
    {"survey_importance", survey_importance},
    {"refine_grids", refine_grids},
    {"swept_modes", find_modes<SweptCurves>},
    {"banded_modes", find_modes<BandedCurves>},
    {"score_draws", score_draws},
    {"solve_curves", solve_curves},
    {"measure_exposure", measure_exposure},
};

// A curve that decays for long enough passes through the subnormal numbers, which x86 handles a hundred times more
// slowly. The kernel takes them for zero.
#ifdef __x86_64__
static unsigned flush_subnormals() {
  const unsigned before = __builtin_ia32_stmxcsr();
  __builtin_ia32_ldmxcsr(before | 0x8040);
  return before;
}
static void restore_subnormals(unsigned before) { __builtin_ia32_ldmxcsr(before); }
#else
static unsigned flush_subnormals() { return 0; }
static void restore_subnormals(unsigned) {}
#endif

static void dispatch(const char* name, const Bundle& arguments) {
  for (const auto& routine : ROUTINES) {
    if (!strcmp(routine.name, name)) return routine.run(arguments);
  }
  fail(BAD_ARGUMENT, name);
}

static Status attempt(const char* name, const Bundle& arguments) {
  if (setjmp(call.start)) return call.status;
  call.work = 0;
  dispatch(name, arguments);
  if (arguments.find("work")) arguments.reals("work", 1)[0] = call.work;
  return DONE;
}

// Returns a `Status`, and with `BAD_ARGUMENT` names the `culprit`.
EXPORT int magistan_run(const char* name, Bundle::Entry* entries, int64_t count, const int32_t* stop,
                        const char** culprit) {
  const unsigned before = flush_subnormals();
  call.stop = stop;
  const Status status = attempt(name, {{entries, count}});
  *culprit = call.culprit;
  release();
  restore_subnormals(before);
  return status;
}

EXPORT void magistan_free(void* given) { free(given); }

// Whether the processor has AVX2 and FMA, and the system keeps their registers.
EXPORT int magistan_has_avx2() {
#ifdef __x86_64__
  unsigned a, b, c, d;
  constexpr unsigned NEEDED = bit_FMA | bit_OSXSAVE | bit_AVX;
  if (!__get_cpuid(1, &a, &b, &c, &d) || (c & NEEDED) != NEEDED) return false;
  __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
  return (a & 6) == 6 && __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit_AVX2);
#else
  return false;
#endif
}
