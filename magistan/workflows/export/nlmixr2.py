"""A model as an R script for nlmixr2, with its data."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from magistan.arrays import Floats
from magistan.data.records.order import starts
from magistan.results.saving.csv_text import csv_text
from magistan.spec.model import Endpoint, Parameter
from magistan.spec.noise import NOISE_MODELS
from magistan.spec.occasions import OCCASION
from magistan.spec.syntax import COMPARISONS, Tree
from magistan.workflows.export.printing import ATOM, Code, Names, Printer, comment, render, rounded
from magistan.workflows.export.records import (
    OBSERVATION,
    OTHER,
    RESET,
    check_doses,
    data_notes,
    event_table,
    item,
)
from magistan.workflows.export.scope import Scope
from magistan.workflows.export.statements import (
    KNOWN_SD,
    LAST_DOSE,
    SINCE_DOSE,
    TIME,
    VALUE,
    Statements,
)

# With any observation that is not normal, nlmixr2 5.0 gives another likelihood than the model's.
SCOPE = Scope("nlmixr2", outcomes=False)
PROGRAM, DATA = "model.R", "model.csv"
MOMENT = 1e-9  # of the study's longest time
# R's own words, then rxode2's variables and data columns in any case, then the constants of its algebra.
_RESERVED = (
    "if|else|repeat|while|function|for|next|break|in|TRUE|FALSE|NULL|Inf|NaN|NA|T|print|printf|Rprintf|ifelse|"
    "(?i:t|time|id|dv|dvid|amt|rate|dur|ii|ss|addl|evid|mdv|cmt|cens|limit|row|occ|f|lag|alag|pi|tad|tafd|tlast|tfirst|"
    "podo|dose|dosenum|newind|pred|ipred|res|ires|wres|iwres|cwres|theta|eta|rx_.*[^_]|diff|first|last|lead|sim|method)|"
    "e|E|I|EulerGamma|Catalan|GoldenRatio|M_[A-Z0-9_]*[A-Z0-9]"
)
_DOSING = {"bioavailability": "f", "lag": "alag", "duration": "dur", "rate": "rate"}
_ERRORS = {"additive": "add", "proportional": "prop", "lognormal": "lnorm"}
_SCALES = {"log": ("log({})", "exp({})"), "logit": ("logit({})", "expit({})"), "identity": ("{}", "{}")}


class RPrinter(Printer):
    functions = {"phi": "pnorm"}  # noqa: RUF012

    def indicator(self, tree: Tree) -> Code:
        return (f"({self.condition(tree)})", ATOM) if tree.kind in COMPARISONS else super().indicator(tree)

    def choice(self, condition: Tree, yes: Tree, no: Tree) -> Code:
        return f"ifelse({self.condition(condition)}, {self(yes)}, {self(no)})", ATOM


def _figure(value: float) -> str:
    return f"{rounded(value):.7g}"


def _estimate(parameter: Parameter, value: float) -> str:
    scaled = _SCALES[parameter.scale][0].format
    if parameter.value is not None:
        return f"fix({scaled(_figure(value))})"
    lower = 0.0 if parameter.positive and parameter.lower is None else parameter.lower
    if (lower, parameter.upper) == (None, None):
        return scaled(_figure(value))
    low, high = (None if each is None else scaled(_figure(each)) for each in (lower, parameter.upper))
    return f"c({low or '-Inf'}, {scaled(_figure(value))}, {high or 'Inf'})"


@dataclass
class Script:
    """Writing the model's lines fills in those of `ini`."""

    model: Statements
    fixed: list[str] = field(default_factory=list)
    random: list[str] = field(default_factory=list)
    noise: list[str] = field(default_factory=list)

    @cached_property
    def names(self) -> Names:
        names = Names(_RESERVED)
        names.given |= {TIME: "t", OCCASION: "OCC", SINCE_DOSE: "tad0()", LAST_DOSE: "dose0()"}
        for key in self.model.users_names():
            names(key)
        return names

    @cached_property
    def code(self) -> RPrinter:
        return RPrinter(self.names)

    def parameters(self) -> list[str]:
        model, names, lines = self.model, self.names, []
        for block in model.blocks:
            if len(block) > 1 and any(each.sd is not None for each in block):
                raise SCOPE.refusal(model.spec, "a fixed sd within a block of [random] correlated")
            rows = [", ".join(map(_figure, row[:at])) for at, row in enumerate(model.covariance(block), 1)]
            variance = "c({})".format(",\n      ".join(rows)) if len(block) > 1 else rows[0]
            together = " + ".join(f"eta.{names(each.name)}" for each in block)
            self.random.append(f"{together} ~ {variance if block[0].sd is None else f'fix({variance})'}")
        for key, effect in model.by_occasion.items():
            # nlmixr2 5.0's own `| OCC` fails with two such parameters, and stands for these very lines.
            own, sd = f"iov.{names(key)}", _figure(model.sd(effect))
            self.random.append(f"sd.{own} <- {f'c(0, {sd})' if effect.sd is None else f'fix({sd})'}")
            self.random += [f"eta.{own}.{at} ~ fix(1)" for at in model.occasions]
            lines.append(
                f"{own} <- sd.{own} * ({' + '.join(f'(OCC == {at}) * eta.{own}.{at}' for at in model.occasions)})"
            )
        for each in model.parameters:
            own, value = names(each.name), _estimate(each, model.typical(each))
            effects = [f"eta.{own}"] * each.random + [f"iov.{own}"] * (each.name in model.by_occasion)
            typical = own if each.scale == "identity" and not effects else f"tv.{own}"
            self.fixed.append(f"{typical} <- {value}")
            lines += [f"{own} <- {_SCALES[each.scale][1].format(' + '.join([typical, *effects]))}"] * (typical != own)
        return lines

    def equations(self) -> list[str]:
        """Definitions come before the equations, and may read a state before its equation is given."""
        model, code, names = self.model, self.code, self.names
        lines = [f"{names(key)} <- {code(tree)}" for key, tree in model.needed(model.outputs).items()]
        lines += [f"d/dt({names(state)}) <- {code(tree)}" for state, tree in model.equations.items()]
        lines += [f"{names(state)}(0) <- {code(tree)}" for state, tree in model.initial.items()]
        return lines + [
            f"{_DOSING[key]}({names(state)}) <- {code(tree)}" for (key, state), tree in model.dosing.items()
        ]

    def _output(self, endpoint: Endpoint) -> str:
        """Name an observation's prediction. It keeps the name of a definition, unless two observations share that."""
        tree, others = self.model.prediction(endpoint), [*map(self.model.prediction, self.model.spec.endpoints)]
        is_own = tree.name in self.model.definitions and others.count(tree) == 1
        is_taken = endpoint.name in self.model.users_names() or endpoint.name.upper() == "DV"
        return self.names(
            tree.name if is_own else f"(prediction of {endpoint.name})", endpoint.name + "_pred" * is_taken
        )

    def observation(self, endpoint: Endpoint) -> list[str]:
        model, output, prediction = self.model, self._output(endpoint), self.code(self.model.prediction(endpoint))
        lines, terms = [f"# {comment(endpoint.name)}", *[f"{output} <- {prediction}"] * (output != prediction)], {}
        for term in endpoint.terms:
            terms[term] = f"{_ERRORS[term]}.sd" + f".{output}" * (len(model.spec.endpoints) > 1)
            self.noise.append(f"{terms[term]} <- c(0, {_figure(model.value('noise', endpoint.name, term))})")
        if stated := model.stated_sd(endpoint):
            terms = {NOISE_MODELS[endpoint.error].terms[0]: f"sd.{output}"}
            lines.append(f"sd.{output} <- {self.code(stated)}")
        errors = [f"{_ERRORS[term]}({each})" for term, each in terms.items()]
        errors += [f"combined{1 if NOISE_MODELS[endpoint.error].summed else 2}()"] * (len(errors) > 1)
        return [*lines, f"{output} ~ {' + '.join(errors)}"]

    @cached_property
    def covariates(self) -> list[str]:
        return [*(each.name for each in self.model.covariates), *[OCCASION] * bool(self.model.by_occasion)]

    @cached_property
    def table(self) -> pd.DataFrame:
        """rxode2 starts each subject at time 0, so one that starts later is reset there."""
        table = event_table(self.model, self.covariates, reads_next=False)
        if not self.model.equations:
            return table[table[item("endpoint")] >= 0]
        late = table[starts(table[item("ID")].to_numpy()) & (table[item("TIME")] > 0)]
        late = late.assign(**dict.fromkeys(map(item, ("AMT", "RATE", "II", "SS", "CENS")), 0))
        late = late.assign(**{item("route"): -1, item("endpoint"): -1})
        opening = [late.assign(**{item("TIME"): 0, item("EVID"): OTHER}), late.assign(**{item("EVID"): RESET})]
        return pd.concat([*opening, table]).sort_index(kind="stable").reset_index(drop=True)

    @cached_property
    def delays(self) -> Floats:
        """How much later each row is written. rxode2 lets a sample see every dose and covariate of its own time."""
        table, before = self.table, self.table.shift()
        is_tied = (table[[item("ID"), item("TIME")]] == before[[item("ID"), item("TIME")]]).all(axis=1)
        follows_sample = (before[item("EVID")] == OBSERVATION) & (table[item("EVID")] != OBSERVATION)
        differs = (table[self.covariates] != before[self.covariates]).any(axis=1)
        moves = is_tied & (follows_sample | differs) & bool(self.model.equations)
        return moves.groupby((~is_tied).cumsum()).cumsum().to_numpy() * MOMENT * table[item("TIME")].abs().max()

    def data(self) -> pd.DataFrame:
        model, table, endpoints = self.model, self.table, self.model.spec.endpoints
        endpoint, route = (table[item(label)].to_numpy(int) for label in ("endpoint", "route"))
        dosing = [each for each in ("AMT", "RATE", "II", "SS") if table[item(each)].any() or not model.study]
        own = {label: table[item(label)] for label in ("ID", "TIME", "EVID", *dosing)}
        own["TIME"] = own["TIME"] + self.delays
        if model.spec.routes:
            states = [list(model.equations).index(each.state) + 1 for each in model.spec.routes]
            own["CMT"] = np.where(route >= 0, np.array([*states, 0])[route], np.nan)
        own |= {"DVID": endpoint + 1} if len(endpoints) > 1 else {}
        own["DV"] = table[VALUE].where(endpoint >= 0)
        own |= {"CENS": table[item("CENS")]} if any(map(model.is_censored, endpoints)) else {}
        further = [KNOWN_SD] * (KNOWN_SD in model.reads(model.observed))
        own |= {self.names(key): table[key] for key in (*self.covariates, *further)}
        return pd.DataFrame(own | {"ROW": table[item("ROW")]}, table.index)


def nlmixr2_files(model: Statements) -> tuple[dict[str, str], list[str], list[str]]:
    """Return the files by name, then notes, then warnings."""
    if model.spec.reads_doses and not model.spec.has_equations:
        raise SCOPE.refusal(model.spec, "tad() or last_dose() in a model with no [equations]")
    warnings, script = check_doses(model, SCOPE), Script(model)
    parts = [script.parameters(), script.equations(), *map(script.observation, model.spec.endpoints)]
    program = render(
        "model.R.jinja",
        script=script,
        parts=list(filter(None, parts)),
        origin=model.spec.origin,
        data_file=DATA,
        renamed=script.names.changed(model.users_names()),
    )
    notes = data_notes(model.study) if model.study else []
    if model.study is None:
        warnings.append(f"{model.spec.origin} names no data, so {DATA} has only its header. Add your records.")
    if moved := np.count_nonzero(script.delays):
        notes.append(f"To keep their order, rows that share a time with another are a moment later: {moved:,} of them.")
    if any(map(model.is_censored, model.spec.endpoints)):
        notes.append(
            "nlmixr2's log-likelihood will be lower than ours: by log(2 pi) for each censored row, and because its "
            "approximation takes such a row to be as informative as a measured one."
        )
    return {PROGRAM: program, DATA: csv_text(script.data(), digits=12)}, notes, warnings
