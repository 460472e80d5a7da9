"""The familiar form that fits a term's curve, such as saturation or a rhythm, and the model's lines with it."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count, product
from typing import Any

import numpy as np

from magistan.arrays import Floats
from magistan.errors import InputError
from magistan.magi.smoothing import Quadratic
from magistan.results.misfit.terms import Term
from magistan.spec.edits import ModelSource
from magistan.spec.load import build_spec
from magistan.spec.model import ModelSpec
from magistan.spec.syntax import as_factor
from magistan.spec.writer import model_text

POINTS = 120  # along the curve
# In log-likelihood, for each of a form's parameters. A free power, which explains least, costs half as much again.
PENALTY = 3.0
# A form fits if it falls short of the curve's log-likelihood by less than this, or than this share of its rise.
SHORTFALL, SHARE = 3.0, 0.03
SIGNED = ("size", "level", "rate", "peak")  # the parameters that may be negative


@dataclass(frozen=True)
class Form:
    """`text` has {x} for the argument, and a field for each parameter, whose estimates are the `guesses`."""

    name: str
    text: str
    guesses: Mapping[str, float] = field(default_factory=dict)
    log_likelihood: float = 0.0  # less that without the term

    @property
    def evidence(self) -> float:
        return self.log_likelihood - PENALTY * (len(self.guesses) + ("power" in self.guesses) / 2)


def _shapes(term: Term, x: Floats) -> Iterator[tuple[Form, Floats]]:
    """Yield each shape at each value of its nonlinear parameters, with its columns (columns, points)."""
    low, width, is_factor = x[0], x[-1] - x[0], term.target.scale == "log"
    is_positive = low > -width / 1000
    yield Form("a straight line", "{x}"), x[None]
    for half in np.geomspace(0.003, 10, 45) * x[-1] if is_positive else ():
        if is_factor:
            yield Form("saturation", "1 / (1 + {x} / {half})", {"half": half}), 1 / (1 + x[None] / half)
        yield Form("saturation", "{x} / ({half} + {x})", {"half": half}), x[None] / (half + x)
    for rate in np.outer([1, -1], np.geomspace(0.1, 30, 30)).ravel() / np.abs(x).max():
        yield Form("an exponential change", "exp(-{rate} * {x})", {"rate": rate}), np.exp(-rate * x[None])
    for power in np.geomspace(0.05, 4, 40) if is_positive else ():
        yield Form("a power", "{x}^{power}", {"power": power}), np.maximum(x[None], x[1] / 4) ** power
    for power in () if is_factor else (2, 3):
        yield Form("a power", f"{{x}}^{power}"), x[None] ** power
    places = product(np.linspace(low, x[-1], 61), np.geomspace(0.04, 0.25, 7) * width)
    for peak, span in places if term.against.name in ("t", "tad") else ():
        text = "exp(-(({x} - {peak}) / {span})^2)"
        yield Form("a pulse", text, {"peak": peak, "span": span}), np.exp(-np.square((x[None] - peak) / span))
    for cycles in np.arange(1.2, term.basis.size / 2, 0.02) if term.against.name in ("t", "tad") else ():
        angle, text = 2 * np.pi * x * cycles / width, "cos(2 * pi * ({x} - {peak}) / {period})"
        yield Form("a rhythm", text, {"period": width / cycles}), np.array([np.cos(angle), np.sin(angle)])


def _completed(term: Term, shape: Form, level: float | None, sizes: Floats) -> Form:
    """Return the whole factor, or the whole term to add, that is `level` + `sizes` times a shape's columns."""
    guesses, size = dict(shape.guesses), float(sizes[0])
    if "period" in guesses:
        size, turns = float(np.hypot(*sizes)), np.arctan2(sizes[1], sizes[0]) / (2 * np.pi)
        turns += 0.5 * (term.target.scale == "log" and level is not None and level < 0)
        guesses["peak"] = turns % 1 * guesses["period"]
    keeps_level = term.target.has_level and (level is not None or term.target.scale == "log")
    if term.target.scale != "log":
        text, guesses = "{level} + " * keeps_level + "{size} * " + shape.text, guesses | {"size": size}
    elif level is None:
        text, level = "{level} * " * keeps_level + shape.text, size
    else:
        text, guesses = "{level} * " * keeps_level + f"(1 + {{size}} * {shape.text})", guesses | {"size": size / level}
    return Form(shape.name, text, guesses | ({"level": level or 0.0} if keeps_level else {}))


def familiar_form(term: Term, quadratic: Quadratic) -> Form | None:
    """Return the form that best fits the data's likelihood of the curve, unless it fits clearly worse than the curve.

    On a log scale it is a factor, and otherwise a term to add.
    """
    basis, target, is_factor = term.basis, term.target, term.target.scale == "log"
    if target.scale == "logit":
        return None
    cosines, (mean, covariance) = basis(x := basis.at(np.linspace(0, 1, POINTS))), quadratic.posterior(basis)
    curve, variances = cosines @ mean, (cosines @ covariance * cosines).sum(axis=1)
    wanted = np.exp(curve) if is_factor else curve
    weights = (variances + np.median(variances)) ** -0.5 / (wanted if is_factor else 1)
    # The nearest function among the cosines, with the constant that a parameter's estimate takes up.
    design = cosines if basis.has_level else np.column_stack([cosines, np.ones(POINTS)])
    projection, found = np.linalg.pinv(design, rcond=1e-4)[: basis.size], list[Form]()

    def enter(form: Form, values: Floats) -> None:
        if np.isfinite(value := float(quadratic(projection @ (np.log(values) if is_factor else values)))):
            found.append(replace(form, log_likelihood=value))

    def best_sizes(columns: Floats) -> Floats:
        """The likelihood is quadratic in the sizes of a term that is added. A factor's are fitted to the curve."""
        if is_factor or not basis.has_level:
            return np.linalg.lstsq(columns * weights[:, None], wanted * weights)[0]
        moves = projection @ columns
        return np.linalg.lstsq(moves.T @ quadratic.matrix @ moves, quadratic.pull @ moves)[0]

    if basis.has_level:
        usual = float(best_sizes(np.ones((POINTS, 1)))[0])
        enter(Form("a constant", "{level}", {"level": usual}), np.full(POINTS, usual))
    for shape, columns in _shapes(term, x):
        may_stand_alone = len(columns) == 1 and shape.text != "{x}" if is_factor else target.has_level
        for has_level in (True, False)[shape.text.startswith("1 /") : 1 + may_stand_alone]:
            own = np.vstack([columns, np.ones((int(has_level), POINTS))]).T
            sizes = best_sizes(own)
            level = float(sizes[-1]) if has_level else None
            if not (is_factor and has_level and sizes[-1] <= 0):
                enter(_completed(term, shape, level, sizes[: len(columns)]), own @ sizes)
    form, best = max(found, key=lambda each: each.evidence, default=None), float(quadratic(mean))
    return form if form and form.log_likelihood > best - max(SHORTFALL, SHARE * best) else None


def _unfamiliar(term: Term) -> Form:
    levels = {"level": float(term.target.scale == "log")} if term.target.has_level else {}
    if term.target.scale == "log":
        return Form("", "{level} * " * bool(levels) + "exp(smooth({x}))", levels)
    return Form("", "{level} + " * bool(levels) + "smooth({x})", levels)


def _edited(spec: ModelSpec, term: Term, form: Form, x: str) -> Mapping[str, Any]:
    """Return the model's sections with the form in them, as a function of the text `x`."""
    model, name, scale = ModelSource.of(spec), term.target.name, term.target.scale
    taken = {*spec.states, *spec.definitions, *(each.name for each in spec.parameters)}
    taken |= {each.name for each in spec.covariates}

    def fresh(role: str) -> str:
        return next(each for at in count(1) if (each := f"{name}_{role}" + f"_{at}" * (at > 1)) not in taken)

    is_whole = re.fullmatch(r"\w+(\(\))?", x) or "smooth" in form.text
    change = form.text.format(x=x if is_whole else f"({x})", **{role: fresh(role) for role in form.guesses})
    if scale is None:
        model = model.with_entry(("equations", name), f"{spec.sections['equations'][name]} + {change}")
    else:
        forms = {"log": f"{name} * {change}", "identity": f"{name} + {change}"}
        value = forms.get(scale, f"1 / (1 + (1 / {name} - 1) * exp(-{as_factor(change)}))").replace(" * 1 / ", " / ")
        acting = frozenset(
            keys for keys in model.expression_keys if keys[0] in ("equations", "definitions", "observations")
        )
        model = ModelSource(model.sections, acting).reading(fresh("now"), name).with_definition(fresh("now"), value)
    for role, guess in form.guesses.items():
        is_signed = role in SIGNED and not (role == "level" and scale == "log")
        keys = {"scale": "identity"} if is_signed else {}
        model = model.with_entry(
            ("parameters", fresh(role)), keys | ({"guess": float(f"{guess:.3g}")} if guess else {})
        )
    return model.sections


def changed_lines(spec: ModelSpec, term: Term, form: Form | None) -> str:
    """Return the lines of the model file that are new or changed, with this form or else with `smooth(x)`.

    The result is empty where that edit makes no valid model, as when an initial value reads a definition that changes.
    """
    text = term.against.text
    # A parameter cannot vary with a definition that reads it, but it can with what that definition was.
    for x in dict.fromkeys([text, str(spec.sections.get("definitions", {}).get(text, text))]):
        with suppress(InputError):
            sections = _edited(spec, term, form or _unfamiliar(term), x)
            build_spec(sections)
            changed = {
                section: {
                    key: value for key, value in entries.items() if spec.sections.get(section, {}).get(key) != value
                }
                for section, entries in sections.items()
            }
            return model_text(changed).replace("\n\n", "\n").strip()
    return ""
