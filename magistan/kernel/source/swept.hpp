// Curves with no slack, as the search for a subject's mode sees them.
#pragma once

#include "descent.hpp"
#include "sweep.hpp"

class SweptCurves {
 public:
  SweptCurves(const Bundle& arguments, const Grid& grid, const Observations& observations, int64_t parameters)
      : parameters_(parameters),
        sweep_(arguments.bundle("programs"), grid.segments),
        shown_(arguments.bundle("programs").indices("shown")),
        observer_(observations, shown_.size, parameters),
        terms_(observer_.parts("terms", Expansion(parameters).all.size)),
        scores_(observer_.parts("score", 1 + parameters)),
        readings_(observer_.parts("readings", 2)),
        traces_(observer_.parts("trace", parameters)) {
    if (sweep_.parameters() > parameters) fail(BAD_ARGUMENT, "programs");
    for (int64_t entry : shown_) {
      if (entry < 0 || entry >= sweep_.entries) fail(BAD_ARGUMENT, "shown");
    }
  }

  void load(const Block& block, const int64_t*) {
    block_ = &block;
    observed_.clear(block.slots.size, shown_.size);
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
    for (int64_t group = 0; group < traces_.size; group++) {
      observer_.machine(group).input("covariance", parameters_ * parameters_).copy(covariance);
    }
    add_up(traces_, gradient);
    return 0.0;
  }

  void read(int64_t slot, Lanes* readings) const {
    observer_.at(*block_, slot, observed_[slot]).compute(readings_[block_->slots[slot].group], readings);
  }

  void store() const {}

 private:
  void total(const Lanes* theta, const Span<Part>& parts, const Span<Lanes>& totals) {
    const Mask failed = sweep_.run(*block_, theta, [&](int64_t node, const Lanes* x, const Lanes*, const Mask&) {
      for (const Block::Sample& sample : block_->samples_at(node)) {
        Lanes* target = observed_[sample.slot];
        for (int64_t k = 0; k < shown_.size; k++) target[k][sample.lane] = x[shown_.data[k]][sample.lane];
      }
    });
    totals.fill(0.0);
    observer_.set(theta);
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
  const Span<int64_t> shown_;  // the entries that the observations read
  const Observer observer_;
  const Span<Part> terms_, scores_, readings_, traces_;
  const Block* block_ = nullptr;
  Table observed_;  // (slots, shown)
};
