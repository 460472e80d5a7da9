// The sweep: with no slack, the value rows fix each subject's curve node by node, as x = known + h f(x).
//
// It carries *entries*: the states, and then whichever of their derivatives by φ the program was written for.
#pragma once

#include "block.hpp"

// Newton's method has converged when a step is this small a share of the state. The error left is about its square.
constexpr double NEWTON_TOLERANCE = 1e-6;
constexpr int MOST_NEWTON_STEPS = 20;

class Sweep {
 public:
  const int64_t states, entries;

  explicit Sweep(const Bundle& programs, const Segments& segments)
      : states(programs.whole("states")),
        entries(programs.whole("entries")),
        step_(programs.bundle("step")),
        jump_(programs.bundle("jump")),
        iterated_(programs.indices("iterated")),
        theta_(step_.input("theta")),
        given_(step_.input("given", segments.slope_inputs.rows)),
        h_(step_.input("h", 1)),
        known_(step_.input("known", entries)),
        guess_(step_.input("guess", iterated_.size)),
        jump_given_(jump_.input("given", segments.jump_inputs.rows)),
        newton_(step_.part("newton", iterated_.size)),
        finish_(step_.part("finish", 2 * entries)),
        added_(jump_.part("value", entries)),
        better_(allocate<Lanes>(iterated_.size)),
        peak_(allocate<Lanes>(iterated_.size)) {
    for (int64_t state : iterated_) known_.slice(0, states)[state] = 0.0;
  }

  int64_t parameters() const { return theta_.size; }
  bool is_linear() const { return !iterated_.size; }

  // Calls visit(node, x, f, unsolved) at each node, and returns the lanes in which some node was not solved.
  // With one `newton_steps` the rows are only linearly implicit, which is rough but never fails.
  template <class Visit>
  Mask run(const Block& block, const Lanes* theta, Visit visit, int newton_steps = MOST_NEWTON_STEPS) {
    heed_interrupt();
    call.work += double(block.nodes * entries);
    const int depth = block.neighbours;
    history_.clear(depth, 2 * entries);
    past_.resize(depth);
    for (int lag = 0; lag < depth; lag++) past_[lag] = history_[lag];
    peak_.fill(0.0);
    theta_.copy(theta);
    jump_.input("theta", theta_.size).copy(theta);
    jump_.setup();
    Mask failed(false);
    for (int64_t node = 0; node < block.nodes; node++) {
      const Lanes* weights = block.weights[node];
      depth == 3 ? extrapolate<3>(weights, 3) : extrapolate<0>(weights, depth);
      if (const int64_t start = block.start_at.data[node]; start >= 0) {
        jump_given_.copy(block.jump_inputs[start]);
        jump_.accumulate(added_, known_.data, block.starts.data[start].lanes);
      }
      block.move(step_, given_, node);
      h_.data[0] = weights[0];
      step_.prepare();
      const Mask unsolved = is_linear() ? Mask(false) : iterate(newton_steps);
      failed |= unsolved;
      Lanes* now = past_.data[depth - 1];
      for (int lag = depth - 1; lag > 0; lag--) past_.data[lag] = past_.data[lag - 1];
      step_.compute(finish_, past_.data[0] = now);
      visit(node, now, now + entries, unsolved);
    }
    return failed;
  }

 private:
  // What the nodes before give to each entry. A `fixed` depth lets the compiler keep the weights in registers.
  template <int fixed>
  INLINE void extrapolate(const Lanes* __restrict weights, int depth) {
    Lanes* __restrict known = known_.data;
    Lanes* const* __restrict past = past_.data;
    const int64_t count = entries;
    for (int p = 0; p < PARTS; p++) {
      for (int64_t entry = 0; entry < count; entry++) {
        Reals by_x{}, by_f{};
#pragma GCC unroll 3
        for (int lag = 0; lag < (fixed ? fixed : depth); lag++) {
          by_x += weights[1 + 2 * lag].part[p] * past[lag][entry].part[p];
          by_f += weights[2 + 2 * lag].part[p] * past[lag][count + entry].part[p];
        }
        known[entry].part[p] = by_x + by_f;
      }
    }
  }

  // Solves for the states on which f is not linear. A lane that has converged waits for the others unchanged.
  Mask iterate(int most) {
    const Mask starts = h_.data[0] == 0.0;
    for (int64_t k = 0; k < iterated_.size; k++) {
      const int64_t state = iterated_.data[k];
      guess_.data[k] = select(starts, known_.data[state], past_.data[0][state]);
      peak_.data[k] = max(peak_.data[k], abs(guess_.data[k]));
    }
    Mask going = ~starts;
    for (int count = 0; count < most && any(going); count++) {
      step_.compute(newton_, better_.data);
      call.work += double(states);
      Mask moves(false);
      for (int64_t k = 0; k < iterated_.size; k++) {
        const Lanes &better = better_.data[k], rounding = 1e-14 * peak_.data[k];
        const Lanes size = abs(better) + abs(known_.data[iterated_.data[k]]);
        moves |= abs(better - guess_.data[k]) > NEWTON_TOLERANCE * size + rounding;
        guess_.data[k] = select(going, better, guess_.data[k]);
      }
      going &= moves;
    }
    return going & Mask(most > 1);
  }

  const Machine step_, jump_;
  const Span<int64_t> iterated_;
  const Span<Lanes> theta_, given_, h_, known_, guess_, jump_given_;
  const Part newton_, finish_, added_;
  const Span<Lanes> better_, peak_;
  Table history_;        // x and then f, at each of the last nodes
  Buffer<Lanes*> past_;  // those rows, the latest first
};

// The states `x` (states, draws, chosen nodes) at `theta` (parameters, draws, subjects). They are NaN from a node on
// that was not solved. `place` (nodes,) is each node's among the chosen, or -1. A job is subject × draws + draw.
inline void sweep_curves(const Bundle& arguments) {
  const Grid grid(arguments.bundle("grid"));
  Sweep sweep(arguments.bundle("programs"), grid.segments);
  const int64_t draws = arguments.whole("draws"), chosen = int64_t(arguments.number("chosen"));
  const Columns all_theta = Columns(arguments, "theta", draws * grid.subjects()).with_rows(sweep.parameters());
  const Columns x = Columns(arguments, "x", draws * chosen).with_rows(sweep.states);
  const Span<int64_t> place = arguments.indices("place", grid.segment.size);
  const Span<Lanes> theta = allocate<Lanes>(all_theta.rows);
  const int newton_steps = arguments.number("rough") ? 1 : MOST_NEWTON_STEPS;
  Block block;
  int64_t loaded[LANES] = {-1};
  in_lanes(arguments.indices("jobs"), [&](const int64_t* job) {
    int64_t subject[LANES], column[LANES];
    EACH_LANE(lane)
      subject[lane] = job[lane] / draws, column[lane] = job[lane] % draws * grid.subjects() + subject[lane];
    if (memcmp(subject, loaded, sizeof loaded)) block.load(grid, subject);
    memcpy(loaded, subject, sizeof loaded);
    all_theta.read(column, theta.data);
    Mask failed(false);
    const auto store = [&](int64_t node, const Lanes* now, const Lanes*, const Mask& unsolved) {
      failed |= unsolved;
      EACH_LANE(lane) {
        const Track& track = block.tracks[lane];
        const int64_t own = node < track.size() ? place[track.first_node + node] : -1;
        for (int64_t state = 0; state < x.rows && own >= 0; state++) {
          x.at(state, job[lane] % draws * chosen + own) = failed[lane] ? NAN : now[state][lane];
        }
      }
    };
    sweep.run(block, theta.data, store, newton_steps);
  });
}
