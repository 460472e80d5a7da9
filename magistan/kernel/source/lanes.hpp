// A number for each of several subjects or draws, with the arithmetic of a single one.
//
// No operation mixes lanes, so an overflow in one leaves the others exactly as they would have been.
#pragma once

#include <math.h>
#include <stdint.h>

#define INLINE inline __attribute__((always_inline))

// Twice AVX2's width, so that one register's work hides the other's latency.
constexpr int LANES = 8;
#ifdef __AVX2__
constexpr int WIDTH = 4;
#else
constexpr int WIDTH = 2;  // SSE2 and NEON
#endif
constexpr int PARTS = LANES / WIDTH;

typedef double Reals __attribute__((vector_size(8 * WIDTH)));
typedef int64_t Integers __attribute__((vector_size(8 * WIDTH)));
typedef uint64_t Bits __attribute__((vector_size(8 * WIDTH)));

#define EACH_PART _Pragma("GCC unroll 4") for (int p = 0; p < PARTS; p++)
#define EACH_LANE(lane) for (int lane = 0; lane < LANES; lane++)

struct Lanes {
  Reals part[PARTS];

  Lanes() = default;
  INLINE Lanes(double value) { EACH_PART part[p] = value - Reals{}; }
  INLINE double& operator[](int lane) { return reinterpret_cast<double*>(part)[lane]; }
  INLINE double operator[](int lane) const { return reinterpret_cast<const double*>(part)[lane]; }
};

// A truth value for each lane.
struct Mask {
  Integers part[PARTS];

  Mask() = default;
  INLINE explicit Mask(bool value) { EACH_PART part[p] = Integers{} - value; }
  INLINE bool operator[](int lane) const { return part[lane / WIDTH][lane % WIDTH]; }
  INLINE void set(int lane, bool value = true) { part[lane / WIDTH][lane % WIDTH] = -int64_t{value}; }
};

#define BINARY(Result, Operand, sign)                               \
  INLINE Result operator sign(const Operand& a, const Operand& b) { \
    Result result;                                                  \
    EACH_PART result.part[p] = a.part[p] sign b.part[p];            \
    return result;                                                  \
  }
#define ARITHMETIC(Type, sign) \
  BINARY(Type, Type, sign)     \
  INLINE void operator sign## = (Type & a, const Type& b) { a = a sign b; }

ARITHMETIC(Lanes, +)
ARITHMETIC(Lanes, -)
ARITHMETIC(Lanes, *)
ARITHMETIC(Lanes, /)
ARITHMETIC(Mask, &)
ARITHMETIC(Mask, |)
BINARY(Mask, Lanes, <)
BINARY(Mask, Lanes, >)
BINARY(Mask, Lanes, <=)
BINARY(Mask, Lanes, >=)
BINARY(Mask, Lanes, ==)

INLINE Lanes operator-(Lanes a) {
  EACH_PART a.part[p] = -a.part[p];
  return a;
}

INLINE Mask operator~(Mask a) {
  EACH_PART a.part[p] = ~a.part[p];
  return a;
}

INLINE bool any(const Mask& mask) {
  Integers merged{};
  EACH_PART merged |= mask.part[p];
  int64_t found = 0;
  for (int i = 0; i < WIDTH; i++) found |= merged[i];
  return found;
}

INLINE Lanes select(const Mask& mask, const Lanes& chosen, Lanes otherwise) {
  EACH_PART otherwise.part[p] = mask.part[p] ? chosen.part[p] : otherwise.part[p];
  return otherwise;
}

INLINE Lanes abs(Lanes a) {
  EACH_PART a.part[p] = Reals(Integers(a.part[p]) & INT64_MAX);
  return a;
}

// Both give `a` where either is NaN.
INLINE Lanes max(const Lanes& a, const Lanes& b) { return select(b > a, b, a); }
INLINE Lanes min(const Lanes& a, const Lanes& b) { return select(b < a, b, a); }
INLINE Lanes clip(const Lanes& a, const Lanes& low, const Lanes& high) { return max(min(a, high), low); }
INLINE Mask is_finite(const Lanes& a) { return abs(a) < INFINITY; }
INLINE Lanes square(const Lanes& a) { return a * a; }

INLINE Lanes sqrt(Lanes a) {
  EACH_LANE(lane) a[lane] = __builtin_sqrt(a[lane]);
  return a;
}

inline int64_t larger(int64_t a, int64_t b) { return a > b ? a : b; }
inline int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }
