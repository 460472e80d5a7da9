// Curves with no slack, as the search for a subject's mode sees them.
#pragma once

#include "descent.hpp"
#include "sweep.hpp"

class SweptCurves {
 public:
  SweptCurves(const Bundle& arguments, const Grid& grid, const Observations& observations, int64_t parameters)
      : parameters_(parameters),
        sweep_(arguments.bundle("programs"), grid.segments),
        shown_(allocate<Span<int64_t>>(observations.groups())),
        observer_(observations, -1, parameters),
        terms_(observer_.parts("terms", Expansion(parameters).all.size)),
        scores_(observer_.parts("score", 1 + parameters)),
        readings_(observer_.parts("readings", 2)),
        traces_(observer_.parts("trace", parameters)) {
    if (sweep_.parameters() > parameters) fail(BAD_ARGUMENT, "programs");
    for (int64_t group = 0; group < shown_.size; group++) {
      const Bundle program = observations.programs.item(group);
      const int64_t size = observer_.machine(group).input("x").size;
      shown_[group] = program.indices("shown", size / (1 + program.whole("parents")));
      most_shown_ = larger(most_shown_, size);
      for (int64_t entry : shown_[group]) {
        if (entry < 0 || entry >= sweep_.entries) fail(BAD_ARGUMENT, "shown");
      }
    }
  }

  void load(const Block& block, const int64_t*) {
    block_ = &block;
    observed_.clear(block.slots.size, most_shown_);
  }

  void expand(const Lanes*, const Lanes* theta, const Expansion& expansion) {
    total(theta, terms_, expansion.all);
    expansion.mirror();
  }

  // The start of that expansion alone: the cost, and then its gradient.
  void score(const Lanes* theta, const Span<Lanes>& totals) { total(theta, scores_, totals); }

  void accept(const Mask&) {}

  // The curves' own share of ½ log det H, which the rows' Jacobian cancels. Adds the gradient of the whole to
  // `gradient`, given the `covariance` of φ.
  Lanes determinant(const Lanes* covariance, Lanes* gradient) const {
    observer_.set(theta_);
    for (int64_t group = 0; group < traces_.size; group++) {
      observer_.machine(group).input("covariance", parameters_ * parameters_).copy(covariance);
    }
    add_up(traces_, gradient);
    return 0.0;
  }

  void read(int64_t slot, Lanes* readings) const {
    if (!slot) observer_.set(theta_);
    observer_.at(*block_, slot, observed_[slot]).compute(readings_[block_->slots[slot].group], readings);
  }

  void store() const {}

 private:
  void total(const Lanes* theta, const Span<Part>& parts, const Span<Lanes>& totals) {
    const Mask failed = sweep_.run(*block_, theta, [&](int64_t node, const Lanes* const* x, auto&&...) {
      for (const Block::Sample& sample : block_->samples_at(node)) {
        const Span<int64_t>& shown = shown_.data[block_->slots.data[sample.slot].group];
        if ((sample.part + 1) * shown.size > most_shown_) continue;  // a parent that this group does not read
        Lanes* target = observed_[sample.slot] + sample.part * shown.size;
        for (int64_t entry : shown) (*target++)[sample.lane] = (*x[entry])[sample.lane];
      }
    });
    totals.fill(0.0);
    observer_.set(theta_ = theta);
    add_up(parts, totals.data);
    totals[0] = select(failed, INFINITY, totals[0]);
  }

  void add_up(const Span<Part>& parts, Lanes* totals) const {
    for (int64_t index = 0; index < block_->slots.size; index++) {
      const Block::Slot& slot = block_->slots[index];
      observer_.at(*block_, index, observed_[index]).accumulate(parts[slot.group], totals, slot.live);
    }
  }

  const int64_t parameters_;
  Sweep sweep_;
  const Span<Span<int64_t>> shown_;  // the entries that each group's observations read
  int64_t most_shown_ = 0;
  const Observer observer_;
  const Span<Part> terms_, scores_, readings_, traces_;
  const Block* block_ = nullptr;
  const Lanes* theta_ = nullptr;  // of the last sweep. A copy may have used the observer since
  Table observed_;                // (slots, shown)
};
