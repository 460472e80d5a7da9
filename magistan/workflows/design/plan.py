"""`design`: what a study would tell of the population."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from magistan.arrays import Floats
from magistan.core.dose_limits import check_dosing
from magistan.core.numerics import numerics
from magistan.data.text.phrases import listed, named
from magistan.errors import InputError
from magistan.model import Model
from magistan.options import Report, check_choice, check_whole
from magistan.results.estimates.quantities import spread_of
from magistan.results.prediction.arms import as_subjects
from magistan.results.prediction.covariate_ranges import unusual_covariates
from magistan.results.prediction.individuals import flagged
from magistan.results.prediction.limits import limits
from magistan.results.prediction.simulation import _typed
from magistan.results.prediction.values import PopulationValues
from magistan.results.report.figure_files import check_destination, save
from magistan.results.saving.csv_text import csv_text
from magistan.results.saving.folder import as_folder, replace_file
from magistan.results.source import Source
from magistan.spec.model import CLUSTER
from magistan.spec.noise import CUSTOM, NORMAL
from magistan.workflows.design.exact import exact_information
from magistan.workflows.design.linear import Linearised, arm_moments, unseen_variability
from magistan.workflows.design.optimise import Optimised, optimise
from magistan.workflows.design.power import Effect
from magistan.workflows.design.precision import gain, scaled, scales, standard_errors
from magistan.workflows.design.samples import Design
from magistan.workflows.pool.choice import pool_for
from magistan.workflows.replicates.study import replicate
from magistan.workflows.replicates.truth import estimable_values, with_sizes, with_values

LINEAR, EXACT = INFORMATIONS = ("linear", "exact")
# Of the population's values, to see how a design holds up. A design of very many samples gets fewer.
MOST_DRAWS, FEWEST_DRAWS, MOST_PREDICTIONS = 200, 40, 100_000
VANISHED = 1e-100  # an SD of zero comes back from its log scale as less than this
RANGE = (0.05, 0.5, 0.95)
FEWEST_CONVERGED = 0.9  # of the simulated studies, below which the rest may be only the easy ones


@dataclass(frozen=True)
class Request:
    """The keywords of `Source.design`."""

    optimise: bool
    information: str | None
    power: str | None
    check: int | None
    out: str | os.PathLike[str] | None
    plot: str | os.PathLike[str] | None
    seed: int
    jobs: int | None
    scheduler: str | None
    report: Report

    def __post_init__(self) -> None:
        check_whole("seed", self.seed, 0)
        pool_for(self.jobs, self.scheduler, self.report)
        if self.information is not None:
            check_choice("information", self.information, INFORMATIONS)
        if self.check is not None:
            check_whole("check", self.check, 2)
        if self.plot is not None:
            check_destination(self.plot)
        if self.out is not None and not self.optimise:
            raise InputError("out writes the optimised design, so it needs optimise. Give both.")
        if self.out is not None and not as_folder(self.out).parent.is_dir():
            raise InputError(f"The design cannot be written to {self.out}: its folder does not exist. Create it first.")


def _choose_information(values: PopulationValues, design: Design, request: Request) -> tuple[str, list[str]]:
    """Return the information that is asked for or that suits the model, with any warnings, or refuse the model."""
    system, spec = values.layout.system, values.layout.system.spec
    if not values.layout.size:
        raise InputError(f"{spec.origin} estimates nothing, so a study has nothing to tell. Free some parameters.")
    if system.posterior == "paper":
        raise InputError("design needs a fit with the normalised posterior, and this has the paper's. Fit with that.")
    for name in (each.name for each in spec.endpoints if each.distribution == CUSTOM):
        raise InputError(
            f"{spec.origin}: design cannot serve {name}, since a log_likelihood does not say which values are "
            "possible. Give it a distribution, or an sd that is an expression."
        )
    if any(each.level == CLUSTER for each in spec.parameters):
        raise InputError(
            f"{spec.origin}: design takes subjects as independent, and with cluster = true they are not. Use "
            "magistan.replicate, which simulates and fits whole studies."
        )
    # These tie an observation to others, so that no sample has information of its own to be moved by.
    tied = [f"the correlated residuals of {each.name}" for each in spec.endpoints if each.serial or each.correlated]
    tied += ["previous()"] * any(each.earlier for each in spec.covariates)
    if tied and request.optimise:
        raise InputError(f"optimise cannot serve {listed(tied)}. Compare some designs of your own without it.")
    beyond = tied + [
        f"the distribution of {each.name}" for each in spec.endpoints if each.distribution != NORMAL or each.df
    ]
    beyond += (
        ["Student-t random effects"] * bool(spec.random.df)
        + ["a mixture"] * bool(spec.shares)
        + unseen_variability(system)
    )
    if beyond and request.information == LINEAR:
        raise InputError(f"The linear information cannot serve {listed(beyond)}. Use --information exact.")
    is_limited = np.isfinite(limits(design.columns, design.study)[0]).any() or any(e.truncated for e in spec.endpoints)
    information, warnings = request.information or (EXACT if beyond or is_limited else LINEAR), []
    if is_limited and information == LINEAR:
        warnings.append(
            "The linear information takes every sample as measured, even beyond a limit of quantification, so it may "
            "promise too much. Use --information exact."
        )
    if not is_limited and values.fit and values.fit.study.observations.censored.any():
        warnings.append(
            "The fitted data were censored, but the model states no limit, so the new study is taken to have none. "
            "Give [observations] a lower_limit, and fit again."
        )
    if values.layout.has_prior:
        warnings.append("The expected errors are those of the study's own data: the model's priors are not counted.")
    return information, warnings


def _expected(model: Linearised, design: Design, request: Request) -> tuple[Floats, Floats]:
    """Return the study's information, and the shrinkage of the random effects."""
    if model.varied:
        request.report("simulating subjects for the exact information")
        return exact_information(model.values, design, request.seed)
    moments = arm_moments(design, model.terms(design))
    return np.tensordot(design.sizes, model.information(moments), 1), model.shrinkage(design, moments)


def _across_uncertainty(model: Linearised, design: Design, first: Design | None, seed: int) -> tuple[Floats, Floats]:
    """Return, for draws of the population's values, the change in each RSE and the gain over the `first` design."""
    values, ratios, gains = model.values, [], []
    count = np.clip(MOST_PREDICTIONS // (len(design.arm) * model.phi.size), FEWEST_DRAWS, MOST_DRAWS)
    deviates = np.random.default_rng(seed).standard_normal((values.root.shape[1], count // 2))
    for omega in (values.omega, *values.omega_at(np.hstack([deviates, -deviates]))):
        own = replace(model, values=replace(values, omega=omega))
        try:
            information = own.total(design)
            both = np.array([own.total(first) if first else information, information])
        except InputError:  # at these values the equations cannot be solved
            continue
        ratios.append(standard_errors(own.values, information) / np.abs(list(own.values.values.values())))
        gains.append(np.diff(np.linalg.slogdet(scaled(both, scales(own.values)))[1])[0])
    return np.array(ratios[1:]) / ratios[0], np.array(gains[1:])


def _checked(values: PopulationValues, design: Design, effect: Effect | None, request: Request) -> dict[str, Any]:
    """Simulate and fit the study many times, and return the estimates' SDs with how often the test found the effect."""
    spec, count = values.layout.system.spec, request.check or 0
    method = spec.settings.method
    engine = "native" if method in ("laplace", "importance") else "auto"
    study = replicate(
        Model(**with_values(values)), as_subjects(design.columns, design.sizes), count, method, seed=request.seed,
        jobs=request.jobs, scheduler=request.scheduler, engine=engine, from_truth=True, progress=request.report,
    )  # fmt: skip
    found = {"studies": count, "converged": study.counts["converged"], "sd": study.summary().sd, "power": None}
    if effect and found["converged"]:
        own = study.estimates().query("status == 'converged'").xs(effect.name, level="parameter")
        found["power"] = float(effect.is_found(own).mean())
    return found


def _samples(design: Design, best: Optimised) -> list[dict[str, Any]]:
    rows, sides = np.flatnonzero(~np.isnan(best.lost_without)), best.design.sides()
    rows = rows[np.lexsort((best.time[rows], design.period[rows], design.place.subject[rows]))]
    return [
        {
            "arm": design.place.subjects[design.place.subject[at]],
            "row": int(design.columns.rows[at]),
            "was": float(design.place.time[at]),
            "time": float(best.time[at]),
            "side_of_dose": sides.get(best.went[at]),
            "window": None if np.isnan(best.windows[0, at]) else best.windows[:, at].tolist(),
            "lost_without": float(100 * best.lost_without[at]),
        }
        for at in rows
    ]


def _written(design: Design, header: tuple[str, ...], out: str | os.PathLike[str] | None) -> dict[str, list[Any]]:
    """Return the design's columns, and write them to any file."""
    columns = design.columns
    frame = pd.DataFrame({name: _typed(columns, at) for at, name in enumerate(header)})
    if out is not None:
        try:
            replace_file(as_folder(out), csv_text(frame, columns.spec.data.decimal, 15).encode("utf-8", "replace"))
        except OSError as error:
            raise InputError(f"{out} cannot be written ({error.strerror}). Choose another file.") from None
    return frame.to_dict("list")


def _silent_samples(model: Linearised, design: Design) -> list[str]:
    rows = design.columns.rows[design.position[~model.terms(design).any(axis=(0, 2))]].tolist()
    return [
        f"{design.study.origin}, {named('row', rows)}: the sample counts for nothing, since its prediction is zero, "
        "where proportional or log-normal noise has no density."
    ] * bool(rows)


@numerics()
def plan(source: Source, given: Any, request: Request) -> pd.DataFrame:
    values = estimable_values(source)
    first = design = Design.read(values.layout.system.spec, given)
    if values.check:
        values.check(design.columns)
    values, study = with_sizes(values, design.study.most_occasions), design.study
    check_dosing(values.layout.system, study.records, study.subjects, study.origin)
    kind, warnings = _choose_information(values, design, request)
    warnings = [*study.warnings, *values.warnings, *unusual_covariates(values, design.columns), *warnings]
    model = Linearised(values, kind == EXACT, design.shares(values))
    effect = None if request.power is None else Effect.of(values, request.power)
    warnings += [] if model.varied else _silent_samples(model, design)

    best = optimise(model, first, request.seed, request.report) if request.optimise else None
    before, shrinkage = information, _ = _expected(model, design, request)
    attrs: dict[str, Any] = {"information": kind, "arms": dict(zip(study.subjects, design.sizes.tolist(), strict=True))}
    if best:
        design = best.design
        information, shrinkage = _expected(model, design, request)
        attrs |= {"gain": gain(values, before, information), "samples": _samples(first, best)}
        attrs["design"] = _written(design, first.header, request.out)
        if attrs["gain"] < 0 and model.varied:
            warnings.append("By the exact information the moved samples are no better than the first. Keep those.")

    known, layout = {each: value * (abs(value) > VANISHED) for each, value in values.values.items()}, values.layout
    frame = pd.DataFrame(
        {"kind": [each.kind for each in known], "value": known.values()}, [each.label for each in known]
    )
    frame = frame.rename_axis("parameter").assign(se=standard_errors(values, information))
    frame["rse"] = 100 * frame.se / frame.value.abs()
    shrunk = [spread_of(layout.system.parameters[row]).label for row in layout.random]
    attrs["shrinkage"] = dict(zip(shrunk, (100 * shrinkage).tolist(), strict=True))
    frame["shrinkage"] = pd.Series(attrs["shrinkage"], dtype=float)
    attrs["undetermined"] = frame.index[np.isinf(frame.se)].tolist()
    if attrs["undetermined"]:
        warnings.append(
            f"The design cannot determine {listed(attrs['undetermined'])}. Add samples, subjects or arms that bear on "
            "them, or hold them at their values."
        )
    if best:
        frame["rse_before"] = 100 * standard_errors(values, before) / frame.value.abs()
    if effect:
        attrs["power"] = effect.power(frame.se[effect.name], int(design.sizes.sum()))
    if values.root.any():
        request.report("trying other values of the population")
        ratios, gains = _across_uncertainty(model, design, first if best else None, request.seed)
        lower, _, upper = np.quantile(ratios, RANGE, axis=0, method="nearest")
        frame["rse_lower"], frame["rse_upper"] = frame.rse * lower, frame.rse * upper
        if best:  # where the search's information only approximates, it gives the spread about the exact gain
            gains += (attrs["gain"] - gain(values, model.total(first), model.total(design))) if model.varied else 0
            attrs["gain_range"] = np.quantile(gains, RANGE[::2]).tolist()
    if request.check:
        found = _checked(values, design, effect, request)
        frame["rse_simulated"], attrs["check"] = 100 * found.pop("sd") / frame.value.abs(), found
        if found["converged"] < FEWEST_CONVERGED * found["studies"]:
            warnings.append(
                f"Only {found['converged']} of {found['studies']} simulated studies converged, and their spread may be "
                "that of the easy ones. magistan.replicate gives the reasons."
            )
    if request.plot is not None:
        from magistan.workflows.design.plot import draw_design

        save(draw_design(values, first, best), request.plot)
    frame.attrs |= attrs
    return flagged(frame, warnings)
