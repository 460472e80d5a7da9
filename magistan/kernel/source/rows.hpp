// The value rows of the normalised posterior: the Gaussian process's best prediction of x at a node, from x and its
// slope at the nodes before and from the slope at the node itself.
//
// The process's mean is an unknown cubic, so that the rows are exact for one. With a mean of zero every step would
// shrink the curve a little, and a finer grid would do more harm.
#pragma once

#include "block.hpp"

constexpr double BANDWIDTH_STEPS = 30;
constexpr int TREND = 4;  // terms of the mean; with one more, the rows are hardly stable at any step
// A past step this many times shorter or longer than the current one makes the weights wild, and is dropped.
constexpr double STEP_RATIO = 8;
// Added to the correlation's diagonal, so that rounding cannot make it indefinite.
constexpr double JITTER = 1e-14;

// The Matérn correlation as a mixture of Gaussian ones, exp(-rate × lag²), whose 1 / rate has a gamma distribution.
// The trapezoid rule in its logarithm is exact to rounding, and needs no Bessel function.
class Matern {
 public:
  struct Terms {
    double value, slope, curvature;  // by the lag, in steps
  };

  explicit Matern(double nu) {
    const double first = log(nu) - 34 / (nu - 1) - 4 / sqrt(nu), last = log(nu + 8 * sqrt(nu) + 28);
    double total = 0;
    for (int k = 0; k < TERMS * LANES; k++) {
      const double log_width = first + (last - first) * k / (TERMS * LANES - 1), width = exp(log_width);
      rate_[k / LANES][k % LANES] = nu / (2 * width * BANDWIDTH_STEPS * BANDWIDTH_STEPS);
      total += share_[k / LANES][k % LANES] = exp(nu * (log_width - log(nu)) - width + nu);
    }
    for (Lanes& share : share_) share /= total;
  }

  Terms at(double lag) const {
    Lanes value = 0.0, once = 0.0, twice = 0.0;
    for (int k = TERMS - 1; k >= 0 && rate_[k][LANES - 1] * lag * lag < 45; k--) {  // the rest are under rounding
      const Lanes term = share_[k] * exp(rate_[k] * (-lag * lag));
      value += term, once += term * rate_[k], twice += term * square(rate_[k]);
    }
    Terms sum{0, 0, 0};
    EACH_LANE(lane) {
      sum.value += value[lane];
      sum.slope -= 2 * lag * once[lane];
      sum.curvature += 4 * lag * lag * twice[lane] - 2 * once[lane];
    }
    return sum;
  }

 private:
  static constexpr int TERMS = 16;
  Lanes rate_[TERMS], share_[TERMS];
};

// Each distinct row once. A row depends only on the past steps' lengths relative to the current one.
class RowTable {
 public:
  Buffer<double> rows;
  const int neighbours, width;

  RowTable(int neighbours, double nu)
      : neighbours(neighbours),
        width(1 + 2 * neighbours),
        matern_(nu),
        at_whole_{matern_.at(0), matern_.at(1), matern_.at(2)},
        distance_(allocate<double>(neighbours + 1)) {
    rows.assign(3 * width, 0.0);
    distances_.assign(3 * distance_.size, 0.0);
    rows[CARRY * width + 1] = rows[TRAPEZOID * width + 1] = 1;
    // Over one step a row can be exact only for a quadratic, which leaves no choice.
    rows[TRAPEZOID * width] = rows[TRAPEZOID * width + 2] = 0.5;
    buckets_.assign(256, 0);
  }

  int64_t size() const { return rows.size / width; }

  // The row of a node that does not start a segment.
  int32_t find(const Track& track, int64_t node) {
    const double step = track.step(node);
    distance_.fill(0.0);
    int reach = 0;
    for (; reach < neighbours; reach++) {
      const double ratio = track.step(node - reach) / step;
      if (!(ratio >= 1 / STEP_RATIO && ratio <= STEP_RATIO)) break;
      // Rounding lets steps that are meant to be alike share a row.
      distance_[reach + 1] = distance_[reach] + ((ratio + 0x1p20) - 0x1p20);
    }
    if (reach < 2) return TRAPEZOID;
    if (2 * size() > buckets_.size) {
      buckets_.assign(4 * buckets_.size, 0);
      for (int32_t row = TRAPEZOID + 1; row < size(); row++) bucket(&distances_[row * distance_.size]) = row;
    }
    int32_t& row = bucket(distance_.data);
    if (!row) {
      row = int32_t(size());
      for (double distance : distance_) distances_.append(distance);
      add_row(reach);
    }
    return row;
  }

 private:
  // The place in the hash table of the row with these distances, which holds 0 if there is none yet.
  int32_t& bucket(const double* distance) {
    const size_t bytes = sizeof(double) * size_t(distance_.size);
    uint64_t hash = 0;
    for (int64_t k = 2; k < distance_.size; k++) hash = (hash + uint64_t(distance[k] * 0x1p32)) * 0x9e3779b97f4a7c15;
    for (hash >>= 32;; hash++) {
      int32_t& row = buckets_[int64_t(hash) & (buckets_.size - 1)];
      if (!row || !memcmp(&distances_[row * distance_.size], distance, bytes)) return row;
    }
  }

  // Universal kriging. The unknowns are the weights in the row's own order, and then the cubic's multipliers.
  void add_row(int reach) {
    const int known = 1 + 2 * reach, size = known + TREND;
    system_.assign(size * (size + 1), 0.0);
    const auto entry = [&](int row, int column) -> double& { return system_.data[row * (size + 1) + column]; };
    // x at the node itself is the right-hand side.
    const auto value_of = [&](int lag) { return lag ? 2 * lag - 1 : size; };
    const auto pair = [&](int first, int second, double value) {
      if (first < size) entry(first, second) = value;
      if (second < size) entry(second, first) = value;
    };
    for (int late = 0; late <= reach; late++) {
      for (int early = late; early <= reach; early++) {
        const double lag = distance_[early] - distance_[late];
        const Matern::Terms terms = lag == 0 || lag == 1 || lag == 2 ? at_whole_[int(lag)] : matern_.at(lag);
        const double jitter = early == late ? 1 + JITTER : 1;
        pair(value_of(late), value_of(early), terms.value * jitter);
        pair(2 * late, value_of(early), terms.slope);
        pair(value_of(late), 2 * early, -terms.slope);
        pair(2 * late, 2 * early, -terms.curvature * jitter);
      }
      const double time = -distance_[late], values[] = {1, time, time * time, time * time * time};
      const double slopes[] = {0, 1, 2 * time, 3 * time * time};
      for (int k = 0; k < TREND; k++) pair(value_of(late), known + k, values[k]), pair(2 * late, known + k, slopes[k]);
    }
    solve(size);
    for (int k = 0; k < width; k++) rows.append(k < known ? entry(k, size) : 0.0);
  }

  // Elimination with exchanges of rows, which leaves the solution in the last column of `system_`.
  void solve(int size) {
    const auto row = [&](int index) { return system_.data + index * (size + 1); };
    for (int pivot = 0; pivot < size; pivot++) {
      int best = pivot;
      for (int other = pivot + 1; other < size; other++) {
        if (fabs(row(other)[pivot]) > fabs(row(best)[pivot])) best = other;
      }
      const double inverse = 1 / row(best)[pivot];
      for (int k = pivot; k <= size; k++) {
        const double scaled = row(best)[k] * inverse;
        row(best)[k] = row(pivot)[k];
        row(pivot)[k] = scaled;
      }
      for (int other = pivot + 1; other < size; other++) {
        for (int k = pivot + 1; k <= size; k++) row(other)[k] -= row(other)[pivot] * row(pivot)[k];
      }
    }
    for (int pivot = size - 1; pivot > 0; pivot--) {
      for (int other = 0; other < pivot; other++) row(other)[size] -= row(other)[pivot] * row(pivot)[size];
    }
  }

  const Matern matern_;
  const Matern::Terms at_whole_[3];  // the commonest lags
  const Span<double> distance_;      // back from the node to each one before, in steps; 0 beyond the row's reach
  Buffer<double> distances_, system_;
  Buffer<int32_t> buckets_;
};
