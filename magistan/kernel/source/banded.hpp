// Curves with slack, as the search for a subject's mode sees them: at each φ the most probable x is found, and
// eliminated by one banded factorisation.
//
// The *local* variables of a node are its states and then φ. The *unknowns* are all nodes' states, after as many idle
// ones as let the first rows look back like any other.
#pragma once

#include "block.hpp"
#include "descent.hpp"

constexpr int MOST_CURVE_STEPS = 40;

// The slope or the jump, with its derivatives by the local variables.
struct LocalFunction {
  const Machine machine;
  const Span<Lanes> theta, given, x, multipliers, weights;
  const Part first;      // the values, and then their Jacobian
  const Part curvature;  // the Hessian of multipliers · values
  const Part pull;       // the gradient of weights · Jacobian

  LocalFunction(const Bundle& program, int64_t inputs, int64_t states, int64_t parameters)
      : machine(program),
        theta(machine.input("theta", parameters)),
        given(machine.input("given", inputs)),
        x(machine.input("x", states)),
        multipliers(machine.input("multipliers", states)),
        weights(machine.input("weights", states * (states + parameters))),
        first(machine.part("first", states * (1 + states + parameters))),
        curvature(machine.part("curvature", (states + parameters) * (states + parameters))),
        pull(machine.part("pull", states + parameters)) {}
};

class BandedCurves {
 public:
  BandedCurves(const Bundle& arguments, const Grid& grid, const Observations& observations, int64_t parameters)
      : arguments_(arguments),
        curves_(arguments, "x", grid.segment.size),
        states_(curves_.rows),
        parameters_(parameters),
        locals_(states_ + parameters),
        width_(arguments.whole("width")),
        all_weights_(arguments, "weights", grid.segment.size),
        rows_(all_weights_.rows / larger(2 * width_, 1)),
        window_(width_ * states_),
        idle_(window_ - states_),
        newton_(arguments.number("newton")),
        // The log-determinant changes in proportion to the step that is left, and so with the root of its decrement.
        tolerance_(newton_ ? 1e-13 : 0.1 * arguments.number("tolerance")),
        slope_(arguments.bundle("programs").bundle("slope"), grid.segments.slope_inputs.rows, states_, parameters),
        jump_(arguments.bundle("programs").bundle("jump"), grid.segments.jump_inputs.rows, states_, parameters),
        observer_(observations, states_, parameters),
        local_(locals_),
        terms_(observer_.parts("terms", local_.all.size)),
        readings_(observer_.parts("readings", 2)),
        traces_(observer_.parts("trace", locals_)),
        work_(5, larger(window_ + parameters, locals_ * locals_)) {
    if (states_ < 1 || width_ < 2 || rows_ % states_ || rows_ < 1) fail(BAD_ARGUMENT, "weights");
    all_weights_.with_rows(2 * width_ * rows_);
  }

  void load(const Block& block, const int64_t*) {
    block_ = &block;
    nodes_ = block.nodes, unknowns_ = idle_ + nodes_ * states_;
    block.read(all_weights_, weights_);
    live_.resize(nodes_);
    active_.resize(0);
    for (int64_t node = 0; node < nodes_; node++) {
      live_[node] = block.live(node);
      // A subject that has ended has its states held at zero.
      for (int64_t s = 0; s < states_; s++) on_x(node, s)[0] = select(live_[node], on_x(node, s)[0], 1.0);
      for (int64_t row = 0; row < rows_; row++) {
        if (any(~(on_x(node, row)[0] == 0.0) | ~(on_f(node, row)[0] == 0.0)))
          active_.append({node, row, row % states_});
      }
    }
    block.read(curves_, accepted_);
    accepted_response_.clear(nodes_ * states_, parameters_);
    accepted_phi_.clear(1, parameters_), phi_.clear(1, parameters_);
    x_.clear(nodes_, states_), trial_.clear(nodes_, states_), step_.clear(nodes_, states_);
    slopes_.clear(nodes_ + width_ - 1, slope_.first.slots), jumps_.clear(block.starts.size, jump_.first.slots);
    observed_.clear(block.slots.size, local_.all.size);
    residuals_.resize(active_.size);
  }

  void expand(const Lanes* phi, const Lanes* theta, const Expansion& expansion) {
    heed_interrupt();
    slope_.theta.copy(theta), jump_.theta.copy(theta);
    jump_.machine.setup();
    observer_.set(theta);
    phi_.cells.copy(phi);
    x_.cells.copy(accepted_[0]);
    for (int64_t unknown = 0; unknown < x_.cells.size; unknown++) {
      Lanes step = 0.0;
      for (int64_t p = 0; p < parameters_; p++) step += accepted_response_[unknown][p] * (phi[p] - accepted_phi_[0][p]);
      step_.cells[unknown] = step;
    }
    const Descent descent = find_curves();
    expansion.all.fill(0.0);
    if (newton_) {
      factorise_safely(Mask(true), parameters_);
      reduce(expansion.score, expansion.hessian);
      response_.shape(unknowns_, right_.columns);
      response_.cells.copy(right_[0]);
    }
    const Mask definite = factorise(Mask(false), parameters_);
    reduce(newton_ ? work_[4] : expansion.score, expansion.fisher);
    expansion.mirror();
    expansion.cost = select(definite & (descent.solved | Mask(!newton_)), descent.cost, INFINITY);
  }

  // The last expansion is where the next curves of these lanes start from.
  void accept(const Mask& chosen) {
    const Table& response = newton_ ? response_ : right_;
    for (int64_t p = 0; p < parameters_; p++) accepted_phi_[0][p] = select(chosen, phi_[0][p], accepted_phi_[0][p]);
    for (int64_t unknown = 0; unknown < x_.cells.size; unknown++) {
      accepted_.cells[unknown] = select(chosen, x_.cells[unknown], accepted_.cells[unknown]);
      for (int64_t p = 0; p < parameters_; p++) {
        accepted_response_[unknown][p] =
            select(chosen, response[idle_ + unknown][1 + p], accepted_response_[unknown][p]);
      }
    }
  }

  // The curves' own share of ½ log det H. Adds the gradient of the whole to `gradient`, given the `covariance` of φ.
  // That needs only the entries of H⁻¹ inside the band.
  Lanes determinant(const Lanes* covariance, Lanes* gradient) {
    matrix_.invert(inverse_);
    pulled_.clear(nodes_, locals_);
    pull_through_rows(covariance);
    pull_through_observations(covariance);
    for (int64_t node = 0; node < nodes_; node++) {
      for (int64_t p = 0; p < parameters_; p++) {
        gradient[p] += pulled_[node][states_ + p];
        for (int64_t s = 0; s < states_; s++) gradient[p] += pulled_[node][s] * response_[unknown(node) + s][1 + p];
      }
    }
    return matrix_.half_log_determinant();
  }

  void read(int64_t slot, Lanes* readings) const {
    at_slot(slot, x_).compute(readings_[block_->slots[slot].group], readings);
  }

  // The curves and, if asked, their response to φ (states, parameters) and the factors of their precision.
  void store() const {
    block_->write(curves_, accepted_[0]);
    if (!arguments_.find("response")) return;
    const int64_t count = curves_.count;
    block_->write(Columns(arguments_, "response", count).with_rows(states_ * parameters_), accepted_response_[0]);
    block_->write(Columns(arguments_, "factors", count).with_rows(states_ * window_), matrix_.entries[idle_]);
  }

 private:
  // One standardised residual. The first `states_` rows of a node are its value rows.
  struct Row {
    int64_t node, index, state;
  };

  int64_t unknown(int64_t node) const { return idle_ + node * states_; }
  // A row's weights, by how many nodes back they look.
  Lanes* on_x(int64_t node, int64_t row) const { return weights_[node] + row * width_; }
  Lanes* on_f(int64_t node, int64_t row) const { return on_x(node, rows_ + row); }
  // f and then its Jacobian, which are zero before the first node.
  Lanes* slope_at(int64_t node) const { return slopes_[node + width_ - 1]; }
  // The index of the jump that a row subtracts, or -1.
  int64_t jump_of(const Row& row) const { return row.index < states_ ? block_->start_at.data[row.node] : -1; }

  const Machine& at_slot(int64_t slot, const Table& x) const {
    gather(block_->slots[slot], x[0], states_, work_[0]);
    return observer_.at(*block_, slot, work_[0]);
  }

  void move_slope(int64_t node, const Table& x) const {
    block_->move(slope_.machine, slope_.given, node);
    slope_.x.copy(x[node]);
  }

  // The model and its first derivatives along the curves `x`. Returns Q, less the random effects' share.
  Lanes linearise(const Table& x) {
    for (int64_t node = 0; node < nodes_; node++) {
      move_slope(node, x);
      Span<Lanes>{slope_at(node), slopes_.columns}.fill(0.0);
      slope_.machine.accumulate(slope_.first, slope_at(node), live_.data[node]);
      if (const int64_t start = block_->start_at[node]; start >= 0) {
        jump_.given.copy(block_->jump_inputs[start]);
        Span<Lanes>{jumps_[start], jumps_.columns}.fill(0.0);
        jump_.machine.accumulate(jump_.first, jumps_[start], block_->starts[start].lanes);
      }
    }
    Lanes cost = 0.0;
    for (int64_t index = 0; index < active_.size; index++) {
      const Row& row = active_.data[index];
      const Lanes *by_x = on_x(row.node, row.index), *by_f = on_f(row.node, row.index);
      Lanes residual = jump_of(row) >= 0 ? -by_x[0] * jumps_[jump_of(row)][row.state] : 0.0;
      for (int64_t lag = 0; lag < width_ && lag <= row.node; lag++) {
        residual += by_x[lag] * x[row.node - lag][row.state] + by_f[lag] * slope_at(row.node - lag)[row.state];
      }
      cost += 0.5 * square(residuals_.data[index] = residual);
    }
    observed_.cells.fill(0.0);
    for (int64_t index = 0; index < block_->slots.size; index++) {
      const Block::Slot& slot = block_->slots[index];
      at_slot(index, x).accumulate(terms_[slot.group], observed_[index], slot.live);
      cost += observed_[index][0];
    }
    return cost;
  }

  // A row's gradient by the unknowns in its window, which starts at `row.node * states_`, and by `count` entries of φ.
  INLINE void row_gradient(const Row& row, int64_t count, Lanes* __restrict gradient) const {
    const Lanes *by_x = on_x(row.node, row.index), *by_f = on_f(row.node, row.index);
    const int64_t jacobian = states_ + row.state * locals_, jump = jump_of(row);
    for (int64_t p = 0; p < count; p++) {
      gradient[window_ + p] = jump >= 0 ? -by_x[0] * jumps_[jump][jacobian + states_ + p] : 0.0;
    }
    for (int64_t lag = 0; lag < width_; lag++) {
      const Lanes* slope = slope_at(row.node - lag) + jacobian;
      Lanes* own = gradient + idle_ - lag * states_;
      for (int64_t s = 0; s < states_; s++) own[s] = by_f[lag] * slope[s];
      own[row.state] += by_x[lag];
      for (int64_t p = 0; p < count; p++) gradient[window_ + p] += by_f[lag] * slope[states_ + p];
    }
  }

  // Each node's gradient and curvature, of all but the linearised rows. Newton's curvature in the `exact` lanes.
  // Only the states and `count` entries of φ are needed.
  void gather_local_terms(const Mask& exact, int64_t count) {
    terms_at_.shape(nodes_, locals_ * (1 + locals_));
    has_terms_.resize(nodes_);
    const int64_t needed = any(exact) ? locals_ : states_ + count;
    for (int64_t node = 0; node < nodes_; node++) {
      has_terms_[node] = any(exact) || block_->samples_at(node).size;
      for (int64_t row = 0; row < needed && has_terms_[node]; row++) {
        terms_at_[node][row] = 0.0;
        Span<Lanes>{curvature_at(node) + row * locals_, row + 1}.fill(0.0);
      }
      for (const auto& [slot, lane, part] : block_->samples_at(node)) {
        if (part) continue;
        const Lanes *gradient = observed_[slot] + 1, *curvature = gradient + locals_ * (1 + locals_ * exact[lane]);
        for (int64_t row = 0; row < needed; row++) {
          terms_at_[node][row][lane] += gradient[row][lane];
          Lanes* target = curvature_at(node) + row * locals_;
          for (int64_t k = 0; k <= row; k++) target[k][lane] += curvature[row * locals_ + k][lane];
        }
      }
    }
    if (!any(exact)) return;
    multipliers_.clear(nodes_, states_), jump_multipliers_.clear(block_->starts.size, states_);
    for (int64_t index = 0; index < active_.size; index++) {
      const Row& row = active_.data[index];
      for (int64_t lag = 0; lag < width_ && lag <= row.node; lag++) {
        multipliers_[row.node - lag][row.state] += on_f(row.node, row.index)[lag] * residuals_.data[index];
      }
      if (jump_of(row) >= 0)
        jump_multipliers_[jump_of(row)][row.state] = -on_x(row.node, row.index)[0] * residuals_[index];
    }
    for (int64_t node = 0; node < nodes_; node++) {
      move_slope(node, x_);
      slope_.multipliers.copy(multipliers_[node]);
      slope_.machine.accumulate(slope_.curvature, curvature_at(node), exact & live_.data[node]);
      if (const int64_t start = block_->start_at[node]; start >= 0) {
        jump_.given.copy(block_->jump_inputs[start]), jump_.multipliers.copy(jump_multipliers_[start]);
        jump_.machine.accumulate(jump_.curvature, curvature_at(node), exact & block_->starts[start].lanes);
      }
    }
  }
  Lanes* curvature_at(int64_t node) const { return terms_at_[node] + locals_; }

  // Factorises the matrix in x. `right_` gets the step at fixed φ, and the response to `count` entries of φ.
  Mask factorise(const Mask& exact, int64_t count) {
    gather_local_terms(exact, count);
    matrix_.clear(unknowns_, window_);
    right_.clear(unknowns_, 1 + count);
    for (int64_t idle = 0; idle < idle_; idle++) matrix_.at(idle, idle) = 1.0;
    for (int64_t node = 0; node < nodes_; node++) {
      for (int64_t s = 0; s < states_ && has_terms_[node]; s++) {
        const Lanes* curvature = curvature_at(node) + s;
        Lanes* right = right_[unknown(node) + s];
        for (int64_t u = s; u < states_; u++) matrix_.at(unknown(node) + u, unknown(node) + s) = curvature[u * locals_];
        right[0] = -terms_at_[node][s];
        for (int64_t p = 0; p < count; p++) right[1 + p] = -curvature[(states_ + p) * locals_];
      }
    }
    Lanes* __restrict gradient = work_[0];
    for (int64_t index = 0; index < active_.size; index++) {
      const Row& row = active_.data[index];
      row_gradient(row, count, gradient);
      for (int64_t j = 0; j < window_; j++) {
        const Lanes own = gradient[j];
        Lanes *column = matrix_.entries[row.node * states_ + j] - j, *right = right_[row.node * states_ + j];
        for (int64_t k = j; k < window_; k++) column[k] += own * gradient[k];
        right[0] -= own * residuals_.data[index];
        for (int64_t p = 0; p < count; p++) right[1 + p] -= own * gradient[window_ + p];
      }
    }
    downhill_.resize(unknowns_);
    for (int64_t row = 0; row < unknowns_; row++) downhill_.data[row] = right_[row][0];
    const Mask definite = matrix_.factorise();
    matrix_.solve(right_[0], right_.columns, right_.columns);
    return definite;
  }

  Mask factorise_safely(const Mask& exact, int64_t count) {
    const Mask definite = factorise(exact, count);
    return any(exact & ~definite) ? factorise(exact & definite, count) : definite;
  }

  // Minimises over x at fixed φ, from `x_` with `step_` as the first trial.
  Descent find_curves() {
    Descent descent;
    for (int left = MOST_CURVE_STEPS; left >= 0 && any(descent.searching); left--) {
      for (int64_t k = 0; k < x_.cells.size; k++) trial_.cells[k] = descent.along(x_.cells[k], step_.cells[k]);
      call.work += double(unknowns_ * (window_ + parameters_));
      const Lanes before = descent.decrement;
      const Mask good = descent.judge(linearise(trial_));
      if (!any(good)) continue;
      for (int64_t k = 0; k < x_.cells.size; k++) x_.cells[k] = select(good, trial_.cells[k], x_.cells[k]);
      const Mask definite = factorise_safely(good & (before < NEWTON_BELOW) & Mask(newton_), 0);
      Lanes decrement = 0.0;
      for (int64_t k = 0; k < x_.cells.size; k++) {
        step_.cells[k] = select(good, right_[idle_ + k][0], step_.cells[k]);
        decrement += downhill_[idle_ + k] * right_[idle_ + k][0];
      }
      // A decrement that has stopped falling this low is rounding.
      decrement = select((decrement < TRUSTED_BELOW) & (decrement > 0.5 * before), 0.0, decrement);
      descent.propose(good, select(definite, decrement, NAN), 1.0, tolerance_);
    }
    if (any(~descent.is_current)) linearise(x_);
    return descent;
  }

  // A row's derivative by φ with x responding, from its `gradient`.
  void reduced_row(const Row& row, const Lanes* gradient, Lanes* reduced) const {
    for (int64_t p = 0; p < parameters_; p++) {
      Lanes total = gradient[window_ + p];
      for (int64_t j = 0; j < window_; j++) total += gradient[j] * right_[row.node * states_ + j][1 + p];
      reduced[p] = total;
    }
  }

  // The gradient and curvature in φ with x at its best, as a sum of squares, which keeps its digits however narrow
  // the slack.
  void reduce(Lanes* score, Lanes* matrix) const {
    Lanes *gradient = work_[0], *reduced = work_[1], *through = work_[2];
    for (int64_t index = 0; index < active_.size; index++) {
      row_gradient(active_.data[index], parameters_, gradient);
      reduced_row(active_.data[index], gradient, reduced);
      for (int64_t p = 0; p < parameters_; p++) {
        score[p] += residuals_.data[index] * reduced[p];
        for (int64_t q = 0; q <= p; q++) matrix[p * parameters_ + q] += reduced[p] * reduced[q];
      }
    }
    for (int64_t node = 0; node < nodes_; node++) {
      if (!has_terms_[node]) continue;
      const auto response = [&](int64_t s, int64_t p) -> const Lanes& { return right_[unknown(node) + s][1 + p]; };
      const auto curvature = [&](int64_t a, int64_t b) {
        return curvature_at(node)[larger(a, b) * locals_ + smaller(a, b)];
      };
      for (int64_t p = 0; p < parameters_; p++) {
        score[p] += terms_at_[node][states_ + p];
        for (int64_t s = 0; s < states_; s++) score[p] += terms_at_[node][s] * response(s, p);
        for (int64_t a = 0; a <= states_ + p; a++) {
          through[a] = curvature(a, states_ + p);
          for (int64_t s = 0; s < states_; s++) through[a] += curvature(a, s) * response(s, p);
        }
        for (int64_t q = 0; q <= p; q++) {
          Lanes total = through[states_ + q];
          for (int64_t s = 0; s < states_; s++) total += through[s] * response(s, q);
          matrix[p * parameters_ + q] += total;
        }
      }
    }
  }

  // Each row's gradient g adds (H⁻¹ g) · dg to the change in ½ log det H.
  void pull_through_rows(const Lanes* covariance) {
    by_slope_.clear(nodes_, states_ * locals_), by_jump_.clear(block_->starts.size, states_ * locals_);
    Lanes *gradient = work_[0], *reduced = work_[1], *by_phi = work_[2];
    for (const Row& row : active_) {
      row_gradient(row, parameters_, gradient);
      reduced_row(row, gradient, reduced);
      for (int64_t p = 0; p < parameters_; p++) {
        by_phi[p] = 0.0;
        for (int64_t q = 0; q < parameters_; q++) by_phi[p] += covariance[p * parameters_ + q] * reduced[q];
        if (jump_of(row) < 0) continue;
        by_jump_[jump_of(row)][row.state * locals_ + states_ + p] = -on_x(row.node, row.index)[0] * by_phi[p];
      }
      for (int64_t lag = 0; lag < width_ && lag <= row.node; lag++) {
        const Lanes weight = on_f(row.node, row.index)[lag];
        Lanes* target = by_slope_[row.node - lag] + row.state * locals_;
        for (int64_t p = 0; p < parameters_; p++) target[states_ + p] += weight * by_phi[p];
        for (int64_t s = 0; s < states_; s++) {
          const int64_t own = unknown(row.node - lag) + s;
          Lanes total = 0.0;
          for (int64_t j = 0; j < window_; j++) total += inverse_.either(own, row.node * states_ + j) * gradient[j];
          for (int64_t p = 0; p < parameters_; p++) total += right_[own][1 + p] * by_phi[p];
          target[s] += weight * total;
        }
      }
    }
    for (int64_t node = 0; node < nodes_; node++) {
      move_slope(node, x_);
      slope_.weights.copy(by_slope_[node]);
      slope_.machine.accumulate(slope_.pull, pulled_[node], live_[node]);
      if (const int64_t start = block_->start_at[node]; start >= 0) {
        jump_.given.copy(block_->jump_inputs[start]), jump_.weights.copy(by_jump_[start]);
        jump_.machine.accumulate(jump_.pull, pulled_[node], block_->starts[start].lanes);
      }
    }
  }

  // Each observation's program does the same, given the covariance of its node's local variables.
  void pull_through_observations(const Lanes* covariance) {
    Lanes *response = work_[1], *own = work_[2], *pulled = work_[3];
    for (int64_t index = 0; index < block_->slots.size; index++) {
      const Block::Slot& slot = block_->slots[index];
      const Span<Lanes> local = observer_.machine(slot.group).input("covariance", locals_ * locals_);
      gather(slot, right_[idle_], states_ * right_.columns, response);
      const auto at = [&](int64_t a, int64_t b) -> Lanes& { return local[a * locals_ + b]; };
      for (int64_t p = 0; p < parameters_; p++) {
        for (int64_t q = 0; q < parameters_; q++) at(states_ + p, states_ + q) = covariance[p * parameters_ + q];
      }
      for (int64_t s = 0; s < states_; s++) {
        for (int64_t p = 0; p < parameters_; p++) {
          own[p] = 0.0;
          for (int64_t q = 0; q < parameters_; q++)
            own[p] += covariance[p * parameters_ + q] * response[s * right_.columns + 1 + q];
          at(s, states_ + p) = at(states_ + p, s) = own[p];
        }
        for (int64_t u = 0; u < states_; u++) {
          Lanes total;
          EACH_LANE(lane)
            total[lane] = inverse_.either(unknown(slot.node[lane]) + s, unknown(slot.node[lane]) + u)[lane];
          for (int64_t p = 0; p < parameters_; p++) total += own[p] * response[u * right_.columns + 1 + p];
          at(s, u) = total;
        }
      }
      Span<Lanes>{pulled, locals_}.fill(0.0);
      at_slot(index, x_).accumulate(traces_[slot.group], pulled, slot.live);
      for (int64_t k = 0; k < locals_; k++)
        EACH_LANE(lane) pulled_[slot.node[lane]][k][lane] += pulled[k][lane];
    }
  }

  const Bundle arguments_;
  const Columns curves_;
  const int64_t states_, parameters_, locals_, width_;
  const Columns all_weights_;  // (2 × rows × width, nodes): on x, then on f
  const int64_t rows_, window_, idle_;
  const bool newton_;
  const double tolerance_;
  const LocalFunction slope_, jump_;
  const Observer observer_;
  const Expansion local_;  // for its layout
  const Span<Part> terms_, readings_, traces_;
  Table work_;

  const Block* block_ = nullptr;
  int64_t nodes_ = 0, unknowns_ = 0;
  Table weights_;
  Buffer<Mask> live_;
  Buffer<Row> active_;
  Table accepted_, accepted_response_, accepted_phi_, phi_;
  Table x_, trial_, step_;
  Table slopes_, jumps_, observed_;  // from `linearise`, with `residuals_`
  Buffer<Lanes> residuals_, downhill_;
  Buffer<bool> has_terms_;
  Table terms_at_, multipliers_, jump_multipliers_;
  Band matrix_, inverse_;
  Table right_, response_;  // Gauss-Newton's at the end of an expansion, and Newton's
  Table by_slope_, by_jump_, pulled_;
};
