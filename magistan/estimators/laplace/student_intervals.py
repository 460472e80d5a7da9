"""Student's intervals for the fixed effects, whose variance is itself estimated from the subjects."""

import numpy as np
from scipy.special import ndtri, stdtrit

from magistan.arrays import Floats
from magistan.magi.marginal import Evaluation, Marginal
from magistan.magi.optimise import definite
from magistan.results.estimates.quantities import TAILS


def interval_widening(marginal: Marginal, at: Evaluation) -> Floats:
    """Each interval's width (ω,) over the normal one's, by Satterthwaite's degrees of freedom.

    It is exact where each subject's parameters are known precisely, and 1 where a fixed effect's variance owes
    nothing to Σ.
    """
    layout, subjects = marginal.layout, marginal.problem.subjects // marginal.problem.copies
    widening, fixed = np.ones(layout.size), layout.slices[0]
    own = layout.spreads[layout.spreads < layout.between_subjects]
    if subjects < 2 or not len(own):
        return widening
    information = np.where(at.chances > 0, at.about_mean[layout.fixed], 0.0) * at.chances
    variance = np.linalg.inv(definite(information[:, layout.fixed].sum(axis=2), layout.steps[fixed]))
    pull = np.einsum("fg,gpn,pa->fan", variance, information, at.population.factor[:, own])
    shared = np.isin(own, layout.shared)
    levels = [pull[:, ~shared].reshape(len(pull), (~shared).sum(), subjects, marginal.problem.copies).sum(axis=3)]
    levels += [marginal.problem.units.total(pull[:, shared])] * bool(shared.any())
    doubt, bias = np.zeros((2, len(pull)))
    for each in levels:
        # The estimate of Σ is the scatter of the subjects or clusters over `divisor`, with so many degrees of freedom.
        divisor, freedom = float(each.shape[2]), max(each.shape[2] - 1.0, 1.0)
        if prior := layout.system.spec.random.prior:
            size = max(map(len, layout.blocks))
            divisor, freedom = divisor + prior.arguments[0] + size + 1, divisor + prior.arguments[0] - size
        elif each is levels[0] and (dfs := [own.df for own in layout.system.spec.priors if own.df]):
            divisor, freedom = divisor + min(dfs), freedom + min(dfs)
        share = np.clip(np.square(each).sum(axis=(1, 2)) / np.diag(variance), 1e-6, 1)  # of the variance, due to Σ
        doubt, bias = doubt + share**2 / freedom, bias + share * (divisor / freedom - 1)
    widening[fixed] = stdtrit(1 / doubt, TAILS[1]) / ndtri(TAILS[1]) * np.sqrt(1 + bias)
    return widening
