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
        predictions_(observer_.parts("prediction", 1)),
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
    const Mask failed = sweep_.run(*block_, theta, [&](int64_t node, const Lanes* x, const Lanes*, const Mask&) {
      for (const Block::Sample& sample : block_->samples_at(node)) {
        Lanes* target = observed_[sample.slot];
        for (int64_t k = 0; k < shown_.size; k++) target[k][sample.lane] = x[shown_.data[k]][sample.lane];
      }
    });
    expansion.all.fill(0.0);
    observer_.set(theta);
    add_up(terms_, expansion.all.data);
    expansion.mirror();
    expansion.cost = select(failed, INFINITY, expansion.cost);
  }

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

  Lanes prediction(int64_t slot) const {
    Lanes value = 0.0;
    observer_.at(*block_, slot, observed_[slot]).compute(predictions_[block_->slots[slot].group], &value);
    return value;
  }

  void store() const {}

 private:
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
  const Span<Part> terms_, predictions_, traces_;
  const Block* block_ = nullptr;
  Table observed_;  // (slots, shown)
};
