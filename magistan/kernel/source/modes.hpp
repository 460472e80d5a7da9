// The inner problem: each subject's most probable random effects z, where φ = mean + factor z, and Laplace's
// approximation there with its exact gradient.
//
// The objective is Q + G, where Q is the negative log joint density and G = ½ log det H for Gauss-Newton's matrix H.
// The mode moves with the population by Newton's matrix.
//
// A subject's records may come in several *pieces*, each with a φ of its own. The factor's last columns are then for
// the piece's *own* effects, those of its occasions, and the others are shared by all of the subject's pieces.
// In the same way a cluster stands for a subject, and its members for the pieces. `piece_order` puts those together.
// A large cluster is dealt out to all the lanes, which then work `together` on its shared effects.
#pragma once

#include "block.hpp"
#include "descent.hpp"

enum Scale { IDENTITY, LOGARITHM, LOGIT };

// The distribution of z: the shared effects, and then each piece's own. Its first `heavy` entries are jointly
// Student-t, and the others are standard normal.
struct Effects {
  int64_t shared, own, heavy;
  double df;
  double part;  // of the shared effects' normal density, that each lane counts
  int64_t pieces = 1;

  int64_t size() const { return shared + pieces * own; }

  Lanes spread(const Lanes* z) const {
    Lanes total = df;
    for (int64_t k = 0; k < heavy; k++) total += square(z[k]);
    return total;
  }

  // The negative log density, less its constant.
  Lanes cost(const Lanes* z) const {
    Lanes total = heavy ? 0.5 * (df + double(heavy)) * log(spread(z) / df) : 0.0;
    for (int64_t k = heavy; k < size(); k++) total += (k < shared ? 0.5 * part : 0.5) * square(z[k]);
    return total;
  }

  // Its gradient, and its curvature: the true one if `exact`, otherwise Fisher's.
  void expand(const Lanes* z, bool exact, Lanes* gradient, Arrow& whole) const {
    Band& curvature = whole.shared;
    curvature.clear(shared, shared);
    whole.start_pieces(pieces, own);
    const Lanes total = spread(z), pull = (df + double(heavy)) / total;
    for (int64_t row = 0; row < size(); row++)
      gradient[row] = (row < heavy ? pull : row < shared ? part : 1.0) * z[row];
    for (int64_t row = 0; row < shared; row++) {
      curvature.at(row, row) = row >= heavy ? part : exact ? pull : (df + double(heavy)) / (df + double(heavy) + 2);
      for (int64_t k = 0; k <= row && row < heavy && exact; k++) {
        curvature.at(row, k) -= 2.0 * pull * z[row] * z[k] / total;
      }
    }
  }
};

// The factor's entries that are not zero. A vector over z is read as that of piece 0 if it holds one piece's alone.
class Factor {
 public:
  Factor(const Span<double>& values, const Effects& effects) {
    const int64_t count = effects.shared + effects.own;
    for (int64_t place = 0; place < values.size; place++) {
      const int64_t k = place % count;
      if (values[place]) entries_.append({place / count, k, k < effects.shared ? 0 : effects.own, values[place]});
    }
  }

  // factor × `by_z`, added to `by_phi`; and its transpose.
  void add_to_phi(const Lanes* by_z, Lanes* by_phi, int64_t piece = 0) const {
    for (const Entry& each : entries_) by_phi[each.p] += each.value * by_z[each.k + piece * each.stride];
  }
  void add_to_z(const Lanes* by_phi, Lanes* by_z, int64_t piece = 0, int64_t phi_stride = 1) const {
    for (const Entry& each : entries_) by_z[each.k + piece * each.stride] += each.value * by_phi[each.p * phi_stride];
  }

 private:
  struct Entry {
    int64_t p, k, stride;
    double value;
  };
  Buffer<Entry> entries_;
};

// The first piece of each lane's subject, or the second, and so on. A lane that has none left repeats its last.
template <class Curves>
struct Piece {
  int64_t number, column[LANES];  // among its subject's pieces, and among the grid's
  Mask live;
  Block block;
  Curves curves;
  const Expansion expansion;
  const Table table;
  Lanes *const phi = table[0], *const theta = table[1], *const by_mean = table[2];
  Lanes* const cross = table[3];  // a matrix in φ, times the factor

  Piece(int64_t number, const Curves& blank, int64_t size, int64_t effects)
      : number(number), curves(blank), expansion(size), table(3 + effects, size) {}

  static void* operator new(size_t, void* place) { return place; }

  void silence_idle_lanes(Lanes* values, int64_t count) const {
    if (!any(~live)) return;
    for (int64_t k = 0; k < count; k++) values[k] = select(live, values[k], 0.0);
  }
};

// The grid's "subjects" are the pieces. Every array has a column for each, but `mean` and `value`, which are subjects'.
template <class Curves>
class ModeFinder {
  using Piece = ::Piece<Curves>;

 public:
  explicit ModeFinder(const Bundle& arguments)
      : arguments_(arguments),
        grid_(arguments.bundle("grid")),
        observations_(arguments.bundle("observations")),
        edges_(arguments.indices("piece_edges")),
        order_(arguments.indices("piece_order")),
        scales_(arguments.indices("scales")),
        size_(scales_.size),
        count_(columns("z").rows),
        team_{arguments.number("together") > 0},
        effects_{count_ - arguments.whole("own"), arguments.whole("own"), arguments.whole("heavy"),
                 arguments.number("df"), team_.together ? 1.0 / LANES : 1.0},
        values_(arguments.reals("factor", size_ * count_)),
        sizes_(arguments.reals("sizes", size_)),
        factor_(values_, effects_),
        newton_(arguments.number("newton")),
        pieces_(allocate<Piece>(most_pieces())),
        by_phi_(2, size_),
        by_z_(7, effects_.shared + pieces_.size * effects_.own),
        square_(2, size_ * size_) {
    if (effects_.own < 0 || effects_.heavy < 0 || effects_.heavy > effects_.shared) fail(BAD_ARGUMENT, "heavy");
    if (team_.together && effects_.heavy) fail(BAD_ARGUMENT, "together");
    gauss_.team = exact_.team = team_;
    // Copies share their programs and registers, which would fill the cache many times over in a large cluster.
    const Curves blank(arguments, grid_, observations_, size_);
    for (int64_t k = 0; k < pieces_.size; k++) new (&pieces_[k]) Piece(k, blank, size_, count_);
  }

  void solve(const int64_t* subject) {
    load(subject);
    Span<Lanes>{step_, effects_.size()}.fill(0.0);
    if (arguments_.find("near")) foresee(arguments_.bundle("near"));
    Descent descent = search();
    if (any(~descent.is_current)) expand(z_);
    const Lanes value = newton_ ? approximate(descent) : descent.cost;
    Columns(arguments_, "value", edges_.size - 1).with_rows(1).write(subject, &value);
    const Columns readings = Columns(arguments_, "readings", observations_.group.size).with_rows(2);
    for (const Piece& piece : pieces_) {
      write("z", piece, within(piece, z_, scratch_), count_);
      for (int64_t slot = 0; slot < piece.block.slots.size; slot++) {
        Lanes found[2] = {0.0, 0.0};
        piece.curves.read(slot, found);
        readings.write(piece.block.slots[slot].observation, found, piece.block.slots[slot].live & piece.live);
      }
      piece.curves.store();
    }
  }

 private:
  Columns columns(const char* name) const { return Columns(arguments_, name, grid_.subjects()); }
  void write(const char* name, const Piece& piece, const Lanes* values, int64_t rows) const {
    columns(name).with_rows(rows).write(piece.column, values, piece.live);
  }

  int64_t pieces_of(int64_t subject) const {
    if (edges_[subject + 1] < edges_[subject] + !team_.together) fail(BAD_ARGUMENT, "piece_edges");
    return edges_[subject + 1] - edges_[subject];
  }
  int64_t most_pieces() const {
    int64_t most = 1;
    for (int64_t subject : arguments_.indices("jobs")) most = larger(most, pieces_of(subject));
    return most;
  }

  void load(const int64_t* subject) {
    pieces_.size = 1;
    EACH_LANE(lane) pieces_.size = larger(pieces_.size, pieces_of(subject[lane]));
    effects_.pieces = pieces_.size;
    const Columns mean(arguments_, "mean", arguments_.number("shared_mean") ? 1 : edges_.size - 1);
    const int64_t first[LANES] = {};
    mean.with_rows(size_).read(mean.count == 1 ? first : subject, mean_);
    for (Piece& piece : pieces_) {
      EACH_LANE(lane) {
        piece.live.set(lane, piece.number < pieces_of(subject[lane]));
        piece.column[lane] = order_[edges_[subject[lane]] + smaller(piece.number, pieces_of(subject[lane]) - 1)];
      }
      piece.block.load(grid_, piece.column);
      piece.block.arrange_observations(observations_);
      piece.curves.load(piece.block, piece.column);
      columns("z").read(piece.column, scratch_);
      piece.silence_idle_lanes(scratch_ + effects_.shared, effects_.own);
      for (int64_t k = 0; k < count_; k++) z_[place_of(piece, k)] = scratch_[k];
    }
  }

  // Where the effect of the factor's column `k` is in z.
  int64_t place_of(const Piece& piece, int64_t k) const {
    return k < effects_.shared ? k : k + piece.number * effects_.own;
  }
  // A vector over z, as the factor's columns have it for one piece.
  Lanes* within(const Piece& piece, const Lanes* whole, Lanes* target) const {
    for (int64_t k = 0; k < count_; k++) target[k] = whole[place_of(piece, k)];
    return target;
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

  void place(const Piece& piece, const Lanes* z) const {
    Span<Lanes>{piece.phi, size_}.copy(mean_);
    factor_.add_to_phi(z, piece.phi, piece.number);
  }

  // Q at z, and its expansion in each piece's φ.
  Lanes expand(const Lanes* z) {
    Lanes cost = effects_.cost(z), all = 0.0;
    for (Piece& piece : pieces_) {
      place(piece, z);
      for (int64_t p = 0; p < size_; p++) {
        const Lanes& phi = piece.phi[p];
        piece.theta[p] = scales_[p] == LOGARITHM ? exp(phi) : scales_[p] == LOGIT ? 1.0 / (1.0 + exp(-phi)) : phi;
      }
      piece.curves.expand(piece.phi, piece.theta, piece.expansion);
      piece.silence_idle_lanes(piece.expansion.all.data, piece.expansion.all.size);
      for (const Lanes& each : piece.expansion.all) all += each;
      cost += piece.expansion.cost;
    }
    return team_.total(select(is_finite(all), cost, INFINITY));
  }

  struct Proposal {
    Mask definite;
    Lanes decrement;
  };

  // The step from z to the minimum of the quadratic model, with Newton's matrix if `exact` and otherwise
  // Gauss-Newton's. Leaves the factors of the curvature in z, and that matrix × factor (φ, z) in each piece's `cross`.
  Proposal find_step(bool exact, Lanes* step) {
    Arrow& curvature = exact ? exact_ : gauss_;
    effects_.expand(z_, exact, gradient_, curvature);
    for (const Piece& piece : pieces_) {
      const Lanes* matrix = exact ? piece.expansion.hessian : piece.expansion.fisher;
      factor_.add_to_z(piece.expansion.score, gradient_, piece.number);
      zeroed(piece.cross, size_ * count_);
      for (int64_t p = 0; p < size_; p++) factor_.add_to_z(matrix + p * size_, piece.cross + p * count_);
      for (int64_t column = 0; column < count_; column++) {
        factor_.add_to_z(piece.cross + column, zeroed(step, count_), 0, count_);
        for (int64_t row = column; row < count_; row++) curvature.at(piece.number, row, column) += step[row];
      }
    }
    const Mask definite = curvature.factorise();
    for (int64_t k = 0; k < effects_.size(); k++) step[k] = -gradient_[k];
    curvature.solve(step);
    return {definite, -team_.total(dot(gradient_, step, effects_.size()))};
  }

  // The first step, from each subject's quadratic model at its mode under another population.
  void foresee(const Bundle& near) {
    for (const Piece& piece : pieces_) {
      const auto read = [&](const char* name, Lanes* target, int64_t rows) {
        Columns(near, name, grid_.subjects()).with_rows(rows).read(piece.column, target);
      };
      const Expansion& model = piece.expansion;
      read("phi", change_, size_), read("score", model.score, size_), read("hessian", model.hessian, size_ * size_);
      place(piece, z_);
      for (int64_t p = 0; p < size_; p++) change_[p] = piece.phi[p] - change_[p];
      for (int64_t p = 0; p < size_; p++) model.score[p] += dot(model.hessian + p * size_, change_, size_);
      piece.silence_idle_lanes(model.all.data, model.all.size);
    }
    const Proposal found = find_step(true, step_);
    for (int64_t k = 0; k < effects_.size(); k++) {
      step_[k] = select(found.definite & is_finite(found.decrement), step_[k], 0.0);
    }
  }

  // A step's largest change in φ, in `sizes`.
  Lanes length(const Lanes* step) const {
    Lanes longest = 1e-300;
    for (const Piece& piece : pieces_) {
      factor_.add_to_phi(step, zeroed(change_, size_), piece.number);
      for (int64_t p = 0; p < size_; p++) longest = max(longest, abs(change_[p]) / sizes_[p]);
    }
    return team_.largest(longest);
  }

  Descent search() {
    const int64_t count = effects_.size();
    const double tolerance = arguments_.number("tolerance");
    Descent descent;
    Lanes reach = 1.0, taken = 0.0;  // the longest step that may be tried, and the length of the last
    for (int left = arguments_.whole("iterations"); left >= 0 && any(descent.searching); left--) {
      for (int64_t k = 0; k < count; k++) trial_[k] = descent.along(z_[k], step_[k]);
      const Mask shortened = (descent.shortenings > 0.0) & is_finite(descent.cost);
      taken = descent.share * length(step_);
      const Mask good = descent.judge(expand(trial_));
      for (Piece& piece : pieces_) piece.curves.accept(good);
      descent.searching &= good | (taken > 1e-300);
      if (!any(good)) continue;
      for (int64_t k = 0; k < count; k++) z_[k] = select(good, trial_[k], z_[k]);
      // A subject whose step had to be shortened starts its next one from about that length.
      reach = select(good, select(shortened, max(1.5 * taken, 1e-3), min(2.0 * reach, 1.0)), reach);
      Lanes decrement = find_step(false, gauss_step_).decrement;
      if (newton_) {
        const Proposal newton = find_step(true, newton_step_);
        const Mask near = newton.definite & (decrement < NEWTON_BELOW) & (newton.decrement < 4 * NEWTON_BELOW);
        for (int64_t k = 0; k < count; k++) gauss_step_[k] = select(near, newton_step_[k], gauss_step_[k]);
        decrement = select(near, newton.decrement, decrement);
      }
      for (int64_t k = 0; k < count; k++) step_[k] = select(good, gauss_step_[k], step_[k]);
      descent.propose(good, decrement, min(reach / length(step_), 1.0), tolerance);
    }
    return descent;
  }

  // Writes a piece's matrices, and returns its curves' share of G. Its `by_mean` becomes G's derivative by φ, and its
  // `cross` information × factor × H⁻¹, which is G's derivative by the factor at fixed φ.
  Lanes spread(Piece& piece) {
    const Expansion& expansion = piece.expansion;
    write("phi", piece, piece.phi, size_), write("score", piece, expansion.score, size_);
    write("hessian", piece, expansion.hessian, size_ * size_);
    write("information", piece, expansion.fisher, size_ * size_);
    Lanes *const about_mean = square_[0], *const covariance = zeroed(square_[1], size_ * size_);
    for (int64_t p = 0; p < size_; p++) {
      Span<Lanes>{scratch_, count_}.copy(piece.cross + p * count_);
      gauss_.solve_within(piece.number, piece.cross + p * count_);
      for (int64_t q = 0; q <= p; q++) {
        about_mean[p * size_ + q] = expansion.fisher[p * size_ + q] - dot(scratch_, piece.cross + q * count_, count_);
        about_mean[q * size_ + p] = about_mean[p * size_ + q];
      }
      for (int64_t k = 0; k < count_; k++) scratch_[k] = values_[p * count_ + k];
      gauss_.solve_within(piece.number, scratch_);
      factor_.add_to_phi(scratch_, covariance + p * size_);
    }
    write("about_mean", piece, about_mean, size_ * size_), write("covariance", piece, covariance, size_ * size_);
    const Lanes share = piece.curves.determinant(covariance, zeroed(piece.by_mean, size_));
    piece.silence_idle_lanes(piece.by_mean, size_);
    return share;
  }

  // Laplace's approximation and its gradient, corrected to first order for the step that the search left untaken.
  Lanes approximate(const Descent& descent) {
    const int64_t count = effects_.size();
    // Where Newton's matrix is not positive definite, Gauss-Newton's stands in for it.
    Proposal last = find_step(true, step_);
    if (any(~last.definite)) {
      for (const Piece& piece : pieces_) {
        Lanes *const hessian = piece.expansion.hessian, *const fisher = piece.expansion.fisher;
        for (int64_t k = 0; k < size_ * size_; k++) hessian[k] = select(last.definite, hessian[k], fisher[k]);
      }
      last = find_step(true, step_);
    }
    const Mask definite = find_step(false, gauss_step_).definite;
    Lanes* const adjoint = zeroed(newton_step_, count);
    Lanes value = descent.cost + gauss_.half_log_determinant();
    for (Piece& piece : pieces_) {
      value += spread(piece);
      factor_.add_to_z(piece.by_mean, adjoint, piece.number);
    }
    // A subject that stalled on a kink has no step to take.
    const Mask smooth = descent.decrement < arguments_.number("tolerance");
    for (int64_t k = 0; k < count; k++) gauss_step_[k] = select(smooth, step_[k], 0.0);
    const Lanes correction = team_.total(dot(adjoint, gauss_step_, count));
    value += correction - select(smooth, 0.5 * last.decrement, 0.0);
    exact_.solve(adjoint);
    for (int64_t k = 0; k < count; k++) adjoint[k] -= step_[k];
    for (const Piece& piece : pieces_) {
      const Lanes *const score = piece.expansion.score, *const hessian = piece.expansion.hessian;
      factor_.add_to_phi(adjoint, zeroed(change_, size_), piece.number);
      for (int64_t p = 0; p < size_; p++) {
        piece.by_mean[p] += score[p] - dot(hessian + p * size_, change_, size_);
        for (int64_t k = 0; k < count_; k++) {
          const int64_t at = place_of(piece, k);
          piece.cross[p * count_ + k] += piece.by_mean[p] * z_[at] - score[p] * adjoint[at];
        }
      }
      write("by_mean", piece, piece.by_mean, size_), write("by_factor", piece, piece.cross, size_ * count_);
    }
    // G is linear over that step only if it changes little. Otherwise the curve is unstable, and has no approximation.
    value = select(descent.solved & definite & (abs(correction) < 1.0), value, INFINITY);
    for (int64_t k = 0; k < count; k++) z_[k] = select(is_finite(value), z_[k] + gauss_step_[k], z_[k]);
    return value;
  }

  const Bundle arguments_;
  const Grid grid_;
  const Observations observations_;
  const Span<int64_t> edges_, order_, scales_;
  const int64_t size_, count_;  // the factor's rows and columns
  const Team team_;
  Effects effects_;
  const Span<double> values_, sizes_;
  const Factor factor_;
  const bool newton_;
  Span<Piece> pieces_;
  const Table by_phi_, by_z_, square_;
  Lanes *const mean_ = by_phi_[0], *const change_ = by_phi_[1];
  Lanes *const z_ = by_z_[0], *const trial_ = by_z_[1], *const step_ = by_z_[2], *const gradient_ = by_z_[3];
  Lanes *const gauss_step_ = by_z_[4], *const newton_step_ = by_z_[5], *const scratch_ = by_z_[6];
  Arrow gauss_, exact_;
};

template <class Curves>
void find_modes(const Bundle& arguments) {
  ModeFinder<Curves> finder(arguments);
  in_lanes(arguments.indices("jobs"), [&](const int64_t* subject) { finder.solve(subject); });
}
