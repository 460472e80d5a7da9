"""The tolerances that decide how exact a fit is, each in units that mean the same for any model and data.

Limits on work and memory, and what defines a comparator's method, stand beside the code that they bound.
"""

# In standard errors of the estimates.
OPTIMUM_TOLERANCE = 0.01  # the length of Newton's step at which an optimum is reached: it moves no printed interval
GOOD_ENOUGH = 0.05  # the same, where rounding or a kink allows no further step
START_TOLERANCE = 0.3  # the same for a starting value, which leaves its log-likelihood right to about 0.05
MONTE_CARLO_TOLERANCE = 0.03  # of importance sampling, for each estimate; and in log-likelihood, for that
STAN_TOLERANCE = 0.03  # between Stan's optimum and the point at which its program is exact
GRID_TOLERANCE = 0.05  # that an estimate may move when the grid is refined, for refinement to end
UNSETTLED_ABOVE = 0.25  # a fit whose last refinement moved it so far has not converged
DIFFERENCE_STEP = 0.005  # for the Hessian: far above the gradient's rounding, and short enough to be linear

# In noise SDs of the predictions.
STEP_EFFECT = 0.003  # of one step's error on a first grid, for one subject; a hundred steps then add up to 0.3 at worst
ROUGH_STEP_EFFECT = 0.1  # the same for starting values, which only need curves of the right shape
ODE_TOLERANCE = 0.2  # from the solver's curve; an error this large adds 4% to the residual variance
RUN_IN_TOLERANCE = 0.01  # that the doses before a comparator's run-in to steady state may add
SAME_CURVES = 0.5  # two fits whose root mean square distance is less cannot be told apart by their curves

# In log-likelihood. For a subject's mode, twice the gain that a step promises.
MODE_TOLERANCE = 1e-9  # leaves the marginal likelihood's gradient good to about five digits
ROUGH_MODE_TOLERANCE = 0.03  # serves to judge a grid or a starting value
TIE = 0.1  # twice the error that `START_TOLERANCE` leaves
WORTHWHILE = 2.0  # the gain for which a subject moves to another mode: more than a rough grid's own error
CONTENDING = 3.0  # an optimum this far behind, at odds of 20 to 1, is still followed up and still named
DECISIVE = 10.0  # a lead that more subjects or a finer grid are not expected to overturn

# In `ParameterMap.sizes`, which are 1 on a log or logit scale and otherwise a parameter's rough size.
SAME_OPTIMUM = 0.5  # starting values within a factor of 1.6 lead to one optimum
WIDEST_ERROR = 2.0  # a larger standard error gives an interval that spans a factor of 2,500: the data say nothing
WIDEST_IDENTITY_ERROR = 10.0  # the same on the identity scale, where the rough size may itself be far off
FLAT_BELOW = 0.02  # a smaller curvature is taken for none, since differences err by a tenth of it

# Relative.
FIRST_NOISE = 0.2  # the share of the observations that residual error is taken for, until they say otherwise
SOLVER_TOLERANCE = 1e-6  # of one step of the solver: far below any interval's Monte Carlo error
FINE_SOLVER_TOLERANCE = 1e-8  # the same, where its curves are differenced
SAME_TIME = 1e-11  # times that differ by less differ by rounding
