// One step of the adaptive solver in every lane, each with its own length: explicit, Rosenbrock's for stiff lanes,
// or exact where the model is small and linear.
#pragma once

#include "exponential.hpp"
#include "machine.hpp"

// Stages stay this share of the step inside it, so that a switch at either end is seen from the step's own side.
constexpr double INSIDE = 1e-9;

// Dormand and Prince's pair of orders 5 and 4, with their interpolant (Hairer, Nørsett and Wanner, 1993).
namespace explicit_pair {
constexpr double NODES[7] = {0, 1. / 5, 3. / 10, 4. / 5, 8. / 9, 1, 1};
constexpr double ADVANCE[7][6] = {{},
                                  {1. / 5},
                                  {3. / 40, 9. / 40},
                                  {44. / 45, -56. / 15, 32. / 9},
                                  {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
                                  {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
                                  {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84}};
constexpr double ERROR[7] = {71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40};
constexpr double DENSE[7] = {-12715105075. / 11282082432,  0,
                             87487479700. / 32700410799,   -10690763975. / 1880347072,
                             701980252875. / 199316789632, -1453857185. / 822651844,
                             69997945. / 29380423};
}  // namespace explicit_pair

// RODAS, of order 4 (Hairer and Wanner, 1996), in the form that needs no product with the Jacobian.
namespace rosenbrock {
constexpr double GAMMA = 0.25;
constexpr double NODES[6] = {0, 0.386, 0.21, 0.63, 1, 1};
constexpr double BY_TIME[6] = {0.25, -0.1043, 0.1035, -0.0362, 0, 0};
constexpr double ADVANCE[6][5] = {{},
                                  {1.544},
                                  {0.9466785280815826, 0.2557011698983284},
                                  {3.314825187068521, 2.896124015972201, 0.9986419139977817},
                                  {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950},
                                  {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950, 1}};
constexpr double COUPLE[6][5] = {
    {},
    {-5.6688},
    {-2.430093356833875, -0.2063599157091915},
    {-0.1073529058151375, -9.594562251023355, -20.47028614809616},
    {7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160},
    {8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054}};
constexpr double DENSE[2][5] = {
    {10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662},
    {-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872}};
}  // namespace rosenbrock

// A step's results for each state. At a share s of it, x has changed by s (rise + r (bend + s (twist + r ripple))),
// where r = 1 - s. `nudge` is a small change in x, and `response` the change in step × slope that it makes.
struct StepResult {
  Lanes end, error, rise, bend, twist, ripple, nudge, response;
};

class Stepper {
 public:
  const int64_t states;
  const Span<StepResult> results;
  const bool is_exact;
  const Exponential exponential;
  Mask exact_lanes{false};  // in the last step, of which `results` then have only the end

  Stepper(const Bundle& programs, int64_t inputs, bool is_exact)
      : states(programs.whole("states")),
        results(allocate<StepResult>(states)),
        is_exact(is_exact),
        exponential(is_exact ? states : 0),
        slope_(programs.bundle("slope")),
        linear_(programs.bundle("linear")),
        given_(slope_.input("given", inputs)),
        x_(slope_.input("x", states)),
        linear_given_(linear_.input("given", inputs)),
        linear_x_(linear_.input("x", states)),
        h_(linear_.input("h", 1)),
        right_(linear_.input("right", states)),
        value_(slope_.part("value", states)),
        paces_(slope_.part("paces")),
        drift_(linear_.part("drift", states)),
        solve_(linear_.part("solve", states)),
        affine_(linear_.part("affine", states * (states + 1))),
        stages_(8, states),
        slopes_(7, states) {}

  int64_t parameters() const { return slope_.input("theta").size; }

  // The first of `inputs` is the clock at position 0.
  void set(const Lanes* theta, const Lanes* inputs) {
    slope_.input("theta").copy(theta), linear_.input("theta", parameters()).copy(theta);
    given_.copy(inputs), linear_given_.copy(inputs);
    origin_ = inputs[0];
    slope_.setup();
    linear_is_set_ = has_slope_ = false;
    if (!is_exact) return;
    linear_x_.fill(0.0);
    linear_.setup(), linear_.prepare();
    linear_.compute(affine_, exponential.rates[0]);
  }

  bool has_paces() const { return paces_.outputs.size; }

  // The longest step from here that can pass over no brief input.
  Lanes safe_step(const Lanes* x, const Lanes& position) const {
    given_.data[0] = origin_ + position;
    x_.copy(x);
    return 1.0 / slope_.largest(paces_);
  }

  // The `exact` lanes take an exact step if it is not too long for that, and otherwise an implicit one.
  void take(const Lanes* x, const Lanes& position, const Lanes& step, const Mask& going, const Mask& stiff,
            const Mask& exact) {
    position_ = position, step_ = step;
    exact_lanes = any(exact) ? exact & (exponential.norm() * step < Exponential::LONGEST) : exact;
    const Mask implicit = (stiff | exact) & ~exact_lanes;
    if (any(going & ~stiff & ~exact)) take_explicit(x);
    if (any(going & implicit)) take_implicit(x, implicit);
    if (!any(going & exact_lanes)) return;
    exponential.propagate(x, select(exact_lanes, step, 0.0), [&](int64_t s, const Lanes& end) {
      StepResult& own = results[s];
      own.end = select(exact_lanes, end, own.end);
      own.error = select(exact_lanes, 0.0, own.error), own.nudge = select(exact_lanes, 0.0, own.nudge);
    });
  }

  // The last stage of an explicit step is the first of the next.
  void accept(const Mask& accepted) const {
    for (int64_t s = 0; s < states; s++) slopes_[0][s] = select(accepted, slopes_[6][s], slopes_[0][s]);
  }

 private:
  Lanes clock(double node) const { return origin_ + position_ + fmin(fmax(node, INSIDE), 1 - INSIDE) * step_; }

  static INLINE Lanes combine(const Table& stages, const double* weights, int count, int64_t state) {
    Lanes total = 0.0;
    for (int k = 0; k < count; k++) total += weights[k] * stages[k][state];
    return total;
  }

  // f at `x_`.
  INLINE void evaluate(double node, Lanes* target) const {
    given_.data[0] = clock(node);
    slope_.compute(value_, target);
  }

  void take_explicit(const Lanes* x) {
    using namespace explicit_pair;
#pragma GCC unroll 7
    for (int stage = 0; stage < 7; stage++) {
      if (stage == 0 && has_slope_) continue;
      for (int64_t s = 0; s < states; s++) {
        if (stage == 6) results.data[s].nudge = x_.data[s];
        x_.data[s] = x[s] + step_ * combine(slopes_, ADVANCE[stage], stage, s);
      }
      evaluate(NODES[stage], slopes_[stage]);
    }
    has_slope_ = true;
    for (int64_t s = 0; s < states; s++) {
      const Lanes end = x_.data[s], rise = end - x[s], bend = step_ * slopes_[0][s] - rise;
      results.data[s] = {end,
                         step_ * combine(slopes_, ERROR, 7, s),
                         rise,
                         bend,
                         rise - step_ * slopes_[6][s] - bend,
                         step_ * combine(slopes_, DENSE, 7, s),
                         end - results.data[s].nudge,
                         step_ * (slopes_[6][s] - slopes_[5][s])};
    }
  }

  void take_implicit(const Lanes* x, const Mask& chosen) {
    using namespace rosenbrock;
    if (!linear_is_set_) linear_.setup();
    linear_is_set_ = true;
    linear_given_[0] = clock(0), h_[0] = GAMMA * step_;
    linear_x_.copy(x);
    linear_.prepare();
    Lanes *drift = stages_[6], *value = stages_[7];
    linear_.compute(drift_, drift);
#pragma GCC unroll 6
    for (int stage = 0; stage < 6; stage++) {
      for (int64_t s = 0; s < states; s++) x_.data[s] = x[s] + combine(stages_, ADVANCE[stage], stage, s);
      evaluate(NODES[stage], value);
      for (int64_t s = 0; s < states; s++) {
        right_.data[s] = GAMMA * (step_ * (value[s] + BY_TIME[stage] * step_ * drift[s]) +
                                  combine(stages_, COUPLE[stage], stage, s));
      }
      linear_.compute(solve_, stages_[stage]);
    }
    for (int64_t s = 0; s < states; s++) {
      StepResult& result = results.data[s];
      const auto set = [&](Lanes& field, const Lanes& value) { field = select(chosen, value, field); };
      const Lanes end = x_.data[s] + stages_[5][s];
      set(result.end, end), set(result.error, stages_[5][s]), set(result.rise, end - x[s]);
      set(result.bend, combine(stages_, DENSE[0], 5, s)), set(result.twist, combine(stages_, DENSE[1], 5, s));
      set(result.ripple, 0.0), set(result.nudge, 0.0), set(result.response, 0.0);
    }
  }

  const Machine slope_, linear_;  // f; and the solution of (I - h ∂f/∂x) u = right, with ∂f/∂t
  const Span<Lanes> given_, x_, linear_given_, linear_x_, h_, right_;
  const Part value_, paces_, drift_, solve_, affine_;
  const Table stages_, slopes_;  // of the implicit step, and of the explicit one
  Lanes origin_ = 0.0, position_ = 0.0, step_ = 0.0;
  bool linear_is_set_ = false, has_slope_ = false;
};
