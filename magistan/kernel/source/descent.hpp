// What every search for a mode shares: small symmetric systems, and steps that each lane guards for itself.
#pragma once

#include "call.hpp"
#include "functions.hpp"

// Newton's steps replace Gauss-Newton's once a step promises less than this.
constexpr double NEWTON_BELOW = 2;
// A step that promises less than this is taken on trust: rounding would decide a comparison.
constexpr double TRUSTED_BELOW = 1e-7;
// A lane that no step improves counts as solved if a step promises less than this. It sits on a kink.
constexpr double STALLED_BELOW = 1e-3;
constexpr int MOST_SHORTENINGS = 6;

// A symmetric banded matrix, and then its factors L D Lᵀ. A dense one is a band as wide as itself.
struct Band {
  Table entries;  // [column][distance below the diagonal]; once factorised, 1 / D and L
  int64_t size = 0, width = 0;

  void clear(int64_t rows, int64_t diagonals) { entries.clear(size = rows, width = diagonals); }
  INLINE Lanes& at(int64_t row, int64_t column) const { return entries[column][row - column]; }
  int64_t reach(int64_t column) const { return smaller(width, size - column); }

  // Returns the lanes in which the matrix is positive definite. In the others, the factors are of one that is.
  Mask factorise() const {
    Mask definite(true);
    for (int64_t column = 0; column < size; column++) {
      Lanes* own = entries[column];
      definite &= (own[0] > 0.0) & is_finite(own[0]);
      const Lanes inverse = own[0] = 1.0 / abs(own[0]);
      for (int64_t below = 1, end = reach(column); below < end; below++) {
        const Lanes share = own[below] * inverse;
        Lanes* later = entries[column + below] - below;
        for (int64_t k = below; k < end; k++) later[k] -= share * own[k];
        own[below] = share;
      }
    }
    return definite;
  }

  // In place, for the first `count` columns of `right`, whose rows are `stride` apart.
  void solve(Lanes* right, int64_t stride = 1, int64_t count = 1) const {
    for (int64_t row = 0; row < size; row++) {
      const Lanes* own = entries[row];
      for (int64_t k = 0; k < count; k++) {
        const Lanes value = right[row * stride + k];
        for (int64_t below = 1, end = reach(row); below < end; below++) {
          right[(row + below) * stride + k] -= own[below] * value;
        }
      }
    }
    for (int64_t row = size - 1; row >= 0; row--) {
      const Lanes* own = entries[row];
      for (int64_t k = 0; k < count; k++) {
        Lanes value = right[row * stride + k] * own[0];
        for (int64_t below = reach(row) - 1; below > 0; below--)
          value -= own[below] * right[(row + below) * stride + k];
        right[row * stride + k] = value;
      }
    }
  }

  Lanes half_log_determinant() const {
    Lanes total = 0.0;
    for (int64_t column = 0; column < size; column++) total -= 0.5 * log(entries[column][0]);
    return total;
  }

  // The entries of the inverse that lie inside the band, by Takahashi's recursion.
  void invert(Band& inverse) const {
    inverse.clear(size, width);
    for (int64_t column = size - 1; column >= 0; column--) {
      const Lanes* own = entries[column];
      for (int64_t end = reach(column), below = end - 1; below >= 0; below--) {
        Lanes value = below ? 0.0 : own[0];
        for (int64_t k = 1; k < end; k++) value -= own[k] * inverse.either(column + below, column + k);
        inverse.entries[column][below] = value;
      }
    }
  }

  INLINE Lanes& either(int64_t first, int64_t second) const {
    return first > second ? at(first, second) : at(second, first);
  }
};

// Where all lanes work `together` on one problem, each has its part of a sum and needs the whole.
struct Team {
  bool together = false;

  Lanes total(const Lanes& parts) const {
    double sum = 0;
    if (together)
      EACH_LANE(lane) sum += parts[lane];
    return together ? sum : parts;
  }
  Lanes largest(const Lanes& parts) const {
    Lanes found = parts;
    if (together)
      EACH_LANE(lane) found = max(found, parts[lane]);
    return found;
  }
  Mask all(const Mask& parts) const { return together ? Mask(!any(~parts)) : parts; }
};

// A symmetric matrix over some *shared* unknowns, and then so many of each piece's *own*, which touch no other
// piece's. Eliminating the pieces one by one takes time in proportion to their number. In a team, each lane has
// pieces of its own, and its part of the shared block and of a right side's shared entries.
struct Arrow {
  Team team;
  Band shared;
  Buffer<Band> own;
  Table border;  // (pieces × own unknowns, shared); once factorised, each piece's inverse times that
  int64_t each = 0;

  // The identity for the pieces. `shared` is set by itself.
  void start_pieces(int64_t pieces, int64_t unknowns) {
    each = unknowns;
    own.resize(each ? pieces : 0);
    for (Band& block : own) {
      block.clear(each, each);
      for (int64_t k = 0; k < each; k++) block.at(k, k) = 1.0;
    }
    border.clear(own.size * each, shared.size);
  }

  // On or below the diagonal, counting the shared unknowns and then this piece's.
  INLINE Lanes& at(int64_t piece, int64_t row, int64_t column) const {
    const int64_t first = shared.size;
    if (row < first) return shared.at(row, column);
    return column < first ? border[piece * each + row - first][column]
                          : own.data[piece].at(row - first, column - first);
  }

  // Returns the lanes in which the matrix is positive definite.
  Mask factorise() {
    Mask definite(true);
    const int64_t count = shared.size;
    before_.resize(each * count);
    for (int64_t piece = 0; piece < own.size; piece++) {
      Lanes* solved = border[piece * each];
      before_.copy(solved);
      definite &= own[piece].factorise();
      own[piece].solve(solved, count, count);
      for (int64_t k = 0; k < each * count; k += count) {
        for (int64_t row = 0; row < count; row++) {
          for (int64_t column = 0; column <= row; column++)
            shared.at(row, column) -= before_[k + row] * solved[k + column];
        }
      }
    }
    for (Lanes& entry : shared.entries.cells) entry = team.total(entry);
    return team.all(definite) & shared.factorise();
  }

  void solve(Lanes* right) const { solve_among(0, own.size, right, team); }
  // For a right side that holds the shared unknowns and this piece's, and is zero for the others.
  void solve_within(int64_t piece, Lanes* right) const { solve_among(piece, own.size > 0, right, Team{}); }

  Lanes half_log_determinant() const {
    Lanes total = 0.0;
    for (const Band& block : own) total += block.half_log_determinant();
    return team.total(total) + shared.half_log_determinant();
  }

 private:
  Buffer<Lanes> before_;  // one piece's border

  void solve_among(int64_t first, int64_t pieces, Lanes* right, const Team& askers) const {
    Lanes* const rest = right + shared.size;
    for (int64_t row = 0; row < pieces * each; row++) {
      for (int64_t k = 0; k < shared.size; k++) right[k] -= border[first * each + row][k] * rest[row];
    }
    for (int64_t k = 0; k < shared.size; k++) right[k] = askers.total(right[k]);
    shared.solve(right);
    for (int64_t piece = 0; piece < pieces; piece++) own[first + piece].solve(rest + piece * each);
    for (int64_t row = 0; row < pieces * each; row++) {
      for (int64_t k = 0; k < shared.size; k++) rest[row] -= border[first * each + row][k] * right[k];
    }
  }
};

// The state of a search that evaluates one trial point in each lane at a time: `share` of the way along its step.
struct Descent {
  Lanes cost = INFINITY;       // at the last point that was accepted
  Lanes decrement = INFINITY;  // twice the fall that the full step from there promises
  Lanes share = 1.0, shortenings = 0.0;
  Mask searching = Mask(true), solved = Mask(false);
  Mask is_current = Mask(false);  // whether the last trial was at the accepted point

  // The lanes whose trial is accepted. The others shorten their step, or give up.
  Mask judge(const Lanes& trial) {
    const Lanes fall = cost - trial, promise = share * min(decrement, 1e3);
    const Mask trusted = (decrement < TRUSTED_BELOW) & (fall > -TRUSTED_BELOW);
    const Mask good = searching & is_finite(trial) & ((fall > 0.05 * promise) | trusted), bad = searching & ~good;
    is_current = ~bad;
    cost = select(good, trial, cost);
    share = select(bad, 0.3 * share, share);
    shortenings = select(bad, shortenings + 1.0, shortenings);
    const Mask stalled = bad & (shortenings >= MOST_SHORTENINGS);
    solved |= stalled & (decrement < STALLED_BELOW);
    searching &= ~stalled;
    return good;
  }

  // Starts a new step in the `chosen` lanes, or ends their search.
  void propose(const Mask& chosen, const Lanes& promised, const Lanes& first_share, double tolerance) {
    decrement = select(chosen, promised, decrement);
    share = select(chosen, first_share, share);
    shortenings = select(chosen, 0.0, shortenings);
    solved |= chosen & (promised < tolerance);
    searching &= ~chosen | (promised >= tolerance);
  }

  // Where the next trial is, along the step.
  Lanes along(const Lanes& point, const Lanes& step) const { return select(searching, point + share * step, point); }
};

// The negative log density of a subject's observations near some φ, with the curves eliminated. The noise terms count
// as further entries of φ. `hessian` is right where its row or its column has a random effect.
struct Expansion {
  const int64_t size;
  const Span<Lanes> all;
  Lanes &cost, *const score, *const fisher, *const hessian;

  explicit Expansion(int64_t size)
      : size(size),
        all(allocate<Lanes>(1 + size + 2 * size * size)),
        cost(all[0]),
        score(all.data + 1),
        fisher(score + size),
        hessian(fisher + size * size) {}

  // Fills in the upper triangles.
  void mirror() const {
    for (int64_t row = 0; row < size; row++) {
      for (int64_t k = 0; k < row; k++) {
        fisher[k * size + row] = fisher[row * size + k], hessian[k * size + row] = hessian[row * size + k];
      }
    }
  }
};
