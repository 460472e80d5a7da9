// The exact solution of a small system x' = A x + b, by scaling and squaring its matrix exponential.
#pragma once

#include "call.hpp"

class Exponential {
 public:
  // The series is summed for a time over which A changes x by this share at most, which leaves an error near rounding.
  static constexpr double SHORT = 0.125;
  static constexpr int TERMS = 7;
  // Each squaring doubles the rounding of the slow rates. Past this time × fastest rate, they would be wrong by 1e-8.
  static constexpr double LONGEST = 1e7;

  const Table rates;  // (states, states + 1) A, and then b

  explicit Exponential(int64_t states) : rates(states, states + 1), states_(states), work_(2, rates.cells.size) {}

  // A bound on the fastest rate.
  Lanes norm() const {
    Lanes largest = 0.0;
    for (int64_t row = 0; row < states_; row++) {
      Lanes sum = 0.0;
      for (int64_t k = 0; k < states_; k++) sum += abs(rates[row][k]);
      largest = max(largest, sum);
    }
    return largest;
  }

  Lanes reach() const { return 0.5 * LONGEST / norm(); }

  // Calls give(state, value) with the solution a `time` after `x`. The time must be under `LONGEST` / `norm`.
  template <class Give>
  void propagate(const Lanes* x, Lanes time, Give give) const {
    const Lanes fastest = norm();
    Lanes halvings = 0.0, *now = work_[0], *next = work_[1];
    for (Mask more; any(more = (fastest * time > SHORT) & (fastest * time < 2 * LONGEST));) {
      time = select(more, 0.5 * time, time), halvings += select(more, 1.0, 0.0);
    }
    const auto advance = [&](const Lanes* left, auto finish) {
      for (int64_t row = 0, at = 0; row < states_; row++, left += states_ + 1) {
        for (int64_t column = 0; column <= states_; column++, at++) {
          Lanes sum = column == states_ ? left[states_] : 0.0;
          for (int64_t k = 0; k < states_; k++) sum += left[k] * now[k * (states_ + 1) + column];
          next[at] = finish(sum, at, double(row == column));
        }
      }
      Lanes* const before = now;
      now = next, next = before;
    };
    for (int64_t at = 0; at < work_.columns; at++) {
      now[at] = rates.cells.data[at] * (time * (1.0 / TERMS)) + double(at % (states_ + 2) == 0);
    }
    for (int term = TERMS - 1; term > 0; term--) {
      const Lanes share = time * (1.0 / term);
      advance(rates[0], [&](const Lanes& sum, int64_t, double one) { return share * sum + one; });
    }
    for (Mask more; any(more = halvings > 0.0); halvings -= 1.0) {
      advance(now, [&](const Lanes& sum, int64_t at, double) { return select(more, sum, now[at]); });
    }
    for (int64_t row = 0; row < states_; row++, now += states_ + 1) {
      Lanes sum = now[states_];
      for (int64_t k = 0; k < states_; k++) sum += now[k] * x[k];
      give(row, sum);
    }
  }

 private:
  const int64_t states_;
  const Table work_;
};
