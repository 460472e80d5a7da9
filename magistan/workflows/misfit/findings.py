"""What is missing from a fit's equations: the screen, the refits of its leaders, and their meaning in words."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from magistan.arrays import Floats
from magistan.core.numerics import numerics
from magistan.data.baseline_covariates import BaselineCovariate
from magistan.data.text.phrases import listed
from magistan.errors import InputError
from magistan.options import Report
from magistan.results.diagnostics.effects import association, random_effects
from magistan.results.misfit.screen import LEVEL, p_text, screen
from magistan.results.misfit.terms import Term
from magistan.results.result import Result
from magistan.results.smooths import band, curve_json
from magistan.spec.model import ModelSpec
from magistan.tolerances import CONTENDING
from magistan.workflows.misfit.forms import Form, changed_lines, familiar_form
from magistan.workflows.misfit.refits import Refit, refit_leaders

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("parameter", "scale", "against", "p", "rise", "text", "form", "lines", "curve")
TURN, CLEAR = 0.2, 3.0  # a curve turns where it goes back by this share of its range, and by so many standard errors
COVARIATE_LEVEL = 0.01
SHOWN = 3  # of the terms that fit worse


def _course(values: Floats, covariance: Floats) -> str:
    """Say in a verb what a curve does, from its values at some points and their covariance."""
    errors = np.sqrt(np.abs(covariance.diagonal() + covariance.diagonal()[:, None] - 2 * covariance))
    least, moves, turns = np.maximum(TURN * np.ptp(values), CLEAR * errors), list[bool](), [0]
    for at, value in enumerate(values):
        if moves and (value > values[turns[0]]) == moves[-1]:
            turns = [at]
        elif clear := [each for each in turns if abs(value - values[each]) > least[at, each]]:
            moves, turns = [*moves, value > values[clear[0]]], [at]
        elif not moves:
            turns.append(at)
    verbs = ["rises" if each else "falls" for each in moves or [bool(values.argmax() > values.argmin())]]
    return " and then ".join(verbs) if len(verbs) < 3 else "goes up and down"


def _rounded(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"


def _sentence(term: Term, curve: Floats, covariance: Floats, is_constant: bool) -> str:
    (x, values, *_), name, scale, against = curve, term.target.name, term.target.scale, term.against
    if is_constant and scale is None:
        return f"The equation of {name} lacks a constant input, of about {np.median(values):.3g}."
    if is_constant:
        return f"The equations need another value of {name} than the one that the model gives it."
    course = _course(values, term.basis(x) @ covariance @ term.basis(x).T)
    with_x = f"with {against.words}" if against.name in ("t", "tad") else f"as {against.words} rises"
    short = against.text if against.text.isidentifier() else against.name
    span = f"for {short} from {_rounded(x[0])} to {_rounded(x[-1])}"
    if scale is None:
        size = f"between {_rounded(values.min())} and {_rounded(values.max())}"
        return f"The equation of {name} lacks a term that {course} {with_x}. It lies {size}, {span}."
    size = f"a factor of {_rounded(np.exp(np.ptp(values)), 2)}" if scale == "log" else _rounded(np.ptp(values))
    return f"{name} {course} {with_x}. It changes by {size}{' on the logit scale' * (scale == 'logit')}, {span}."


def _named(term: Term) -> dict[str, Any]:
    return {"parameter": term.target.name, "scale": term.target.scale or "input", "against": term.against.name}


def _findings(spec: ModelSpec, refits: Sequence[Refit]) -> list[dict[str, Any]]:
    """Describe the first refit and its rivals. Among those, one that a familiar form fits has less to pay for."""
    rivals = [(each, familiar_form(each.term, each.quadratic)) for each in refits if each.rivals(refits[0])]

    def merit(refit: Refit, form: Form | None) -> float:
        saved = max(form.evidence - refit.quadratic.evidence(refit.term.basis), 0) if form else 0
        return refit.rise + saved - refit.term.handicap

    return [_finding(spec, *pair) for pair in sorted(rivals, key=lambda pair: -merit(*pair))]


def _finding(spec: ModelSpec, refit: Refit, form: Form | None) -> dict[str, Any]:
    term = refit.term
    mean, covariance = refit.quadratic.posterior(term.basis)
    curve = band(term.basis, mean, covariance)
    return _named(term) | {
        "p": refit.trial.p,
        "rise": refit.rise,
        "text": _sentence(term, curve, covariance, form is not None and "{x}" not in form.text),
        "form": form and form.name,
        "lines": changed_lines(spec, term, form),
        "curve": curve_json(curve),
    }


def _unread_covariates(result: Result, traits: Sequence[BaselineCovariate]) -> list[str]:
    """Warn of covariates that go with a random effect, since subjects who differ in those differ in their curves."""
    read, effects = {each.column for each in result.layout.system.spec.covariates}, random_effects(result).values()
    level = COVARIATE_LEVEL / max(len(traits) * len(effects), 1)
    found = [
        trait.name
        for trait in traits
        if trait.name not in read and any(association(values, trait)[1] < level for values in effects)
    ]
    return [
        f"The random effects go with {listed(found)}, which the model does not read. A missing covariate can pass for "
        "a fault in the equations, above all if doses depend on it. Unless it is the dose itself, try it first."
    ] * bool(found)


@numerics()
def misfit(result: Result, report: Report, traits: Sequence[BaselineCovariate] = ()) -> "pd.DataFrame":
    """Return the best explanation and those that the data cannot tell from it. `attrs["tried"]` has every term.

    `traits` are the data's covariates.
    """
    import pandas as pd

    report("screening")
    screened = screen(result)
    if not screened.trials:
        raise InputError(f"{screened.warnings[0]} Use the predictive check and the residuals, which the report has.")
    refits, unfinished = refit_leaders(result, screened.significant, report) if screened.significant else ([], [])
    confirmed, warnings = [each for each in refits if each.rise > CONTENDING], list(screened.warnings)
    if unfinished:
        warnings.append(
            f"The refit did not finish for {listed(each.label for each in unfinished)}, which the screen favoured and "
            "which may fit better than any finding. Try such a term yourself, with smooth(x) or a simple form."
        )
    warnings += _unread_covariates(result, traits) if confirmed else []
    spec, rises = result.layout.system.spec, {each.term.label: each.rise for each in refits if each.converged}
    frame = pd.DataFrame(_findings(spec, confirmed), columns=COLUMNS)
    tried = [_named(each.term) | {"p": each.p, "rise": rises.get(each.term.label)} for each in screened.trials]
    frame.attrs = {"tried": tried, "warnings": warnings}
    return frame


def misfit_json(frame: "pd.DataFrame") -> dict[str, Any]:
    findings = frame.astype(object).where(frame.notna(), None).to_dict("records")
    return {"findings": findings, "tried": frame.attrs["tried"], "warnings": frame.attrs["warnings"]}


def _label(row: dict[str, Any]) -> str:
    return f"{'an input to ' * (row['scale'] == 'input')}{row['parameter']} against {row['against']}"


def misfit_text(frame: "pd.DataFrame") -> str:
    findings, tried = misfit_json(frame)["findings"], frame.attrs["tried"]
    if not findings:
        least = min(tried, key=lambda each: each["p"])
        doubt = f" The screen favoured {_label(least)}, but no refit bore that out." * (least["p"] < LEVEL)
        return f"None of the {len(tried)} terms that were tried shows a fault in the equations.{doubt}"
    parts = []
    for each in findings:
        lines = [each["text"], f"With it the log-likelihood rises by {each['rise']:.1f} ({p_text(each['p'])})."]
        if each is findings[0]:
            lines[1] += (
                f" Its curve has the form of {each['form']}." if each["form"] else " No familiar form fits its curve."
            )
            if each["lines"]:
                lines += [
                    "To try it, add or change these lines of the model:",
                    "",
                    textwrap.indent(each["lines"], "  "),
                ]
        elif each is findings[1]:
            lines.insert(0, "The data cannot tell that from what follows. Choose by what you know.\n")
        parts.append("\n".join(lines))
    shown = set(map(_label, findings))
    worse = sorted(
        (each for each in tried if each["rise"] is not None and _label(each) not in shown),
        key=lambda each: -each["rise"],
    )
    rest = ", ".join(f"{_label(each)} ({each['rise']:.1f})" for each in worse[:SHOWN])
    parts.append(
        f"Of the {len(tried)} terms that were tried, the next best fit worse: {rest}."
        if rest
        else f"{len(tried)} terms were tried."
    )
    return "\n\n".join(parts)
