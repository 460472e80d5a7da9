// How much an error in a curve matters: its effect on the subject's later observations, in noise SDs.
#pragma once

#include "block.hpp"

// The *importance* W at a node is such that an error e there moves later predictions by √(eᵀWe) noise SDs in all.
class Importance {
 public:
  const int64_t states;

  Importance(const Bundle& program, const Segments& segments, const Observations& observations, int64_t parameters)
      : states(Machine(program).input("x").size),
        machine_(program),
        observer_(observations, states, parameters),
        theta_(machine_.input("theta")),
        given_(machine_.input("given", segments.slope_inputs.rows)),
        step_(machine_.input("step", 1)),
        x_(machine_.input("x")),
        error_(machine_.input("error", states)),
        matrix_(machine_.input("importance", states * states)),
        carry_(machine_.part("carry", states * states)),
        effect_(machine_.part("effect", states + 1)),
        signals_(observer_.parts("signal", states)),
        earlier_(allocate<Lanes>(states * states)) {
    if (theta_.size > parameters) fail(BAD_ARGUMENT, "theta");
  }

  // Calls visit(node, W) from the last node to the first, along the curves `x`. W has its lower triangle only.
  template <class Visit>
  void run(const Block& block, const Lanes* theta, const Table& x, Visit visit) {
    observer_.set(theta);
    signal_.clear(block.slots.size, states);
    for (int64_t slot = 0; slot < block.slots.size; slot++) {
      gather(block.slots[slot], x[0], states, x_.data);
      observer_.at(block, slot, x_.data).compute(signals_[block.slots[slot].group], signal_[slot]);
      for (Lanes& each : Span<Lanes>{signal_[slot], states}) each = select(is_finite(each), each, 0.0);
    }
    theta_.copy(theta);
    matrix_.fill(0.0);
    for (int64_t node = block.nodes - 1; node >= 0; node--) {
      for (const Block::Sample& sample : block.samples_at(node)) {
        if (!sample.part) add(signal_[sample.slot], sample.lane);
      }
      const int64_t next = node + 1 < block.nodes ? block.start_at[node + 1] : -1;
      block.move(machine_, given_, node, node + 1 == block.nodes || (next >= 0 && block.starts[next].changes));
      step_[0] = block.step[node];
      x_.copy(x[node]);
      machine_.prepare();
      visit(node, matrix_.data);
      machine_.compute(carry_, earlier_.data);
      const Mask carries = ~(block.weights[node][1] == 0.0);
      for (int64_t k = 0; k < matrix_.size; k++) {
        matrix_.data[k] = select(carries & is_finite(earlier_.data[k]), earlier_.data[k], 0.0);
      }
    }
  }

  // During a visit: a step's `error` as it is left in the states, and then the square of its effect.
  void effect(const Lanes* error, Lanes* results) const {
    error_.copy(error);
    machine_.compute(effect_, results);
  }

 private:
  void add(const Lanes* signal, int lane) const {
    for (int64_t row = 0; row < states; row++) {
      if (signal[row][lane] == 0) continue;
      for (int64_t k = 0; k <= row; k++) matrix_.data[row * states + k][lane] += signal[row][lane] * signal[k][lane];
    }
  }

  const Machine machine_;
  const Observer observer_;
  const Span<Lanes> theta_, given_, step_, x_, error_, matrix_;
  const Part carry_, effect_;
  const Span<Part> signals_;
  const Span<Lanes> earlier_;
  Table signal_;  // (slots, states) each prediction's gradient, in noise SDs
};

// `importance` (states, states, chosen nodes) along the curves `x` (states, nodes), with `place` as for the curves.
inline void survey_importance(const Bundle& arguments) {
  const Grid grid(arguments.bundle("grid"));
  const Observations observations(arguments.bundle("observations"));
  const Columns all_theta(arguments, "theta", grid.subjects());
  Importance importance(arguments.bundle("program"), grid.segments, observations, all_theta.rows);
  const int64_t states = importance.states;
  const Columns curves = Columns(arguments, "x", grid.segment.size).with_rows(states);
  const Columns found =
      Columns(arguments, "importance", int64_t(arguments.number("chosen"))).with_rows(states * states);
  const Span<int64_t> place = arguments.indices("place", grid.segment.size);
  const Span<Lanes> theta = allocate<Lanes>(all_theta.rows);
  Block block;
  Table x;
  in_lanes(arguments.indices("jobs"), [&](const int64_t* subject) {
    block.load(grid, subject);
    block.arrange_observations(observations);
    block.read(curves, x);
    all_theta.read(subject, theta.data);
    importance.run(block, theta.data, x, [&](int64_t node, const Lanes* matrix) {
      EACH_LANE(lane) {
        const Track& track = block.tracks[lane];
        const int64_t own = node < track.size() ? place[track.first_node + node] : -1;
        for (int64_t row = 0; row < states && own >= 0; row++) {
          for (int64_t k = 0; k <= row; k++) {
            found.at(row * states + k, own) = found.at(k * states + row, own) = matrix[row * states + k][lane];
          }
        }
      }
    });
  });
}
