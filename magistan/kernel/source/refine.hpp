// Fitting each subject's grid to its curve: steps are cut until their errors no longer bear on the observations.
#pragma once

#include "rows.hpp"
#include "survey.hpp"
#include "sweep.hpp"

// Past this step × rate a row looks back over one node only, which is stable at any step. Others fail near 7.
constexpr double STIFF_ABOVE = 2.5;
// Whatever the observations say, no step may err by more than this share of its state's peak.
constexpr double COARSEST = 1e-2;
// Past this many times that, a nonlinear curve may have gone anywhere.
constexpr double WILD = 10;
// One round cuts a step into at most this many. An error estimate that asks for more is not to be trusted.
constexpr int MOST_PARTS = 4;
constexpr int MOST_ROUNDS = 16;
// A step's error goes with about this power of its length.
constexpr double ERROR_ORDER = 3.5;
// For a sampler, step × rate after a dose. Halving a segment's first step again and again leaves steps of every length,
// so that some step damps what the dose sets off, however fast that is.
constexpr double FIRST_STEP = 0.5;

// One subject's grid while it is refined.
struct Draft {
  Buffer<int32_t> segment, row;
  Buffer<double> position, rate;  // the fastest rate of the equations, over the step up to each node
  Buffer<int64_t> observation_node;
  int64_t first_observation, most_nodes;
  bool done;

  Track track() const { return {segment, row, position, observation_node, 0, first_observation}; }
  bool is_stiff(int64_t node) const { return track().step(node) * rate[node] > STIFF_ABOVE; }

  void start(const Track& given, double most_growth) {
    const int64_t count = given.size();
    segment.resize(count), row.resize(count), position.resize(count);
    segment.copy(given.segment.data), row.copy(given.row.data), position.copy(given.position.data);
    rate.assign(count, INFINITY);
    observation_node.resize(0);
    for (int64_t node : given.observation_node) observation_node.append(node - given.first_node);
    first_observation = given.first_observation;
    most_nodes = int64_t(most_growth * double(count));
    done = false;
  }

  // Cuts the step up to each node into `parts`, which is overwritten.
  void cut(const Span<int64_t>& parts) {
    const int64_t before = segment.size;
    for (int64_t node = 1; node < before; node++) parts[node] += parts[node - 1];
    const int64_t count = parts[before - 1];
    segment.resize(count), row.resize(count), position.resize(count), rate.resize(count);
    for (int64_t node = before - 1; node > 0; node--) {
      const int64_t last = parts[node] - 1, own = parts[node] - parts[node - 1];
      const double end = position[node], step = (end - position[node - 1]) / double(own);
      for (int64_t back = 0; back < own; back++) {
        segment[last - back] = segment[node], row[last - back] = row[node], rate[last - back] = rate[node];
        position[last - back] = end - double(back) * step;
      }
    }
    for (int64_t& node : observation_node) node = parts[node] - 1;
  }

  void choose_rows(RowTable& table) {
    const Track own = track();
    for (int64_t node = 0; node < own.size(); node++) {
      if (own.starts(node)) continue;
      row[node] = own.step(node) * rate[node] > STIFF_ABOVE ? TRAPEZOID : table.find(own, node);
    }
  }
};

class Refiner {
 public:
  Draft drafts[LANES];
  RowTable table;

  explicit Refiner(const Bundle& arguments, const Grid& grid, int64_t parameters)
      : table(arguments.whole("neighbours"), arguments.number("nu")),
        grid_(grid),
        observations_(arguments.bundle("observations")),
        sweep_(arguments.bundle("programs"), grid.segments),
        importance_(arguments.bundle("importance"), grid.segments, observations_, parameters),
        states_(sweep_.states),
        probe_(arguments.bundle("probe")),
        given_(probe_.input("given", grid.segments.slope_inputs.rows)),
        x_(probe_.input("x", states_)),
        slope_(probe_.part("value", states_)),
        rates_(probe_.part("rates", 2)),
        tolerance_(arguments.number("tolerance")),
        most_growth_(arguments.number("most_growth")),
        work_(allocate<Lanes>(2 * states_ + 1)),
        peak_(allocate<Lanes>(states_)) {
    if (importance_.states != states_ || sweep_.entries != states_ || sweep_.parameters() > parameters) {
      fail(BAD_ARGUMENT, "programs");
    }
  }

  // `thetas` has a row for the curves, and one for each further θ at which the rows must be stable too.
  void refine(const int64_t* subject, const Table& thetas) {
    const int64_t sets = thetas.cells.size / larger(thetas.columns, 1);
    EACH_LANE(lane) drafts[lane].start(grid_.track(subject[lane]), most_growth_);
    // The first round only finds the rates, on rows that are stable whatever those are.
    for (int round = 0; round <= MOST_ROUNDS && choose_rows(); round++) {
      EACH_LANE(lane) block_.tracks[lane] = drafts[lane].track();
      block_.arrange(grid_.segments, table.rows, table.neighbours);
      follow_curves(thetas[0]);
      for (int64_t set = larger(sets, 1) - 1; set >= 0; set--) measure_rates(thetas[set], set == 0);
      if (round > 0 && most_growth_ > 1) measure_errors(thetas[0]);
      EACH_LANE(lane) {
        if (!drafts[lane].done) revise(lane, round, sets > 1);
      }
    }
    choose_rows();
  }

 private:
  // Returns whether any draft needs another round.
  bool choose_rows() {
    bool going = false;
    EACH_LANE(lane) {
      if (changed_[lane] || !drafts[lane].done) drafts[lane].choose_rows(table);
      changed_[lane] = false;
      going |= !drafts[lane].done;
    }
    return going;
  }

  void follow_curves(const Lanes* theta) {
    curve_.shape(block_.nodes, states_), slopes_.shape(block_.nodes, states_);
    excess_.resize(block_.nodes), coarseness_.resize(block_.nodes);
    rate_.assign(block_.nodes, 0.0);
    peak_.fill(0.0);
    sweep_.run(block_, theta, [&](int64_t node, const Lanes* const* x, const Lanes* const* f, Mask unsolved) {
      for (int64_t state = 0; state < states_; state++) {
        curve_[node][state] = *x[state], slopes_[node][state] = *f[state];
        peak_.data[state] = max(peak_.data[state], abs(*x[state]));
        unsolved |= ~is_finite(*x[state] + *f[state]);
      }
      excess_.data[node] = 0.0, coarseness_.data[node] = select(unsolved, INFINITY, 0.0);
    });
  }

  void measure_rates(const Lanes* theta, bool own) {
    probe_.input("theta", sweep_.parameters()).copy(theta);
    for (int64_t node = 0; node < block_.nodes; node++) {
      block_.move(probe_, given_, node);
      x_.copy(curve_[node]);
      Lanes found[2] = {0.0, 0.0};  // the fastest rate, and the fastest growth
      probe_.compute(rates_, found);
      rate_.data[node] = max(rate_.data[node], found[0]);
      // The rows are singular where step × growth is near 2.
      const Lanes growth = block_.step.data[node] * found[1];
      if (own) coarseness_.data[node] = max(coarseness_.data[node], growth * growth * growth);
    }
  }

  // Each step's error over what it is allowed. The error is the row's value on increments by Simpson's rule.
  void measure_errors(const Lanes* theta) {
    increments_.clear(block_.nodes, states_);
    for (int64_t node = 0; node < block_.nodes; node++) {
      block_.move(probe_, given_, node);
      if (!node) continue;
      const Lanes step = block_.step.data[node], *before = slopes_[node - 1], *after = slopes_[node];
      given_[0] = select(step > 0.0, 0.5 * (block_.clock[node - 1] + block_.clock[node]), given_[0]);
      for (int64_t s = 0; s < states_; s++) {
        x_.data[s] = 0.5 * (curve_[node - 1][s] + curve_[node][s]) + step * 0.125 * (before[s] - after[s]);
      }
      Lanes* increment = increments_[node];
      probe_.compute(slope_, increment);
      for (int64_t s = 0; s < states_; s++) {
        increment[s] = select(step > 0.0, step * (1.0 / 6) * (before[s] + 4.0 * increment[s] + after[s]), 0.0);
      }
      if (!sweep_.is_linear()) measure_crossings(node);
    }
    block_.arrange_observations(observations_);
    for (Lanes& peak : peak_) peak = select(peak > 0.0, 1 / COARSEST / peak, 0.0);
    importance_.run(block_, theta, curve_, [&](int64_t node, const Lanes*) {
      Lanes *error = work_.data, *left = error + states_;
      truncation(node, error);
      importance_.effect(error, left);
      const Lanes excess = sqrt(abs(left[states_])) / tolerance_;
      excess_.data[node] = select(excess == excess, excess, INFINITY);
      Lanes& coarseness = coarseness_.data[node];
      for (int64_t s = 0; s < states_; s++) coarseness = max(coarseness, abs(left[s]) * peak_.data[s]);
    });
  }

  // A state cannot pass zero where its slope at zero turns it back, so all that lies beyond is error. Simpson's rule
  // misses that in a step that leaps a pole, such as Michaelis and Menten's. `x_` holds the middle of the step.
  void measure_crossings(int64_t node) {
    for (int64_t s = 0; s < states_; s++) {
      const Lanes end = curve_[node][s], beyond = abs(end) / (COARSEST * peak_.data[s]), middle = x_.data[s];
      const Mask crosses = (curve_[node - 1][s] * end < 0.0) & (block_.step.data[node] > 0.0) & (beyond > 1.0);
      if (!any(crosses)) continue;
      x_.data[s] = 0.0;
      probe_.compute(slope_, work_.data);
      x_.data[s] = middle;
      Lanes& coarseness = coarseness_.data[node];
      coarseness = select(crosses & ~(work_.data[s] * end > 0.0), max(coarseness, beyond), coarseness);
    }
  }

  void truncation(int64_t node, Lanes* error) const {
    const Lanes* weights = block_.weights[node];
    for (int64_t s = 0; s < states_; s++) error[s] = -weights[0] * slopes_[node][s];
    Lanes share = 1.0;
    for (int lag = 0; lag < block_.neighbours && lag < node; lag++) {
      for (int64_t s = 0; s < states_; s++) {
        error[s] += share * increments_[node - lag][s] - weights[2 + 2 * lag] * slopes_[node - lag - 1][s];
      }
      share -= weights[1 + 2 * lag];
    }
  }

  // Takes the round's rates into the lane's draft, and cuts its steps.
  void revise(int lane, int round, bool wary) {
    Draft& draft = drafts[lane];
    const Track track = draft.track();
    parts_.assign(track.size(), 1);
    int64_t total = track.size();
    // Nothing that follows a wild step of a nonlinear curve can be judged until that step has been cut.
    bool settled = round > 0, spoilt = false, lost = false;
    for (int64_t node = 1; node < track.size(); node++) {
      const double step = track.step(node), coarseness = coarseness_.data[node][lane];
      const double excess = fmax(excess_.data[node][lane], coarseness);
      if (step == 0) {
        spoilt = false;
        continue;
      }
      const double rate = fmax(rate_.data[node][lane], rate_.data[node - 1][lane]);
      const bool was_stiff = step * draft.rate[node] > STIFF_ABOVE, stiff = step * rate > STIFF_ABOVE;
      int64_t parts = 1;
      if (lost || spoilt) {
        settled = false;
      } else if (excess > 1) {
        parts = int64_t(fmin(ceil(pow(excess, 1 / ERROR_ORDER)), MOST_PARTS));
        spoilt = coarseness > WILD && !sweep_.is_linear() && round < MOST_ROUNDS / 2;
        lost = !isfinite(curve_[node][0][lane] + slopes_[node][0][lane]);
      }
      if (wary && track.starts(node - 1) && step * rate > FIRST_STEP) parts = larger(parts, 2), settled = false;
      // A row that has once been stiff stays so until its step is cut, or the rounds might never end.
      if (round == 0 || parts > 1 || !was_stiff) draft.rate[node] = rate;
      settled &= parts < MOST_PARTS && (was_stiff || !stiff);
      total += (parts_[node] = parts) - 1;
    }
    if (total <= draft.most_nodes) draft.cut(parts_);
    draft.done = settled || most_growth_ <= 1 || total > draft.most_nodes;
    changed_[lane] = true;
  }

  const Grid& grid_;
  const Observations observations_;
  Sweep sweep_;
  Importance importance_;
  const int64_t states_;
  const Machine probe_;  // f anywhere, and its rates
  const Span<Lanes> given_, x_;
  const Part slope_, rates_;
  const double tolerance_, most_growth_;
  const Span<Lanes> work_, peak_;
  Block block_;
  Table curve_, slopes_, increments_;
  Buffer<Lanes> rate_;
  Buffer<Lanes> excess_, coarseness_;  // each step's error over what the observations allow, and `COARSEST`
  Buffer<int64_t> parts_;
  bool changed_[LANES] = {};
};

// Refines the grids of `jobs` for the curves at `theta` (sets × parameters, subjects), and gives their nodes in that
// order, with a table of their rows. `counts` (subjects,) and `observation_node` count within each subject.
inline void refine_grids(const Bundle& arguments) {
  const Grid grid(arguments.bundle("grid"));
  const Columns all_theta(arguments, "theta", grid.subjects());
  const int64_t sets = larger(arguments.whole("sets"), 1);
  Table thetas(sets, all_theta.rows / sets);
  all_theta.with_rows(thetas.cells.size);
  const Span<int64_t> counts = arguments.indices("counts", grid.subjects());
  const Span<int64_t> observation_node = arguments.indices("observation_node", grid.observation_node.size);
  Refiner refiner(arguments, grid, thetas.columns);
  const RowTable& table = refiner.table;
  Buffer<int32_t> segment, row, kept;  // `kept` is each row's place among those that some node still has, or 0
  Buffer<double> position, rows;
  for (int64_t k = 0; k < (TRAPEZOID + 1) * table.width; k++) rows.append(table.rows[k]);
  const auto keep = [&](int32_t old) {
    while (kept.size <= old) kept.append(0);
    if (old > TRAPEZOID && !kept[old]) {
      kept[old] = int32_t(rows.size / table.width);
      for (double weight : table.rows.slice(old * table.width, table.width)) rows.append(weight);
    }
    return old > TRAPEZOID ? kept[old] : old;
  };
  in_lanes(arguments.indices("jobs"), [&](const int64_t* subject) {
    all_theta.read(subject, thetas[0]);
    refiner.refine(subject, thetas);
    for (int lane = 0; lane < LANES && (!lane || subject[lane] != subject[lane - 1]); lane++) {
      const Track track = refiner.drafts[lane].track();
      counts[subject[lane]] = track.size();
      observation_node.slice(track.first_observation, track.observation_node.size).copy(track.observation_node.data);
      for (int64_t node = 0; node < track.size(); node++) {
        segment.append(track.segment[node]), position.append(track.position[node]), row.append(keep(track.row[node]));
      }
    }
  });
  arguments.give("segment", segment), arguments.give("position", position);
  arguments.give("row", row), arguments.give("rows", rows);
}
