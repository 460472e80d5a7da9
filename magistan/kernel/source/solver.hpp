// The adaptive solver: each lane goes through a run of the timeline's segments at its own pace.
//
// It checks the sweep's curves, and serves draws that no grid was made for: predictions, exposure and simulation.
#pragma once

#include "block.hpp"
#include "steppers.hpp"

// A state that has been zero so far has no size of its own, and borrows this share of the largest one's.
constexpr double BORROWED_SIZE = 1e-6;
// Of the clock, which is a little above rounding. Such a step is taken whatever its error, which gets past a
// discontinuity. Near zero it is of `EARLIEST` times the segment's length.
constexpr double SHORTEST_STEP = 1e-13, EARLIEST = 1e-7;
// Where the equations have paces, a segment starts with a step of this share of its length, and none need be shorter.
constexpr double FINEST_INPUT = 1e-7;
constexpr int MOST_FORCED_STEPS = 200;  // more is a curve on its way to infinity
constexpr int MOST_STEPS = 100000;      // in one segment
// A lane is stiff once so many explicit steps had step × fastest rate near the edge of stability, which is 3.3.
constexpr int STIFF_STEPS = 8;
constexpr double NEAR_EDGE = 2;

// The approach to a steady state, as one dosing interval is repeated.
class Settling {
 public:
  Settling() = default;
  explicit Settling(int64_t states) : before_(allocate<double>(states)), change_(allocate<double>(states)) {}

  int cycles = 0;

  // Whether the `settling` states of this lane have stopped changing to within `tolerance`. An approach that is
  // geometric is skipped to its limit. Below `followed`(state) the solver keeps no relative accuracy.
  template <class Followed>
  bool is_settled(const Span<Lanes>& x, int lane, const Span<int64_t>& settling, double tolerance, Followed followed) {
    // A state this far below the largest changes by the solver's noise alone.
    constexpr double NEGLIGIBLE = 1e-7;
    // One ratio must foretell the change to this share of 1 - ratio.
    constexpr double GEOMETRIC = 0.3;
    double floor = 1e-300, overlap = 0, earlier = 1e-300, left = 0, miss = 0;
    for (int64_t s : settling) floor = fmax(floor, NEGLIGIBLE * fabs(x[s][lane]));
    const auto relative = [&](int64_t s, double value) { return value / (fabs(x[s][lane]) + floor + followed(s)); };
    const auto latest = [&](int64_t s) { return relative(s, x[s][lane] - before_[s]); };
    for (int64_t s : settling) {
      overlap += latest(s) * relative(s, change_[s]), earlier += pow(relative(s, change_[s]), 2);
      left = fmax(left, fabs(latest(s)));
    }
    const double ratio = cycles > 1 ? overlap / earlier : NAN;
    // Rounding keeps the ratio from being seen once the change is a thousandth of the tolerance.
    // Values that alternate, as the solver's own error may, have their limit between them.
    if (cycles && (left < tolerance * (ratio < 0 ? 1 : 1 - ratio) || left < 1e-3 * tolerance)) return true;
    for (int64_t s : settling) miss = fmax(miss, fabs(latest(s) - ratio * relative(s, change_[s])));
    const bool skips = ratio > 0 && ratio < 1 - tolerance && miss < GEOMETRIC * (1 - ratio) * left;
    for (int64_t s : settling) {
      const double change = x[s][lane] - before_[s];
      if (skips) x[s][lane] += change * ratio / (1 - ratio);
      before_[s] = x[s][lane], change_[s] = skips ? NAN : change;
    }
    cycles++;
    return false;
  }

 private:
  Span<double> before_, change_;
};

class Solver {
 public:
  const Segments segments;
  const Span<double> start, span;  // of each segment
  int64_t segment[LANES];          // where each lane is
  Lanes position, end;             // of the step that is being visited, within its segment

  explicit Solver(const Bundle& arguments)
      : segments(arguments.bundle("segments")),
        start(arguments.reals("start", segments.low.size)),
        span(arguments.reals("span", start.size)),
        resets_(arguments.indices("resets", start.size)),
        repeat_(arguments.indices("repeat", start.size)),
        exact_(arguments.indices("exact", start.size)),
        stepper_(arguments.bundle("programs"), segments.slope_inputs.rows, arguments.number("any_exact")),
        depth_(arguments.reals("depth", stepper_.states)),
        settling_(arguments.indices("settling")),
        tolerance_(arguments.number("tolerance")),
        most_cycles_(arguments.whole("most_cycles")),
        jump_(arguments.bundle("programs").bundle("jump")),
        jump_given_(jump_.input("given", segments.jump_inputs.rows)),
        jump_known_(jump_.input("known")),
        added_(jump_.part("value", stepper_.states)),
        x_(allocate<Lanes>(stepper_.states)),
        peak_(allocate<Lanes>(x_.size)),
        initial_(allocate<Lanes>(x_.size)),
        inputs_(allocate<Lanes>(segments.slope_inputs.rows)) {
    if (jump_known_.size > x_.size) fail(BAD_ARGUMENT, "known");
    for (Settling& each : approach_) each = Settling(x_.size);
  }

  int64_t parameters() const { return stepper_.parameters(); }
  const Span<Lanes>& inputs() const { return inputs_; }

  // From the segment `first`, which is a reset, up to `stop`. Calls visit(accepted, arrived) after each trial step,
  // and returns the lanes that failed.
  template <class Visit>
  Mask run(const int64_t* first, const int64_t* stop, const Lanes* theta, Visit visit) {
    jump_.input("theta", parameters()).copy(theta);
    jump_.setup();
    Mask going(true), failed(false), arrived(true);
    Lanes step = INFINITY, steps = 0.0, forced_steps = 0.0, edgy_steps = 0.0;
    position = 0.0;
    EACH_LANE(lane) segment[lane] = first[lane] - 1, approach_[lane].cycles = 0;
    for (int64_t count = 1;; count++) {
      if (count % 1024 == 0) heed_interrupt();
      if (any(arrived)) {
        EACH_LANE(lane) {
          if (!arrived[lane]) continue;
          if (segment[lane] + 1 == stop[lane]) {
            going.set(lane, false);
          } else if (!advance(lane)) {
            going.set(lane, false), failed.set(lane);
          }
        }
        step = select(arrived & in_exact_, INFINITY, step);
        if (any(arrived & going)) enter(arrived & going, theta);
        steps = select(arrived, 0.0, steps);
        step = select(arrived & (length_ > 0.0) & ~is_finite(step), 0.01 * length_, step);
        // The first exact step also takes a very stiff lane past its transient, which Rosenbrock's could not
        // interpolate.
        if (stepper_.is_exact) step = select(arrived & in_exact_, min(length_, stepper_.exponential.reach()), step);
      }
      if (!any(going)) return failed;
      if (stepper_.has_paces()) {
        const Lanes least = FINEST_INPUT * length_ + select(length_ > 0.0, 0.0, INFINITY);
        step = min(step, select(arrived, least, max(least, stepper_.safe_step(x_.data, position))));
      }
      const Mask reaches = 1.05 * step >= length_ - position;
      const Lanes tried = select(reaches, length_ - position, step);
      // The others wait for the lanes that take exact steps, so that few rounds pay for both kinds.
      const Mask moving = any(going & in_exact_) ? going & in_exact_ : going;
      stepper_.take(x_.data, position, tried, moving, edgy_steps >= STIFF_STEPS, in_exact_);

      const Verdict verdict = judge();
      const Lanes shortest = SHORTEST_STEP * (abs(inputs_[0] + position) + EARLIEST * length_);
      const Mask forced = moving & (tried <= 1.1 * shortest) & ~(verdict.error <= 1.0),
                 finite = is_finite(verdict.error);
      const Mask accepted = moving & finite & ((verdict.error <= 1.0) | forced);
      arrived = accepted & reaches;
      end = select(reaches, length_, position + tried);
      for (int64_t s = 0; s < x_.size; s++) {
        peak_[s] = select(accepted, max(peak_[s], max(abs(x_[s]), abs(stepper_.results[s].end))), peak_[s]);
      }
      if (any(accepted)) visit(accepted, arrived);
      for (int64_t s = 0; s < x_.size; s++) x_[s] = select(accepted, stepper_.results[s].end, x_[s]);
      position = select(accepted, end, position);
      stepper_.accept(accepted);

      const Lanes factor = select(finite, clip(0.85 * exp(-0.2 * log(max(verdict.error, 1e-10))), 0.1, 8.0), 0.1);
      const Lanes proposed = max(tried * factor, shortest);
      step = select(moving, select(arrived & (factor > 1.0), max(step, proposed), proposed), step);
      steps += select(moving, 1.0, 0.0), forced_steps += select(forced, 1.0, 0.0);
      edgy_steps += select(accepted & verdict.near_edge, 1.0, 0.0);
      failed |= going & ((forced & ~finite) | (steps > MOST_STEPS) | (forced_steps > MOST_FORCED_STEPS));
      going &= ~failed, arrived &= going;
    }
  }

  // During a visit: the first `x.size` states at a position within the step, for the `wanted` lanes.
  void interpolate(const Lanes& at, const Span<Lanes>& x, const Mask& wanted) const {
    const Lanes share = clip((at - position) / max(end - position, 1e-300), 0.0, 1.0), rest = 1.0 - share;
    for (int64_t s = 0; s < x.size; s++) {
      const StepResult& own = stepper_.results[s];
      const Lanes value = x_[s] + share * (own.rise + rest * (own.bend + share * (own.twist + rest * own.ripple)));
      // An amount that is below zero by less than the solver's error is empty.
      x[s] = select((value < 0.0) & (value > -tolerance_ * (depth_[s] * peak_[s] + abs(x_[s]))), 0.0, value);
    }
    if (!any(wanted & stepper_.exact_lanes)) return;
    stepper_.exponential.propagate(x_.data, share * (end - position), [&](int64_t s, const Lanes& value) {
      x[s] = select(stepper_.exact_lanes, value, x[s]);
    });
  }

 private:
  struct Verdict {
    Lanes error;  // over what is allowed; not finite if the step is not
    Mask near_edge;
  };

  Verdict judge() const {
    Lanes largest = 0.0, error = 0.0, nudge = 0.0, response = 0.0, all = 0.0;
    for (const StepResult& result : stepper_.results) largest = max(largest, abs(result.end));
    for (int64_t s = 0; s < x_.size; s++) {
      const StepResult& result = stepper_.results[s];
      const Lanes floor = select(peak_[s] > 0.0, depth_[s] * peak_[s], BORROWED_SIZE * largest);
      const Lanes weight = 1.0 / (max(abs(x_[s]), abs(result.end)) + floor + 1e-290);
      error = max(error, abs(result.error) * weight), all += result.error + result.end;
      nudge = max(nudge, abs(result.nudge) * weight), response = max(response, abs(result.response) * weight);
    }
    return {select(is_finite(all), error / tolerance_, INFINITY), (response > NEAR_EDGE * nudge) & (nudge > 1e-13)};
  }

  // Moves a lane to its next segment, or back by one dosing interval. Returns false if it has no steady state.
  bool advance(int lane) {
    const int64_t next = segment[lane] + 1, back = repeat_[next];
    segment[lane] = next;
    if (back < 0) return true;
    // A state that only accumulates, and that nothing reads, keeps its initial value.
    for (int64_t s : settling_) initial_[s][lane] = x_[s][lane];
    for (int64_t s = 0; s < x_.size; s++) x_[s][lane] = initial_[s][lane];
    const auto followed = [&](int64_t s) { return depth_[s] * peak_[s][lane]; };
    if (back == next || approach_[lane].is_settled(x_, lane, settling_, 10 * tolerance_, followed)) {
      approach_[lane].cycles = 0;
    } else {
      segment[lane] = back;
    }
    return approach_[lane].cycles <= most_cycles_;
  }

  void enter(const Mask& entering, const Lanes* theta) {
    Mask resets(false);
    EACH_LANE(lane) {
      resets.set(lane, entering[lane] && resets_[segment[lane]]);
      length_[lane] = span[segment[lane]];
      in_exact_.set(lane, exact_[segment[lane]]);
    }
    position = select(entering, 0.0, position);
    segments.slope_inputs.read(segment, inputs_.data);
    stepper_.set(theta, inputs_.data);
    segments.jump_inputs.read(segment, jump_given_.data);
    for (int64_t s = 0; s < x_.size; s++) x_[s] = select(resets, 0.0, x_[s]), peak_[s] = select(resets, 0.0, peak_[s]);
    jump_known_.copy(x_.data);
    jump_.accumulate(added_, x_.data, entering);
    for (int64_t s = 0; s < x_.size; s++) {
      initial_[s] = select(resets, x_[s], initial_[s]), peak_[s] = max(peak_[s], abs(x_[s]));
    }
  }

  const Span<int64_t> resets_;
  const Span<int64_t> repeat_;  // at a steady state, the segment that starts the interval before; elsewhere -1
  const Span<int64_t> exact_;   // whether a segment is taken in one exact step
  Stepper stepper_;
  const Span<double> depth_;  // a state keeps its relative accuracy down to this share of its peak
  const Span<int64_t> settling_;
  const double tolerance_;
  const int most_cycles_;
  const Machine jump_;
  const Span<Lanes> jump_given_, jump_known_;
  const Part added_;
  const Span<Lanes> x_, peak_, initial_, inputs_;
  Lanes length_ = 0.0;
  Mask in_exact_{false};
  Settling approach_[LANES];
};

// Functions of the solver's states, the time and the covariates.
struct Outputs {
  const Machine machine;
  const Span<Lanes> given, x;
  const Part part;
  const Span<Lanes> values;

  explicit Outputs(const Bundle& program)
      : machine(program),
        given(machine.input("given")),
        x(machine.input("x")),
        part(machine.part("value")),
        values(allocate<Lanes>(part.slots)) {}

  void compute(const Solver& solver, const Lanes& position, const Mask& wanted) const {
    solver.interpolate(position, x, wanted);
    machine.compute(part, values.data);
  }
};

// Calls work(job, first, stop, theta) for each set of lanes. A job goes through the segments from its `first` to its
// `stop`, at its own `column` of `theta`.
template <class Work>
void each_job(const Bundle& arguments, const Solver& solver, const Outputs& outputs, Work work) {
  const Span<int64_t> firsts = arguments.indices("first"), stops = arguments.indices("stop", firsts.size);
  const Span<int64_t> columns = arguments.indices("column", firsts.size);
  const Columns all_theta(arguments, "theta", int64_t(arguments.number("columns")));
  const Span<Lanes> theta = outputs.machine.input("theta", all_theta.with_rows(solver.parameters()).rows);
  in_lanes(arguments.indices("jobs"), [&](const int64_t* job) {
    int64_t column[LANES], first[LANES], stop[LANES];
    EACH_LANE(lane) {
      column[lane] = columns[job[lane]], first[lane] = firsts[job[lane]], stop[lane] = stops[job[lane]];
      if (stop[lane] <= first[lane]) fail(BAD_ARGUMENT, "stop");
    }
    all_theta.read(column, theta.data);
    outputs.machine.setup();
    work(job, first, stop, theta.data);
  });
}

// The outputs `values` (outputs, wanted, draws) at each wanted `time`, for each job's own `draw`. A segment holds the
// wanted times from its `wanted_first` to its `wanted_stop`. The outputs read `wanted_inputs`, and the
// segment's own for any beyond those. Values after a failure are left alone.
inline void solve_curves(const Bundle& arguments) {
  Solver solver(arguments);
  const Outputs outputs(arguments.bundle("outputs"));
  const Span<int64_t> wanted_first = arguments.indices("wanted_first"), wanted_stop = arguments.indices("wanted_stop");
  const Span<int64_t> draw = arguments.indices("draw");
  const Span<double> time = arguments.reals("time");
  const Columns inputs = Columns(arguments, "wanted_inputs", time.size);
  if (inputs.rows > outputs.given.size) fail(BAD_ARGUMENT, "wanted_inputs");
  const int64_t draws = arguments.whole("draws");
  const Columns values = Columns(arguments, "values", time.size * draws).with_rows(outputs.values.size);
  each_job(arguments, solver, outputs, [&](const int64_t* job, auto* first, auto* stop, const Lanes* theta) {
    int64_t next[LANES], column[LANES], wanted[LANES] = {};
    EACH_LANE(lane) next[lane] = wanted_first[first[lane]];
    solver.run(first, stop, theta, [&](const Mask& accepted, const Mask& arrived) {
      for (Mask due = accepted;;) {
        Lanes position = 0.0;
        EACH_LANE(lane) {
          const int64_t own = next[lane], segment = solver.segment[lane];
          const bool inside = due[lane] && own < wanted_stop[segment];
          if (inside) position[lane] = time[own] - solver.start[segment];
          due.set(lane, inside && (arrived[lane] || position[lane] <= solver.end[lane]));
          if (due[lane]) wanted[lane] = next[lane]++, column[lane] = own * draws + draw[job[lane]];
        }
        if (!any(due)) return;
        outputs.given.copy(solver.inputs().slice(0, outputs.given.size).data);
        inputs.read(wanted, outputs.given.data);
        outputs.compute(solver, position, due);
        values.write(column, outputs.values.data, due);
      }
    });
  });
}
