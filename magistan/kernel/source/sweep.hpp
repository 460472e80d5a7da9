// The sweep: with no slack, the value rows fix each subject's curve node by node, as x = known + h f(x).
//
// It carries *entries*: the states, and then whichever of their derivatives by φ the program was written for.
#pragma once

#include "block.hpp"

// Newton's method has converged when a step is this small a share of the state. The error left is about its square.
constexpr double NEWTON_TOLERANCE = 1e-6;
constexpr int MOST_NEWTON_STEPS = 20;
// A step under this share of a state's peak is rounding, as it is after a few dozen operations.
constexpr double ROUNDING = 1e-14;
// A derivative's slope is read off its row, as (x - known) / h, unless h is under this share of the next step.
// Rounding would then matter, and the program computes the slope.
constexpr double SHORTEST_READ = 1e-3;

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
        jump_known_(jump_.input("known")),
        newton_(step_.part("newton", iterated_.size)),
        brief_(step_.part("brief", entries + states)),
        full_(step_.part("full", 2 * entries)),
        added_(jump_.part("value", entries)),
        results_(step_.results(full_)),
        better_(allocate<Lanes>(iterated_.size)),
        peak_(allocate<Lanes>(iterated_.size)) {
    if (jump_known_.size > entries) fail(BAD_ARGUMENT, "known");
    for (int64_t state : iterated_) known_.slice(0, states)[state] = 0.0;
  }

  int64_t parameters() const { return theta_.size; }
  bool is_linear() const { return !iterated_.size; }

  // Calls visit(node, x, f, unsolved) at each node, with the places of the entries and of the states' slopes.
  // Returns the lanes in which some node was not solved.
  // With one `newton_steps` the rows are only linearly implicit, which is rough but never fails.
  template <class Visit>
  Mask run(const Block& block, const Lanes* theta, Visit visit, int newton_steps = MOST_NEWTON_STEPS) {
    heed_interrupt();
    call.work += double(block.nodes * entries);
    const int depth = block.neighbours;
    pending_.clear(entries, depth - 1);
    known_.fill(0.0);
    peak_.fill(0.0);
    theta_.copy(theta);
    jump_.input("theta", theta_.size).copy(theta);
    jump_.setup();
    Mask failed(false);
    for (int64_t node = 0; node < block.nodes; node++) {
      if (const int64_t start = block.start_at.data[node]; start >= 0) {
        jump_given_.copy(block.jump_inputs[start]), jump_known_.copy(known_.data);
        jump_.accumulate(added_, known_.data, block.starts.data[start].lanes);
      }
      block.move(step_, given_, node);
      h_.data[0] = block.weights[node][0];
      step_.prepare();
      const Mask unsolved = is_linear() ? Mask(false) : iterate(newton_steps);
      failed |= unsolved;
      const Lanes& next_step = block.step.data[smaller(node + 1, block.nodes - 1)];
      const bool full = entries > states && any(abs(h_.data[0]) < SHORTEST_READ * next_step);
      step_.run(full ? full_ : brief_);
      visit(node, results_.data, results_.data + entries, unsolved);
      depth == 3 ? pass_on<3>(block, node, full) : pass_on<0>(block, node, full);
    }
    return failed;
  }

 private:
  // Adds this node's share of each entry to the rows that follow, which completes `known` for the next one.
  // A `fixed` depth lets the compiler unroll the loop.
  template <int fixed>
  INLINE void pass_on(const Block& block, int64_t node, bool full) {
    const int depth = fixed ? fixed : block.neighbours;
    const Lanes* weights[fixed ? fixed : 1];
    const auto on = [&](int lag) { return block.weights[smaller(node + 1 + lag, block.nodes - 1)] + 1 + 2 * lag; };
    for (int lag = 0; lag < fixed; lag++) weights[lag] = on(lag);
    Lanes* __restrict const known = known_.data, * __restrict pending = pending_.cells.data;
    const Lanes* const* const results = results_.data;
    const auto pass = [&](int64_t entry, const Lanes x, const Lanes f) __attribute__((always_inline)) {
#pragma GCC unroll 3
      for (int lag = 0; lag < depth; lag++) {
        const Lanes* weight = fixed ? weights[lag] : on(lag);
        const Lanes later = lag + 1 < depth ? weight[0] * x + pending[lag] : weight[0] * x;
        (lag ? pending[lag - 1] : known[entry]) = weight[1] * f + later;
      }
      pending += depth - 1;
    };
    const int64_t count = entries, computed = full ? count : states;
    for (int64_t entry = 0; entry < computed; entry++) pass(entry, *results[entry], *results[count + entry]);
    if (computed == count) return;
    const Lanes inverse = select(h_.data[0] == 0.0, 0.0, 1.0 / h_.data[0]);
    for (int64_t entry = computed; entry < count; entry++) {
      pass(entry, *results[entry], (*results[entry] - known[entry]) * inverse);
    }
  }

  // Solves for the states on which f is not linear. A lane that has converged waits for the others unchanged.
  Mask iterate(int most) {
    const Mask starts = h_.data[0] == 0.0;
    for (int64_t k = 0; k < iterated_.size; k++) {
      guess_.data[k] = select(starts, known_.data[iterated_.data[k]], guess_.data[k]);
      peak_.data[k] = max(peak_.data[k], abs(guess_.data[k]));
    }
    Mask going = ~starts;
    Lanes largest = 0.0;
    for (int count = 0; count < most && any(going); count++) {
      // A state that is zero but for the rounding of another never settles by its own scale, so it takes the other's.
      for (int64_t k = 0; k < iterated_.size && count == MOST_NEWTON_STEPS / 2; k++) {
        largest = max(largest, peak_.data[k]);
      }
      step_.compute(newton_, better_.data);
      call.work += double(states);
      Mask moves(false);
      for (int64_t k = 0; k < iterated_.size; k++) {
        const Lanes &better = better_.data[k], rounding = ROUNDING * max(peak_.data[k], largest);
        const Lanes size = abs(better) + abs(known_.data[iterated_.data[k]]), change = abs(better - guess_.data[k]);
        moves |= change > NEWTON_TOLERANCE * size + rounding;
        guess_.data[k] = select(going, better, guess_.data[k]);
      }
      going &= moves;
    }
    return going & Mask(most > 1);
  }

  const Machine step_, jump_;
  const Span<int64_t> iterated_;
  const Span<Lanes> theta_, given_, h_, known_, guess_, jump_given_, jump_known_;
  const Part newton_, brief_, full_, added_;
  const Span<const Lanes*> results_;  // x and then f, where both parts leave them
  const Span<Lanes> better_, peak_;
  Table pending_;  // (entries, depth - 1) what the nodes so far give to the rows after the next
};

// The `wanted` states `x` (those, draws, chosen nodes) at `theta` (parameters, draws, subjects). They are NaN from a
// node on that was not solved. `place` (nodes,) is each node's among the chosen, or -1. A job is subject × draws +
// draw.
inline void sweep_curves(const Bundle& arguments) {
  const Grid grid(arguments.bundle("grid"));
  Sweep sweep(arguments.bundle("programs"), grid.segments);
  const int64_t draws = arguments.whole("draws"), chosen = int64_t(arguments.number("chosen"));
  const Columns all_theta = Columns(arguments, "theta", draws * grid.subjects()).with_rows(sweep.parameters());
  const Span<int64_t> wanted = arguments.indices("wanted");
  const Columns x = Columns(arguments, "x", draws * chosen).with_rows(wanted.size);
  for (int64_t state : wanted) {
    if (state < 0 || state >= sweep.states) fail(BAD_ARGUMENT, "wanted");
  }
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
    const auto store = [&](int64_t node, const Lanes* const* now, const Lanes* const*, const Mask& unsolved) {
      failed |= unsolved;
      EACH_LANE(lane) {
        const Track& track = block.tracks[lane];
        const int64_t own = node < track.size() ? place[track.first_node + node] : -1;
        for (int64_t state = 0; state < x.rows && own >= 0; state++) {
          x.at(state, job[lane] % draws * chosen + own) = failed[lane] ? NAN : (*now[wanted[state]])[lane];
        }
      }
    };
    sweep.run(block, theta.data, store, newton_steps);
  });
}
