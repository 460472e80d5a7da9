// A study's grids, and one subject's for each lane, laid side by side so that all go from node to node in step.
#pragma once

#include "machine.hpp"

// The segments on which the curves are smooth, as `Timeline.arrays` has them.
struct Segments {
  Span<double> low, high;  // the equations are read at positions between these
  Columns slope_inputs;    // the first is the clock at position 0
  Columns jump_inputs;

  explicit Segments(const Bundle& bundle)
      : low(bundle.reals("low")),
        high(bundle.reals("high", low.size)),
        slope_inputs(bundle, "slope_inputs", low.size),
        jump_inputs(bundle, "jump_inputs", low.size) {}
};

// A table of value rows, by their weights on f at the node, and then on x and f at each node before it. Those on f
// are for a step of 1. The first three rows are the same in every table.
enum { RESET, CARRY, TRAPEZOID };

// One subject's nodes.
struct Track {
  Span<int32_t> segment, row;
  Span<double> position;
  Span<int64_t> observation_node;
  int64_t first_node, first_observation;  // in the study; `observation_node` counts from the former

  int64_t size() const { return segment.size; }
  bool starts(int64_t node) const { return node == 0 || segment[node] != segment[node - 1]; }
  double step(int64_t node) const { return starts(node) ? 0.0 : position[node] - position[node - 1]; }
};

// Every subject's, as `Grid.arrays` has them.
struct Grid {
  Segments segments;
  Span<int64_t> node_edges, observation_edges, observation_node;
  Span<int32_t> segment, row;
  Span<double> position, rows;
  int neighbours;

  explicit Grid(const Bundle& bundle)
      : segments(bundle.bundle("segments")),
        node_edges(bundle.indices("node_edges")),
        observation_edges(bundle.indices("observation_edges", node_edges.size)),
        observation_node(bundle.indices("observation_node")),
        segment(bundle.array<int32_t>("segment")),
        row(bundle.array<int32_t>("row", segment.size)),
        position(bundle.reals("position", segment.size)),
        rows(bundle.reals("rows")),
        neighbours(bundle.whole("neighbours")) {
    if (neighbours < 1) fail(BAD_ARGUMENT, "neighbours");
  }

  int64_t subjects() const { return node_edges.size - 1; }

  Track track(int64_t subject) const {
    const int64_t first = node_edges[subject], count = node_edges[subject + 1] - first;
    const int64_t observed = observation_edges[subject];
    if (count < 1) fail(BAD_ARGUMENT, "node_edges");
    return {segment.slice(first, count),
            row.slice(first, count),
            position.slice(first, count),
            observation_node.slice(observed, observation_edges[subject + 1] - observed),
            first,
            observed};
  }
};

// What was measured. The observations of a *group* share a program.
struct Observations {
  Span<int64_t> group;
  Columns inputs;
  Span<int64_t> parents;  // (parents, observations) the rows of the same subject that each one's density also reads
  Bundle programs;

  explicit Observations(const Bundle& bundle)
      : group(bundle.indices("group")),
        inputs(bundle, "inputs", group.size),
        parents(bundle.indices("parents")),
        programs(bundle.bundle("programs")) {}

  int64_t groups() const { return programs.entries.size; }
};

// A lane whose subject has ended stands still.
struct Block {
  // A node at which a segment starts in some lanes.
  struct Start {
    Mask lanes;
    bool changes;  // whether the slope's inputs differ from those before
  };
  // One observation of one group, in each lane that has one left.
  struct Slot {
    Mask live;
    int64_t group, observation[LANES], node[LANES];
  };
  struct Sample {
    int64_t slot;
    int lane;
    int part;  // 0 for the observation itself, and then for each of its parents
  };

  Track tracks[LANES];
  int64_t nodes = 0;
  int neighbours = 0;
  Buffer<Lanes> clock, step;
  Table weights;             // (nodes, 1 + 2 neighbours) as in the table of rows, for each node's own step
  Buffer<int64_t> start_at;  // (nodes,) an index into `starts`, or -1
  Buffer<Start> starts;
  Table slope_inputs, jump_inputs;  // (starts, inputs)
  Buffer<Slot> slots;
  Table slot_inputs;             // (slots, inputs)
  Buffer<int64_t> sample_edges;  // (nodes + 1,) each node's run of `samples`
  Buffer<Sample> samples;

  void load(const Grid& grid, const int64_t* subject) {
    EACH_LANE(lane) tracks[lane] = grid.track(subject[lane]);
    arrange(grid.segments, grid.rows, grid.neighbours);
  }

  // Once `tracks` are set.
  void arrange(const Segments& segments, const Span<double>& rows, int most_neighbours) {
    neighbours = most_neighbours;
    nodes = 0;
    for (const Track& track : tracks) nodes = larger(nodes, track.size());
    clock.resize(nodes);
    step.resize(nodes);
    weights.shape(nodes, 1 + 2 * neighbours);
    start_at.assign(nodes, -1);
    EACH_LANE(lane) arrange_lane(lane, segments, rows);
    arrange_starts(segments);
  }

  void arrange_observations(const Observations& observations) {
    slots.resize(0);
    sample_edges.assign(nodes + 2, 0);
    for (int64_t group = 0; group < observations.groups(); group++) {
      const int64_t first = slots.size;
      EACH_LANE(lane) fill_slots(lane, group, first, observations);
    }
    slot_inputs.shape(slots.size, observations.inputs.rows);
    for (int64_t index = 0; index < slots.size; index++)
      observations.inputs.read(slots[index].observation, slot_inputs[index]);
    each_sample(observations, [&](int64_t node, const Sample&) { sample_edges[node + 2]++; });
    for (int64_t node = 0; node <= nodes; node++) sample_edges[node + 1] += sample_edges[node];
    samples.resize(sample_edges[nodes + 1]);
    each_sample(observations, [&](int64_t node, const Sample& sample) { samples[sample_edges[node + 1]++] = sample; });
  }

  Span<Sample> samples_at(int64_t node) const {
    return {samples.data + sample_edges.data[node], sample_edges.data[node + 1] - sample_edges.data[node]};
  }

  Mask live(int64_t node) const {
    Mask mask(false);
    EACH_LANE(lane) mask.set(lane, node < tracks[lane].size());
    return mask;
  }

  // Gives a machine whose inputs are the slope's those of `node`. `again` if it has not just had the node before.
  INLINE void move(const Machine& machine, const Span<Lanes>& given, int64_t node, bool again = false) const {
    int64_t start = start_at.data[node];
    if (again) {
      for (int64_t back = node; start < 0;) start = start_at[--back];
    }
    if (start >= 0 && (again || starts.data[start].changes)) {
      given.copy(slope_inputs[start]);
      machine.setup();
    }
    given.data[0] = clock.data[node];
  }

  // Each lane's nodes in a Python array (columns, the study's nodes), to or from a table (nodes, columns).
  template <class Copy>
  void each_node(Copy copy) const {
    EACH_LANE(lane) {
      for (int64_t node = 0; node < tracks[lane].size(); node++) copy(lane, node, tracks[lane].first_node + node);
    }
  }
  void read(const Columns& array, Table& table) const {
    table.clear(nodes, array.rows);
    each_node([&](int lane, int64_t node, int64_t place) {
      for (int64_t row = 0; row < array.rows; row++) table[node][row][lane] = array.at(row, place);
    });
  }
  void write(const Columns& array, const Lanes* table) const {
    each_node([&](int lane, int64_t node, int64_t place) {
      for (int64_t row = 0; row < array.rows; row++) array.at(row, place) = table[node * array.rows + row][lane];
    });
  }

 private:
  void arrange_lane(int lane, const Segments& segments, const Span<double>& rows) {
    const Track& track = tracks[lane];
    const int64_t width = weights.columns;
    double origin = 0, low = 0, high = 0, position = 0;
    for (int64_t node = 0; node < nodes; node++) {
      const bool live = node < track.size();
      double length = 0;
      if (live && track.starts(node)) {
        const int64_t segment = track.segment[node];
        origin = segments.slope_inputs.at(0, segment), low = segments.low[segment], high = segments.high[segment];
        position = track.position[node];
        start_at[node] = 0;
      } else if (live) {
        length = track.position[node] - position;
        position = track.position[node];
      }
      clock.data[node][lane] = origin + (position < low ? low : position > high ? high : position);
      step.data[node][lane] = length;
      const double* row = rows.slice((live ? track.row[node] : CARRY) * width, width).data;
      Lanes* target = weights[node];
      target[0][lane] = row[0] * length;
      for (int64_t k = 1; k < width; k += 2) target[k][lane] = row[k], target[k + 1][lane] = row[k + 1] * length;
    }
  }

  void arrange_starts(const Segments& segments) {
    int64_t count = 0;
    for (int64_t& start : start_at) start = start < 0 ? -1 : count++;
    starts.resize(count);
    slope_inputs.shape(count, segments.slope_inputs.rows);
    jump_inputs.shape(count, segments.jump_inputs.rows);
    for (int64_t node = 0; node < nodes; node++) {
      const int64_t index = start_at[node];
      if (index < 0) continue;
      Start& start = starts[index];
      int64_t segment[LANES];
      EACH_LANE(lane) {
        const Track& track = tracks[lane];
        segment[lane] = track.segment[smaller(node, track.size() - 1)];
        start.lanes.set(lane, node < track.size() && track.starts(node));
      }
      segments.slope_inputs.read(segment, slope_inputs[index]);
      segments.jump_inputs.read(segment, jump_inputs[index]);
      start.changes = index == 0;
      for (int64_t k = 1; k < slope_inputs.columns && !start.changes; k++) {
        start.changes = any(~(slope_inputs[index][k] == slope_inputs[index - 1][k]));
      }
    }
  }

  template <class Visit>
  void each_sample(const Observations& observations, Visit visit) const {
    const int64_t count = observations.group.size;
    for (int64_t index = 0; index < slots.size; index++) {
      const Slot& slot = slots[index];
      EACH_LANE(lane) {
        if (!slot.live[lane]) continue;
        visit(slot.node[lane], Sample{index, lane, 0});
        const Track& track = tracks[lane];
        for (int part = 0; part * count < observations.parents.size; part++) {
          const int64_t parent = observations.parents[part * count + slot.observation[lane]] - track.first_observation;
          visit(track.observation_node[parent] - track.first_node, Sample{index, lane, part + 1});
        }
      }
    }
  }

  void fill_slots(int lane, int64_t group, int64_t slot, const Observations& observations) {
    const Track& track = tracks[lane];
    for (int64_t own = 0; own < track.observation_node.size; own++) {
      const int64_t observation = track.first_observation + own, node = track.observation_node[own] - track.first_node;
      if (observations.group[observation] != group) continue;
      if (node < 0 || node >= track.size()) fail(BAD_ARGUMENT, "observation_node");
      if (slot == slots.size) {
        slots.append({Mask(false), group, {}, {}});
        EACH_LANE(other) slots[slot].observation[other] = observation;
      }
      slots[slot].live.set(lane);
      slots[slot].observation[lane] = observation;
      slots[slot++].node[lane] = node;
    }
  }
};

// The programs of the observations' groups, each a function of the curves at the observation's node.
class Observer {
 public:
  // Each program must take `curve_size` values of the curves, if that is not -1, and at most `parameters` parameters.
  Observer(const Observations& observations, int64_t curve_size, int64_t parameters)
      : groups_(allocate<Group>(observations.groups())) {
    for (int64_t index = 0; index < groups_.size; index++) {
      const Machine machine(observations.programs.item(index));
      groups_[index] = {machine, machine.input("theta", parameters), machine.input("given", observations.inputs.rows),
                        machine.input("x", curve_size)};
    }
  }

  // The part of this name in each group's program.
  Span<Part> parts(const char* name, int64_t slots) const {
    const Span<Part> found = allocate<Part>(groups_.size);
    for (int64_t index = 0; index < groups_.size; index++) found[index] = groups_[index].machine.part(name, slots);
    return found;
  }

  const Machine& machine(int64_t group) const { return groups_[group].machine; }

  void set(const Lanes* theta) const {
    for (const Group& group : groups_) {
      group.theta.copy(theta);
      group.machine.setup();
    }
  }

  // The slot's machine, given its data and the curves `x` there.
  const Machine& at(const Block& block, int64_t slot, const Lanes* x) const {
    const Group& group = groups_[block.slots[slot].group];
    group.given.copy(block.slot_inputs[slot]);
    group.x.copy(x);
    return group.machine;
  }

 private:
  struct Group {
    Machine machine;
    Span<Lanes> theta, given, x;
  };
  Span<Group> groups_;
};

// Each lane's row of `table` at its own node of `slot`.
inline void gather(const Block::Slot& slot, const Lanes* table, int64_t columns, Lanes* target) {
  for (int64_t k = 0; k < columns; k++)
    EACH_LANE(lane) target[k][lane] = table[slot.node[lane] * columns + k][lane];
}
