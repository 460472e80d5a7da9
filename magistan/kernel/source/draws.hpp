// The observations' negative log density and its gradient, at many draws of each subject's parameters.
#pragma once

#include "swept.hpp"

// `theta` is (parameters and noise terms, chosen subjects × draws), and `terms` has one more row, for the density
// itself, before those. A job is a column, and `subject` (chosen subjects,) has their places in the grid.
inline void score_draws(const Bundle& arguments) {
  const Grid grid(arguments.bundle("grid"));
  const Observations observations(arguments.bundle("observations"));
  const Span<int64_t> chosen = arguments.indices("subject");
  const int64_t draws = larger(arguments.whole("draws"), 1);
  const Columns all_theta(arguments, "theta", draws * chosen.size);
  const Columns terms = Columns(arguments, "terms", all_theta.count).with_rows(1 + all_theta.rows);
  SweptCurves curves(arguments, grid, observations, all_theta.rows);
  const Span<Lanes> theta = allocate<Lanes>(all_theta.rows), totals = allocate<Lanes>(terms.rows);
  Block block;
  int64_t loaded[LANES] = {-1};
  in_lanes(arguments.indices("jobs"), [&](const int64_t* job) {
    int64_t subject[LANES];
    EACH_LANE(lane) subject[lane] = chosen[job[lane] / draws];
    if (memcmp(subject, loaded, sizeof loaded)) {
      block.load(grid, subject);
      block.arrange_observations(observations);
      curves.load(block, subject);
      memcpy(loaded, subject, sizeof loaded);
    }
    all_theta.read(job, theta.data);
    curves.score(theta.data, totals);
    terms.write(job, totals.data);
  });
}
