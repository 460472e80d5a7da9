// A curve's peak, trough and area over a window, gathered from the solver's own steps.
#pragma once

#include "solver.hpp"

// A later peak must be higher by this share to count. At steady state the solver's error would otherwise choose.
constexpr double SAME_PEAK = 1e-4;
// Where a curve turns or crosses zero within a step, the step is searched at this many points.
constexpr int FINE_POINTS = 17;

// Of a stretch of time: the peak, its time, the lowest value since then, the area, the lowest value of all, and
// the time spent above zero.
struct Tally {
  Lanes peak = -INFINITY, time = NAN, trough = INFINITY, area = 0.0, lowest = INFINITY, above = 0.0;

  void extend(const Tally& later, const Mask& chosen) {
    const Lanes margin = SAME_PEAK * abs(peak);
    const Mask higher = chosen & (later.peak > select(trough < peak - margin, peak + margin, peak));
    trough = select(higher, later.trough, select(chosen, min(trough, later.lowest), trough));
    peak = select(higher, later.peak, peak), time = select(higher, later.time, time);
    above += select(chosen, later.above, 0.0);
    area += select(chosen, later.area, 0.0), lowest = select(chosen, min(lowest, later.lowest), lowest);
  }
};

// The output over the part of the solver's step from the position `from` on.
class Stretch {
 public:
  Stretch(const Solver& solver, const Outputs& outputs, const Lanes& from, const Mask& chosen)
      : solver_(solver), outputs_(outputs), from_(from), length_(solver.end - from), chosen_(chosen) {}

  // By Boole's rule, whose five points also give the slopes of a quartic through them.
  Tally tally() const {
    constexpr double BOOLE[5] = {7. / 90, 32. / 90, 12. / 90, 32. / 90, 7. / 90};
    constexpr double SLOPES[5][5] = {
        {-25, 48, -36, 16, -3}, {-3, -10, 18, -6, 1}, {1, -8, 0, 8, -1}, {-1, 6, -18, 10, 3}, {3, -16, 36, -48, 25}};
    Lanes value[5], area = 0.0;
    for (int k = 0; k < 5; k++) value[k] = at(k / 4.0), area += BOOLE[k] * length_ * value[k];
    Mask rises(false), falls(false);
    for (const double* weights : SLOPES) {
      Lanes slope = 0.0;
      for (int k = 1; k < 5; k++) slope += weights[k] * (value[k] - value[0]);
      rises |= slope > 0.0, falls |= slope < 0.0;
    }
    const Lanes first = value[0], last = value[4];
    Tally tally{max(first, last), time(select(last > first, 1.0, 0.0)), last, area, min(first, last)};
    tally.above = select(tally.peak > 0.0, length_, 0.0);
    const Mask turns = (rises & falls) | ((tally.peak > 0.0) & (tally.lowest < 0.0));
    if (any(chosen_ & turns)) search(turns, tally);
    return tally;
  }

 private:
  Lanes time(const Lanes& share) const { return solver_.inputs()[0] + from_ + share * length_; }

  Lanes at(const Lanes& share) const {
    outputs_.given[0] = time(share);
    outputs_.compute(solver_, from_ + share * length_, chosen_);
    return outputs_.values[0];
  }

  void search(const Mask& chosen, Tally& tally) const {
    constexpr double GAP = 1.0 / (FINE_POINTS - 1);
    Lanes share[FINE_POINTS + 2], value[FINE_POINTS + 2];
    for (int k = 0; k < FINE_POINTS; k++) share[k] = k * GAP, value[k] = at(share[k]);
    // Two more points: the vertices of the parabolas through the highest, and the lowest, and their neighbours.
    for (int extra = 0; extra < 2; extra++) {
      const double sign = extra ? -1 : 1;
      Lanes& vertex = share[FINE_POINTS + extra];
      EACH_LANE(lane) {
        int best = 0;
        for (int k = 1; k < FINE_POINTS; k++) best = sign * value[k][lane] > sign * value[best][lane] ? k : best;
        const int middle = int(larger(1, smaller(best, FINE_POINTS - 2)));
        const double left = value[middle - 1][lane], centre = value[middle][lane], right = value[middle + 1][lane];
        vertex[lane] = GAP * (middle + fmax(fmin(0.5 * (left - right) / (left - 2 * centre + right), 1), -1));
      }
      value[FINE_POINTS + extra] = at(vertex);
    }
    Lanes peak = -INFINITY, when = 0.0, trough = INFINITY, lowest = INFINITY;
    for (int k = 0; k < FINE_POINTS + 2; k++) {
      when = select(value[k] > peak, share[k], when), peak = max(peak, value[k]), lowest = min(lowest, value[k]);
    }
    for (int k = 0; k < FINE_POINTS + 2; k++) trough = select(share[k] >= when, min(trough, value[k]), trough);
    Lanes above = 0.0;
    for (int k = 1; k < FINE_POINTS; k++) {
      const Lanes high = max(value[k - 1], value[k]), low = min(value[k - 1], value[k]);
      above += select(high > 0.0, select(low < 0.0, high / (high - low), 1.0), 0.0);
    }
    tally.above = select(chosen, GAP * length_ * above, tally.above);
    tally.peak = select(chosen, peak, tally.peak), tally.time = select(chosen, time(when), tally.time);
    tally.trough = select(chosen, trough, tally.trough), tally.lowest = select(chosen, lowest, tally.lowest);
  }

  const Solver& solver_;
  const Outputs& outputs_;
  const Lanes from_, length_;
  const Mask chosen_;
};

// `measures` (6, jobs) of the one output, as a `Tally` has them.
// They count each segment from the time `opens` on, and are NaN where the solver fails.
inline void measure_exposure(const Bundle& arguments) {
  Solver solver(arguments);
  const Outputs outputs(arguments.bundle("outputs"));
  const Span<double> opens = arguments.reals("opens", solver.start.size);
  const Columns measures = Columns(arguments, "measures", arguments.indices("first").size).with_rows(6);
  each_job(arguments, solver, outputs, [&](const int64_t* job, auto* first, auto* stop, const Lanes* theta) {
    Tally tally;
    const Mask failed = solver.run(first, stop, theta, [&](const Mask& accepted, const Mask&) {
      Lanes from;
      EACH_LANE(lane) from[lane] = opens[solver.segment[lane]] - solver.start[solver.segment[lane]];
      from = max(from, solver.position);
      const Mask chosen = accepted & (solver.end > from);
      if (!any(chosen)) return;
      outputs.given.copy(solver.inputs().slice(0, outputs.given.size).data);
      tally.extend(Stretch(solver, outputs, from, chosen).tally(), chosen);
    });
    const Mask sound = ~failed & is_finite(tally.peak + tally.trough + tally.area);
    const Lanes found[6] = {select(sound, tally.peak, NAN),   select(sound, tally.time, NAN),
                            select(sound, tally.trough, NAN), select(sound, tally.area, NAN),
                            select(sound, tally.lowest, NAN), select(sound, tally.above, NAN)};
    measures.write(job, found);
  });
}
