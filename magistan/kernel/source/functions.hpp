// The functions that a model's expressions and its observations' densities may hold.
//
// The commonest work on all lanes at once, and leave unusual arguments to the C library.
#pragma once

#include "lanes.hpp"

constexpr double PI = 3.14159265358979323846;
constexpr double LOG_TWO_HIGH = 6.93147180369123816490e-01, LOG_TWO_LOW = 1.90821492927058770002e-10;
constexpr double PI_HIGH = 3.14159265346825122834, PI_LOW = 1.21542010130123844986e-10;
// Adding this rounds a number to a whole one, which then stands in the lowest bits of the sum.
constexpr double ROUNDER = 0x1.8p52;

// `result`, but for `function` of the argument in the `chosen` lanes.
template <class Function>
INLINE Lanes by_lane(Function function, const Lanes& argument, const Mask& chosen = Mask(true), Lanes result = 0.0) {
  if (any(chosen)) {
    EACH_LANE(lane) {
      if (chosen[lane]) result[lane] = function(argument[lane]);
    }
  }
  return result;
}

// The sum of coefficient(k) x^k for k < count. Its odd and even terms are summed side by side.
template <int count, class Coefficient>
INLINE Lanes polynomial(const Lanes& x, Coefficient coefficient) {
  const Lanes squared = x * x;
  Lanes even = coefficient(count - 2), odd = coefficient(count - 1);
#pragma GCC unroll 8
  for (int k = count - 4; k >= 0; k -= 2) {
    even = even * squared + coefficient(k);
    odd = odd * squared + coefficient(k + 1);
  }
  return even + x * odd;
}

struct InverseFactorials {
  double of[24] = {1};
  constexpr InverseFactorials() {
    for (int k = 1; k < 24; k++) of[k] = of[k - 1] / k;
  }
};
constexpr InverseFactorials INVERSE_FACTORIAL;

inline Lanes exp(const Lanes& x) {
  const Lanes rounded = x * (1 / (LOG_TWO_HIGH + LOG_TWO_LOW)) + ROUNDER, twos = rounded - ROUNDER;
  Lanes result =
      polynomial<14>(x - twos * LOG_TWO_HIGH - twos * LOG_TWO_LOW, [](int k) { return INVERSE_FACTORIAL.of[k]; });
  EACH_PART result.part[p] = Reals(Bits(result.part[p]) + (Bits(rounded.part[p]) << 52));
  const Mask vanishes = x < -700.0;
  return by_lane([](double each) { return exp(each); }, x, ~(x < 700.0), select(vanishes, 0.0, result));
}

inline Lanes log(const Lanes& x) {
  // x = 2^twos × near, where `near` is within a factor √2 of 1, and log(near) = 2 atanh(ratio).
  constexpr uint64_t HALF_ROOT = 0x3fe6a09e667f3bcd, ONE = 0x3ff0000000000000, WHOLE = 0x4330000000000000;
  Lanes twos, near;
  EACH_PART {
    const Bits shifted = Bits(x.part[p]) + (ONE - HALF_ROOT);
    twos.part[p] = Reals((shifted >> 52) | WHOLE) - (0x1p52 + 1023);
    near.part[p] = Reals((shifted << 12 >> 12) + HALF_ROOT);
  }
  const Lanes ratio = (near - 1.0) / (near + 1.0);
  const Lanes series = ratio * polynomial<10>(ratio * ratio, [](int k) { return 2.0 / (2 * k + 1); });
  const Mask usual = (x > 1e-300) & (x < 1e300);
  return by_lane([](double each) { return log(each); }, x, ~usual, twos * LOG_TWO_HIGH + (twos * LOG_TWO_LOW + series));
}

// The sine, or with `cosine` the cosine.
template <bool cosine>
inline Lanes wave(const Lanes& x) {
  const Lanes rounded = x * (1 / PI) + 0.5 * cosine + ROUNDER, turns = rounded - ROUNDER - 0.5 * cosine;
  const Lanes rest = x - turns * PI_HIGH - turns * PI_LOW;
  Lanes result = rest * polynomial<12>(-rest * rest, [](int k) { return INVERSE_FACTORIAL.of[2 * k + 1]; });
  EACH_PART result.part[p] = Reals(Bits(result.part[p]) ^ (Bits(rounded.part[p]) << 63));
  return by_lane([](double each) { return cosine ? cos(each) : sin(each); }, x, ~(abs(x) < 1e5), result);
}

inline Lanes pow(const Lanes& base, const Lanes& exponent) {
  const Mask positive = base > 0.0;
  Lanes result = exp(exponent * log(select(positive, base, 1.0)));
  if (any(~positive)) {
    EACH_LANE(lane) {
      if (!positive[lane]) result[lane] = pow(base[lane], exponent[lane]);
    }
  }
  return result;
}

// log Γ(x) for x > 0, or its derivative of some `order`: Stirling's series, once the recurrence has made x large.
inline double log_gamma(double x, int order) {
  constexpr double STIRLING[] = {1. / 12, -1. / 360, 1. / 1260, -1. / 1680, 1. / 1188, -691. / 360360};
  if (!(x > 0)) return NAN;
  const auto of_power = [&](int power, int times) {  // a derivative of x^-power
    double value = 1;
    for (int k = 0; k < power + times; k++) value *= x;
    value = 1 / value;
    for (int k = 0; k < times; k++) value *= -(power + k);
    return value;
  };
  const auto of_log = [&](int times) { return times ? of_power(1, times - 1) : log(x); };
  double total = 0, product = 1;
  for (; x < 14; x++) order ? total -= of_log(order) : product *= x;
  total -= order ? 0 : log(product);
  for (int k = 0; k < 6; k++) total += STIRLING[k] * of_power(2 * k + 1, order);
  return total - 0.5 * of_log(order) + (order ? of_log(order - 1) : x * (log(x) - 1) + 0.5 * log(2 * PI));
}

inline double log_normal_cdf(double z) {
  if (z > 0) return log1p(-0.5 * erfc(z / sqrt(2.0)));
  if (z > -30) return log(0.5 * erfc(-z / sqrt(2.0)));
  double series = 1;  // asymptotic, and exact to rounding this far out
  for (int k = 13; k > 0; k -= 2) series = 1 - k * series / (z * z);
  return log(series / (-z * sqrt(2 * PI))) - 0.5 * z * z;
}

// The regularised incomplete beta function over x^a (1 - x)^b / B(a, b), by its continued fraction.
inline double beta_fraction(double a, double b, double x) {
  double above = 1, below = 1 / (1 - (a + b) * x / (a + 1)), value = below;
  for (int term = 2; term < 2000; term++) {
    const int m = term / 2;
    const double numerator = (term % 2 ? -(a + m) * (a + b + m) : m * (b - m)) * x / ((a + term - 1) * (a + term));
    below = 1 / (1 + numerator * below);
    above = 1 + numerator / above;
    value *= above * below;
    if (!(fabs(above * below - 1) > 1e-15)) break;
  }
  return value / a;
}

// `log_beta` is log B(df / 2, 1 / 2).
inline double log_student_cdf(double z, double df, double log_beta) {
  const double a = df / 2, x = df / (df + z * z), rest = z * z / (df + z * z);
  const double log_front = -a * log1p(z * z / df) + 0.5 * log(rest) - log_beta;
  const double log_tail = x < (a + 1) / (a + 2.5) ? log_front + log(0.5 * beta_fraction(a, 0.5, x))
                                                  : log(0.5 - 0.5 * exp(log_front) * beta_fraction(0.5, a, rest));
  return z < 0 ? log_tail : log1p(-exp(log_tail));
}
