"""From any sampler's draws to a `Result`: estimates, ArviZ's diagnostics, and warnings with remedies."""

from collections.abc import Iterator, Sequence

import numpy as np

from magistan.arrays import Floats
from magistan.data.study import Study
from magistan.data.text.phrases import listed, named
from magistan.results.diagnostics.arviz_versions import effective_size, energy_fraction, r_hat
from magistan.results.estimates.quantities import natural_draws, quantities, sampled_estimates
from magistan.results.estimates.uncertainty import Samples
from magistan.results.result import Result
from magistan.stan.priors import Priors

# The limits of Vehtari and others (2021), and Stan's for E-BFMI.
LARGEST_R_HAT = 1.01
FEWEST_EFFECTIVE = 100  # for each chain
SMALLEST_ENERGY_FRACTION = 0.3
# Among hundreds of subjects' parameters a few pass 1.01 by chance. One whose chains are in different modes passes this.
LARGEST_SUBJECT_R_HAT = 1.05
# A fixed effect whose posterior SD is over this share of its default prior's owes its interval to that prior.
PRIOR_SHARE = 0.4


def conclude_sampling(
    study: Study, priors: Priors, samples: Samples, engine: str, warnings: Sequence[str] = (), notes: Sequence[str] = ()
) -> Result:
    """The result has converged if no diagnostic is bad. `warnings` and `notes` are the estimator's own.

    The statistics `diverging` and `energy` are judged if the sampler has them.
    """
    layout = priors.layout
    labels = np.array([quantity.label for quantity in quantities(layout)])
    draws = np.moveaxis(natural_draws(layout, samples.omega_draws), 0, -1)
    mixing, bulk, tail = np.empty((3, 0))
    if layout.size:
        mixing, bulk, tail = r_hat(draws), effective_size(draws), effective_size(draws, "tail")
    diagnostics = {
        "max_r_hat": mixing.max(initial=-np.inf),
        "min_ess": bulk.min(initial=np.inf),
        "min_tail_ess": tail.min(initial=np.inf),
        "divergences": int(np.sum(samples.statistics.get("diverging", 0))),
    }
    if "energy" in samples.statistics:
        diagnostics["min_e_bfmi"] = energy_fraction(samples.statistics["energy"]).min()
    faults = [
        *_mixing_faults(labels, mixing, np.minimum(bulk, tail), len(draws)),
        *_subject_faults(study, samples),
        *_trajectory_faults(diagnostics, draws.shape[0] * draws.shape[1]),
    ]
    return Result(
        study=study,
        layout=layout,
        uncertainty=samples,
        estimates=sampled_estimates(layout, samples),
        engine=engine,
        converged=not faults,
        log_likelihood=np.nan,
        warnings=(*faults, *_led_by_priors(priors, samples), *warnings),
        diagnostics={
            name: value if isinstance(value, int) else float(value)
            for name, value in diagnostics.items()
            if np.isfinite(value)
        },
        notes=(*priors.notes, *notes),
    )


def _mixing_faults(labels: np.ndarray, mixing: Floats, sizes: Floats, chains: int) -> Iterator[str]:
    if (bad := ~(mixing < LARGEST_R_HAT)).any():
        worst = f"up to {mixing.max():.3f}" if np.isfinite(mixing).all() else "undefined"
        yield (
            f"The chains have not mixed for {listed(labels[bad])}: R-hat is {worst}, and should be under "
            f"{LARGEST_R_HAT}. Raise --warmup and --draws. If that does not help, the posterior may have "
            "several modes: give those parameters priors, or simplify the model."
        )
    if (bad := ~(sizes >= FEWEST_EFFECTIVE * chains)).any():
        yield (
            f"There are too few effective draws of {listed(labels[bad])}: {np.nan_to_num(sizes).min():.0f}, "
            f"where {FEWEST_EFFECTIVE * chains} are needed to trust a median and an interval. Raise --draws."
        )


def _subject_faults(study: Study, samples: Samples) -> Iterator[str]:
    phi = samples.phi_draws
    own = phi[:, :, (np.ptp(phi, axis=3) > 0).any(axis=(0, 1))]
    if not own.size:
        return
    mixing = r_hat(own.reshape(*own.shape[:2], -1)).reshape(own.shape[2:]).max(axis=0)
    if len(bad := np.flatnonzero(mixing > LARGEST_SUBJECT_R_HAT)):
        yield (
            "The chains have not mixed for the parameters of "
            f"{named('subject', (study.subjects[i] for i in bad))}: R-hat is up to {mixing[bad].max():.3f}. "
            "Raise --draws, and look at whether two different curves fit the same data."
        )


def _trajectory_faults(diagnostics: dict[str, float], draws: int) -> Iterator[str]:
    if diagnostics["divergences"]:
        yield (
            f"{diagnostics['divergences']:,} of {draws:,} draws ended in a divergence, so the sampler may "
            "have missed part of the posterior. Give priors to the parameters that the data determine "
            "poorly, remove a random effect whose SD is near zero, or raise --warmup."
        )
    if diagnostics.get("min_e_bfmi", 1.0) < SMALLEST_ENERGY_FRACTION:
        yield (
            f"E-BFMI is {diagnostics['min_e_bfmi']:.2f}, and should be over {SMALLEST_ENERGY_FRACTION}: the "
            "sampler explores the posterior's tails poorly. Raise --warmup, or give the SDs and the noise "
            "priors."
        )


def _led_by_priors(priors: Priors, samples: Samples) -> Iterator[str]:
    layout = priors.layout
    values, known = layout.values(samples.omega_draws), quantities(layout)
    vague = [
        known[each.place].label
        for each in priors.defaults
        if each.place < len(layout.fixed) and values[..., each.place].std() > PRIOR_SHARE * each.scale
    ]
    if vague:
        yield (
            f"The data say little about {listed(vague)}, so the default prior sets the estimate and its "
            "interval. Give a prior of your own, hold the parameter with value, or simplify the model."
        )
