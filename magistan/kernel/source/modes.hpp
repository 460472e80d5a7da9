// The inner problem: each subject's most probable random effects z, where φ = mean + factor z, and Laplace's
// approximation there with its exact gradient.
//
// The objective is Q + G, where Q is the negative log joint density and G = ½ log det H for Gauss-Newton's matrix H.
// The mode moves with the population by Newton's matrix.
#pragma once

#include "block.hpp"
#include "descent.hpp"

enum Scale { IDENTITY, LOGARITHM, LOGIT };

// The distribution of z. Its first `heavy` entries are jointly Student-t, and the others are standard normal.
struct Effects {
  int64_t size, heavy;
  double df;

  Lanes spread(const Lanes* z) const {
    Lanes total = df;
    for (int64_t k = 0; k < heavy; k++) total += square(z[k]);
    return total;
  }

  // The negative log density, less its constant.
  Lanes cost(const Lanes* z) const {
    Lanes total = heavy ? 0.5 * (df + double(heavy)) * log(spread(z) / df) : 0.0;
    for (int64_t k = heavy; k < size; k++) total += 0.5 * square(z[k]);
    return total;
  }

  // Its gradient, and its curvature: the true one if `exact`, otherwise Fisher's.
  void expand(const Lanes* z, bool exact, Lanes* gradient, Band& curvature) const {
    curvature.clear(size, size);
    const Lanes total = spread(z), pull = (df + double(heavy)) / total;
    for (int64_t row = 0; row < size; row++) {
      gradient[row] = row < heavy ? pull * z[row] : z[row];
      curvature.at(row, row) = row >= heavy ? 1.0 : exact ? pull : (df + double(heavy)) / (df + double(heavy) + 2);
      for (int64_t k = 0; k <= row && row < heavy && exact; k++) {
        curvature.at(row, k) -= 2.0 * pull * z[row] * z[k] / total;
      }
    }
  }
};

template <class Curves>
class ModeFinder {
 public:
  explicit ModeFinder(const Bundle& arguments)
      : arguments_(arguments),
        grid_(arguments.bundle("grid")),
        observations_(arguments.bundle("observations")),
        scales_(arguments.indices("scales")),
        size_(scales_.size),
        effects_{columns("z").rows, arguments.whole("heavy"), arguments.number("df")},
        factor_(arguments.reals("factor", size_ * effects_.size)),
        sizes_(arguments.reals("sizes", size_)),
        newton_(arguments.number("newton")),
        curves_(arguments, grid_, observations_, size_),
        expansion_(size_),
        by_phi_(5, size_),
        by_z_(7, effects_.size),
        square_(3, size_ * larger(size_, effects_.size)) {
    if (effects_.heavy < 0 || effects_.heavy > effects_.size) fail(BAD_ARGUMENT, "heavy");
  }

  void solve(const int64_t* subject) {
    block_.load(grid_, subject);
    block_.arrange_observations(observations_);
    curves_.load(block_, subject);
    const Columns mean(arguments_, "mean", arguments_.number("shared_mean") ? 1 : grid_.subjects());
    const int64_t shared[LANES] = {};
    mean.with_rows(size_).read(mean.count == 1 ? shared : subject, mean_);
    columns("z").read(subject, z_);
    Span<Lanes>{step_, effects_.size}.fill(0.0);
    if (arguments_.find("near")) foresee(arguments_.bundle("near"), subject);
    Descent descent = search();
    if (any(~descent.is_current)) expand(z_);
    if (newton_) {
      approximate(subject, descent);
    } else {
      write("value", subject, &descent.cost, 1);
    }
    write("z", subject, z_, effects_.size);
    const Columns predictions = Columns(arguments_, "prediction", observations_.group.size).with_rows(1);
    for (int64_t slot = 0; slot < block_.slots.size; slot++) {
      const Lanes prediction = curves_.prediction(slot);
      predictions.write(block_.slots[slot].observation, &prediction, block_.slots[slot].live);
    }
    curves_.store();
  }

 private:
  Columns columns(const char* name) const { return Columns(arguments_, name, grid_.subjects()); }
  void write(const char* name, const int64_t* subject, const Lanes* values, int64_t rows) const {
    columns(name).with_rows(rows).write(subject, values);
  }

  // factor × `by_z`, added to `by_phi`; and its transpose. Most of the factor's entries are zero.
  void add_to_phi(const Lanes* by_z, Lanes* by_phi, int64_t z_stride = 1, int64_t phi_stride = 1) const {
    for (int64_t p = 0; p < size_; p++) {
      for (int64_t k = 0; k < effects_.size; k++) {
        if (const double entry = factor_.data[p * effects_.size + k])
          by_phi[p * phi_stride] += entry * by_z[k * z_stride];
      }
    }
  }
  void add_to_z(const Lanes* by_phi, Lanes* by_z, int64_t phi_stride = 1) const {
    for (int64_t p = 0; p < size_; p++) {
      for (int64_t k = 0; k < effects_.size; k++) {
        if (const double entry = factor_.data[p * effects_.size + k]) by_z[k] += entry * by_phi[p * phi_stride];
      }
    }
  }
  static Lanes dot(const Lanes* first, const Lanes* second, int64_t count) {
    Lanes total = 0.0;
    for (int64_t k = 0; k < count; k++) total += first[k] * second[k];
    return total;
  }
  static Lanes* zeroed(Lanes* values, int64_t count) {
    Span<Lanes>{values, count}.fill(0.0);
    return values;
  }

  void place(const Lanes* z) const {
    Span<Lanes>{phi_, size_}.copy(mean_);
    add_to_phi(z, phi_);
  }

  // Q at z, and its expansion in φ.
  Lanes expand(const Lanes* z) {
    place(z);
    for (int64_t p = 0; p < size_; p++) {
      theta_[p] = scales_[p] == LOGARITHM ? exp(phi_[p]) : scales_[p] == LOGIT ? 1.0 / (1.0 + exp(-phi_[p])) : phi_[p];
    }
    curves_.expand(phi_, theta_, expansion_);
    Lanes all = 0.0;
    for (const Lanes& each : expansion_.all) all += each;
    return select(is_finite(all), expansion_.cost + effects_.cost(z), INFINITY);
  }

  struct Proposal {
    Mask definite;
    Lanes decrement;
  };

  // The step from z to the minimum of the quadratic model with this `score` and `matrix` in φ. Leaves the factors of
  // the curvature in z, and matrix × factor (φ, z) in `cross_`.
  Proposal find_step(const Lanes* score, const Lanes* matrix, bool exact, Band& curvature, Lanes* step) const {
    const int64_t count = effects_.size;
    effects_.expand(z_, exact, gradient_, curvature);
    add_to_z(score, gradient_);
    zeroed(cross_, size_ * count);
    for (int64_t p = 0; p < size_; p++) add_to_z(matrix + p * size_, cross_ + p * count);
    for (int64_t column = 0; column < count; column++) {
      add_to_z(cross_ + column, zeroed(step, count), count);
      for (int64_t row = column; row < count; row++) curvature.at(row, column) += step[row];
    }
    const Mask definite = curvature.factorise();
    for (int64_t k = 0; k < count; k++) step[k] = -gradient_[k];
    curvature.solve(step);
    return {definite, -dot(gradient_, step, count)};
  }

  // The first step, from each subject's quadratic model at its mode under another population.
  void foresee(const Bundle& near, const int64_t* subject) {
    const auto read = [&](const char* name, Lanes* target, int64_t rows) {
      Columns(near, name, grid_.subjects()).with_rows(rows).read(subject, target);
    };
    read("phi", change_, size_), read("score", expansion_.score, size_);
    read("hessian", expansion_.hessian, size_ * size_);
    place(z_);
    for (int64_t p = 0; p < size_; p++) change_[p] = phi_[p] - change_[p];
    for (int64_t p = 0; p < size_; p++) expansion_.score[p] += dot(expansion_.hessian + p * size_, change_, size_);
    const Proposal found = find_step(expansion_.score, expansion_.hessian, true, exact_, step_);
    for (int64_t k = 0; k < effects_.size; k++) {
      step_[k] = select(found.definite & is_finite(found.decrement), step_[k], 0.0);
    }
  }

  // A step's largest change in φ, in `sizes`.
  Lanes length(const Lanes* step) const {
    add_to_phi(step, zeroed(change_, size_));
    Lanes longest = 1e-300;
    for (int64_t p = 0; p < size_; p++) longest = max(longest, abs(change_[p]) / sizes_[p]);
    return longest;
  }

  Descent search() {
    const int64_t count = effects_.size;
    const double tolerance = arguments_.number("tolerance");
    Descent descent;
    Lanes reach = 1.0, taken = 0.0;  // the longest step that may be tried, and the length of the last
    for (int left = arguments_.whole("iterations"); left >= 0 && any(descent.searching); left--) {
      for (int64_t k = 0; k < count; k++) trial_[k] = descent.along(z_[k], step_[k]);
      const Mask shortened = (descent.shortenings > 0.0) & is_finite(descent.cost);
      taken = descent.share * length(step_);
      const Mask good = descent.judge(expand(trial_));
      curves_.accept(good);
      descent.searching &= good | (taken > 1e-300);
      if (!any(good)) continue;
      for (int64_t k = 0; k < count; k++) z_[k] = select(good, trial_[k], z_[k]);
      // A subject whose step had to be shortened starts its next one from about that length.
      reach = select(good, select(shortened, max(1.5 * taken, 1e-3), min(2.0 * reach, 1.0)), reach);
      Lanes decrement = find_step(expansion_.score, expansion_.fisher, false, gauss_, gauss_step_).decrement;
      if (newton_) {
        const Proposal newton = find_step(expansion_.score, expansion_.hessian, true, exact_, newton_step_);
        const Mask near = newton.definite & (decrement < NEWTON_BELOW) & (newton.decrement < 4 * NEWTON_BELOW);
        for (int64_t k = 0; k < count; k++) gauss_step_[k] = select(near, newton_step_[k], gauss_step_[k]);
        decrement = select(near, newton.decrement, decrement);
      }
      for (int64_t k = 0; k < count; k++) step_[k] = select(good, gauss_step_[k], step_[k]);
      descent.propose(good, decrement, min(reach / length(step_), 1.0), tolerance);
    }
    return descent;
  }

  // Laplace's approximation and its gradient, corrected to first order for the step that the search left untaken.
  void approximate(const int64_t* subject, const Descent& descent) {
    const int64_t count = effects_.size;
    Lanes *const score = expansion_.score, *const hessian = expansion_.hessian;
    // Where Newton's matrix is not positive definite, Gauss-Newton's stands in for it.
    Proposal last = find_step(score, hessian, true, exact_, step_);
    if (any(~last.definite)) {
      for (int64_t k = 0; k < size_ * size_; k++) hessian[k] = select(last.definite, hessian[k], expansion_.fisher[k]);
      last = find_step(score, hessian, true, exact_, step_);
    }
    const Mask definite = find_step(score, expansion_.fisher, false, gauss_, gauss_step_).definite;
    write("phi", subject, phi_, size_), write("score", subject, score, size_);
    write("hessian", subject, hessian, size_ * size_);
    write("information", subject, expansion_.fisher, size_ * size_);

    // `cross_` becomes information × factor × H⁻¹, which is G's derivative by the factor at fixed φ.
    Lanes *const about_mean = square_[1], *const covariance = zeroed(square_[2], size_ * size_);
    for (int64_t p = 0; p < size_; p++) {
      Span<Lanes>{trial_, count}.copy(cross_ + p * count);
      gauss_.solve(cross_ + p * count);
      for (int64_t q = 0; q <= p; q++) {
        about_mean[p * size_ + q] = expansion_.fisher[p * size_ + q] - dot(trial_, cross_ + q * count, count);
        about_mean[q * size_ + p] = about_mean[p * size_ + q];
      }
      for (int64_t k = 0; k < count; k++) trial_[k] = factor_[p * count + k];
      gauss_.solve(trial_);
      add_to_phi(trial_, covariance + p * size_);
    }
    write("about_mean", subject, about_mean, size_ * size_), write("covariance", subject, covariance, size_ * size_);

    Lanes *const by_mean = zeroed(by_phi_[4], size_), *const adjoint = zeroed(newton_step_, count);
    Lanes value = descent.cost + gauss_.half_log_determinant() + curves_.determinant(covariance, by_mean);
    add_to_z(by_mean, adjoint);
    // A subject that stalled on a kink has no step to take.
    const Mask smooth = descent.decrement < arguments_.number("tolerance");
    for (int64_t k = 0; k < count; k++) gauss_step_[k] = select(smooth, step_[k], 0.0);
    const Lanes correction = dot(adjoint, gauss_step_, count);
    value += correction - select(smooth, 0.5 * last.decrement, 0.0);
    exact_.solve(adjoint);
    for (int64_t k = 0; k < count; k++) adjoint[k] -= step_[k];
    add_to_phi(adjoint, zeroed(change_, size_));
    for (int64_t p = 0; p < size_; p++) {
      by_mean[p] += score[p] - dot(hessian + p * size_, change_, size_);
      for (int64_t k = 0; k < count; k++) cross_[p * count + k] += by_mean[p] * z_[k] - score[p] * adjoint[k];
    }
    // G is linear over that step only if it changes little. Otherwise the curve is unstable, and has no approximation.
    value = select(descent.solved & definite & (abs(correction) < 1.0), value, INFINITY);
    write("value", subject, &value, 1), write("by_mean", subject, by_mean, size_);
    write("by_factor", subject, cross_, size_ * count);
    for (int64_t k = 0; k < count; k++) z_[k] = select(is_finite(value), z_[k] + gauss_step_[k], z_[k]);
  }

  const Bundle arguments_;
  const Grid grid_;
  const Observations observations_;
  const Span<int64_t> scales_;
  const int64_t size_;
  const Effects effects_;
  const Span<double> factor_, sizes_;
  const bool newton_;
  Curves curves_;
  const Expansion expansion_;
  const Table by_phi_, by_z_, square_;
  Lanes *const mean_ = by_phi_[0], *const phi_ = by_phi_[1], *const theta_ = by_phi_[2], *const change_ = by_phi_[3];
  Lanes *const z_ = by_z_[0], *const trial_ = by_z_[1], *const step_ = by_z_[2], *const gradient_ = by_z_[3];
  Lanes *const gauss_step_ = by_z_[4], *const newton_step_ = by_z_[5], *const cross_ = square_[0];
  Band gauss_, exact_;
  Block block_;
};

template <class Curves>
void find_modes(const Bundle& arguments) {
  ModeFinder<Curves> finder(arguments);
  in_lanes(arguments.indices("jobs"), [&](const int64_t* subject) { finder.solve(subject); });
}
