"""A model as a NONMEM control stream, with its data."""

import math
import re
import textwrap
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from magistan.nonmem.logarithms import MEASURED
from magistan.nonmem.results import objective
from magistan.nonmem.vocabulary import FUNCTION, STATEMENT, VARIABLE, spellings
from magistan.results.result import Result
from magistan.results.saving.csv_text import csv_text
from magistan.spec.model import Endpoint
from magistan.spec.noise import CUSTOM, CUT, NOISE_MODELS, NORMAL
from magistan.spec.occasions import OCCASION
from magistan.spec.syntax import COMPARISONS, FUNCTIONS, Tree
from magistan.workflows.export.advan import DIFFERENTIAL, LINEAR, Advan, choose_advan
from magistan.workflows.export.densities import log_density
from magistan.workflows.export.printing import ATOM, Code, Names, Printer, comment, render, rounded
from magistan.workflows.export.records import DOSE_TIME, check_doses, data_notes, event_table, item
from magistan.workflows.export.scope import Scope
from magistan.workflows.export.statements import (
    KNOWN_SD,
    LAST_DOSE,
    LAST_ROW,
    SINCE_DOSE,
    TIME,
    VALUE,
    Statements,
    bounds,
    formula,
    name,
    walk,
)

SCOPE = Scope("NONMEM", ("mixture",))
PROGRAM, DATA = "run.mod", "run.csv"
LONGEST_NAME, LONGEST_LINE = 20, 110
INSIDE = 1e-4  # NONMEM takes no initial estimate that is zero or at a bound, so it is moved by this share
_WORDS = [word for place in (FUNCTION, STATEMENT, VARIABLE, "$INPUT") for word in spellings(place) if word != "P"]
_RESERVED = "|".join([
    *_WORDS, r"(S|F|R|D|ALAG|MU_|ETA|EPS|THETA)\d+|SC|P|G|H|THEN|END|DO|WHILE",
    "DVID|CENS|ROW|EXPDV|OCC|IPRED|W|PRED|RES|WRES|CWRES|NPDE",
])  # fmt: skip
_RELATIONS = dict(zip(COMPARISONS, (".LT.", ".LE.", ".GT.", ".GE.", ".EQ.", ".NE."), strict=True))
_TERMS = {"additive": "ADD", "proportional": "PROP", "lognormal": "LOG_SD"}
_DOSING = {"bioavailability": "F", "lag": "ALAG", "duration": "D", "rate": "R"}
_ESTIMATION_SCALE = {"log": "LOG({0})", "logit": "LOG({0} / (1 - {0}))", "identity": "{0}"}
_NATURAL_SCALE = {"log": "EXP({})", "logit": "1 / (1 + EXP(-({})))", "identity": "{}"}


class Block(Printer):
    """One record of abbreviated code. It has no logical values, so each condition becomes statements of its own."""

    power = "**"
    functions = {  # noqa: RUF012
        **{each: each.upper() for each in FUNCTIONS},
        **{"lgamma": "GAMLN", "trunc": "INT"},
    }

    def __init__(self, names: Names, local: dict[str, str]) -> None:
        super().__init__(names)
        self.local, self.lines, self._made = local, list[str](), dict[Tree, str]()

    def add(self, statement: str, remark: str = "") -> None:
        *first, last = textwrap.wrap(statement, LONGEST_LINE, subsequent_indent="    ", break_on_hyphens=False)
        self.lines += [*(f"{each} &" for each in first), f"{last}  ; {comment(remark)}" if remark else last]

    def assign(self, variable: str, tree: Tree, remark: str = "") -> None:
        self.add(f"{variable} = {self(tree)}", remark)

    def number(self, value: float) -> str:
        return super().number(value).upper()

    def name(self, key: str) -> str:
        return self.local.get(key) or self.names(key)

    def code(self, tree: Tree) -> Code:
        return super().code(formula("2 * phi(sqrt(2) * x) - 1", x=tree.operands[0]) if tree.kind == "erf" else tree)

    def condition(self, tree: Tree) -> str:
        if tree.kind in _RELATIONS:
            return _RELATIONS[tree.kind].join(map(self, tree.operands))
        if tree.kind == "not" and tree.operands[0].kind == "nonzero":
            return f"{self(tree.operands[0].operands[0])}.EQ.0"
        if tree.kind in ("not", "nonzero"):
            return f"{self(tree.operands[0])}.{'EQ' if tree.kind == 'not' else 'NE'}.0"
        # Conditions cannot be bracketed.
        parts = (Tree("nonzero", (each,)) if each.kind in ("and", "or") else each for each in tree.operands)
        return f".{tree.kind.upper()}.".join(map(self.condition, parts))

    def choice(self, condition: Tree, yes: Tree, no: Tree) -> Code:
        if (key := Tree("ifelse", (condition, yes, no))) not in self._made:
            test, chosen, otherwise = self.condition(condition), self(yes), self(no)
            count = 1 + sum(each.startswith("(choice") for each in self.names.given)
            is_flag = (chosen, otherwise) == ("1", "0")
            variable = self._made[key] = self.names(f"(choice {count})", f"{'FLAG' if is_flag else 'CASE'}{count}")
            for line in (
                f"IF ({test}) THEN",
                f"  {variable} = {chosen}",
                "ELSE",
                f"  {variable} = {otherwise}",
                "ENDIF",
            ):
                self.add(line)
        return self._made[key], ATOM


def _figure(value: float) -> str:
    return f"{rounded(value):.7G}"


def _initial(value: float, lower: float | None, upper: float | None) -> str:
    """Return a THETA that is estimated, strictly inside its bounds."""
    low, high = -math.inf if lower is None else lower, math.inf if upper is None else upper
    margin = INSIDE * min(abs(value) or 1, high - low)
    value = min(max(value, low + margin), high - margin) or margin
    if upper is None:
        return _figure(value) if lower is None else f"({_figure(low)}, {_figure(value)})"
    return f"({_figure(low)}, {_figure(value)}, {_figure(high)})"


@dataclass
class Stream:
    """Writing the code fills in `thetas`, `omegas` and `sigmas`, as pairs of a line and its comment."""

    model: Statements
    thetas: list[tuple[str, str]] = field(default_factory=list)
    omegas: list[tuple[str, str]] = field(default_factory=list)
    sigmas: list[tuple[str, str]] = field(default_factory=list)

    @cached_property
    def advan(self) -> Advan | None:
        return choose_advan(self.model) if self.model.equations else None

    @cached_property
    def names(self) -> Names:
        """A name of the user's is one of PREDPP's only where it has that very role."""
        roles = self.advan.parameters if self.advan else {}
        rates = [r"K\d+T?\d+"] * bool(self.advan and self.advan.number == LINEAR)
        names = Names("|".join([_RESERVED, *roles, *rates]), LONGEST_NAME, upper=True)
        columns = {each.name for each in self.model.covariates}
        names.given |= {
            tree.name: role for role, tree in roles.items() if tree.name.upper() == role and tree.name not in columns
        }
        names.given |= {VALUE: "DV", OCCASION: "OCC"}
        for key in self.model.users_names(states=False):
            names(key)
        for key, wish in {KNOWN_SD: "SD", LAST_ROW: "LASTROW", DOSE_TIME: "TDOSE", LAST_DOSE: "LDOSE"}.items():
            names(key, wish)
        return names

    @property
    def has_likelihood(self) -> bool:
        """Whether Y is a likelihood on some rows, and not a prediction."""
        return any(each.distribution != NORMAL or self.model.is_censored(each) for each in self.model.spec.endpoints)

    @property
    def only_likelihood(self) -> bool:
        return all(each.distribution != NORMAL for each in self.model.spec.endpoints)

    def _theta(self, text: str, remark: str) -> str:
        self.thetas.append((text, remark))
        return f"THETA({len(self.thetas)})"

    def _effects(self, code: Block) -> dict[str, list[str]]:
        """Add the random effects, and return the variables that shift each parameter."""
        model, found, count = self.model, dict[str, list[str]](), 0
        for block in model.blocks:
            held = [each.sd is not None for each in block]
            if len(block) > 1 and any(held):
                raise SCOPE.refusal(model.spec, "a fixed sd within a block of [random] correlated")
            self.omegas += [(f"$OMEGA BLOCK({len(block)})", "")] * (len(block) > 1)
            for at, (each, row) in enumerate(zip(block, model.covariance(block), strict=True), 1):
                line = f"{'$OMEGA ' if len(block) == 1 else '  '}{' '.join(map(_figure, row[:at]))}{' FIX' * held[0]}"
                self.omegas.append((line, f"IIV_{self.names(each.name)}"))
                found[each.name] = [f"ETA({(count := count + 1)})"]
        for key, effect in model.by_occasion.items():
            variable = self.names(effect.name, f"IOV_{self.names(key)}")
            first = f"{_figure(model.sd(effect) ** 2)}{' FIX' * (effect.sd is not None)}"
            code.add(f"{variable} = 0")
            for occasion in model.occasions:
                self.omegas.append((f"$OMEGA BLOCK(1) {first if occasion == 1 else 'SAME'}", variable))
                code.add(f"IF (OCC.EQ.{occasion}) {variable} = ETA({(count := count + 1)})")
            found.setdefault(key, []).append(variable)
        if not count:
            self.omegas.append(("$OMEGA 0 FIX", ""))
            code.add(f"{self.names('(no effect)', 'POOLED')} = ETA(1)", "population data need an ETA")
        return found

    def _parameters(self, code: Block) -> None:
        model, effects = self.model, self._effects(code)
        for each in model.parameters:
            value, variable = model.typical(each), self.names(each.name)
            text = _initial(value, *bounds(each)) if each.value is None else f"{_figure(value)} FIX"
            typical = self._theta(text, variable)
            if own := effects.get(each.name):
                typical = _ESTIMATION_SCALE[each.scale].format(typical)
                if each.random:
                    code.add(f"MU_{own[0][4:-1]} = {typical}")
                    typical = f"MU_{own[0][4:-1]}"
                typical = _NATURAL_SCALE[each.scale].format(" + ".join([typical, *own]))
            code.add(f"{variable} = {typical}")

    def _block(self, record: str, trees: list[Tree]) -> Block:
        """Open a record with the definitions that change along a curve. No two records may set one variable."""
        model, ending = self.model, "_DES" * (record == "DES")
        local = {state: f"A({at})" for at, state in enumerate(self.advan.states if self.advan else (), 1)}
        code, shared = Block(self.names, local | {TIME: "T" if ending else "TIME"}), model.reads(model.observed)
        dynamic = {key: tree for key, tree in model.needed(trees).items() if model.is_dynamic(tree)}
        if SINCE_DOSE in model.reads(trees):
            since = formula("ifelse(dose > 0, t - given, 0)", dose=name(LAST_DOSE), given=name(DOSE_TIME))
            dynamic = {SINCE_DOSE: since} | dynamic
        for key, tree in dynamic.items():
            if ending and key in shared:
                code.local[key] = self.names(f"({key} in $DES)", self.names(key) + ending)
            code.assign(code.name(key), tree)
        return code

    def pk(self) -> list[str]:
        model, code = self.model, self._block("PK", [])
        self._parameters(code)
        for at, key in enumerate(model.spec.shares, 1):
            code.add(f"{self.names(key)} = 0")
            code.add(f"IF (MIXNUM.EQ.{at}) {self.names(key)} = 1")
        starting = model.needed(model.initial.values())
        if any(map(model.is_dynamic, starting.values())):
            raise SCOPE.refusal(model.spec, "an [initial] value that reads t through a definition")
        for key, tree in model.needed(model.outputs).items():
            if not model.is_dynamic(tree):
                code.assign(self.names(key), tree)
        if self.advan:
            for role, tree in self.advan.parameters.items():
                if self.names.given.get(tree.name) != role:
                    code.assign(role, tree)
            place = {state: at for at, state in enumerate(self.advan.states, 1)}
            for (key, state), tree in model.dosing.items():
                code.assign(f"{_DOSING[key]}{place[state]}", tree, f"{key} of doses into {state}")
            for state, tree in model.initial.items():
                code.assign(f"A_0({place[state]})", tree, state)
        return code.lines

    def mix(self) -> list[str]:
        """This record sees no variable of the others. The parameters are the first THETAs."""
        model, shares = self.model, self.model.spec.sections.get("mixture") or {}
        code = Block(self.names, {each.name: f"THETA({at})" for at, each in enumerate(model.parameters, 1)})
        for at, (key, share) in enumerate(shares.items(), 1):
            if not model.reads([formula(share)]) <= set(code.local):
                raise SCOPE.refusal(model.spec, "a share in [mixture] that reads a column or a definition")
            code.assign(f"P({at})", formula(share), key)
        return [f"NSPOP = {len(shares)}", *code.lines] if shares else []

    def des(self) -> list[str]:
        if not self.advan or self.advan.number != DIFFERENTIAL:
            return []
        code = self._block("DES", list(self.model.equations.values()))
        for at, (state, tree) in enumerate(self.model.equations.items(), 1):
            code.assign(f"DADT({at})", tree, state)
        return code.lines

    def _terms(self, code: Block, endpoint: Endpoint, ending: str) -> dict[str, Tree]:
        """Add an observation's estimated terms as THETAs."""
        found = {}
        for term in endpoint.terms:
            key = f"({term} of {endpoint.name})"
            variable, value = (
                self.names(key, _TERMS.get(term, term) + ending),
                self.model.value("noise", endpoint.name, term),
            )
            code.add(f"{variable} = {self._theta(_initial(value, None if CUT in term else 0, None), variable)}")
            found[term] = name(key)
        return found

    def _normal(self, code: Block, endpoint: Endpoint, ending: str) -> list[tuple[str, list[str]]]:
        """Return the statements for each kind of row, with the condition that picks it."""
        model, noise, stated = self.model, NOISE_MODELS[endpoint.error], self.model.stated_sd(endpoint)
        prediction = model.prediction(endpoint)
        first = f"IPRED = {code(Tree('log', (prediction,)) if noise.logarithmic else prediction)}"
        if not (stated or noise.summed or model.is_censored(endpoint)):
            errors = {}
            for term in endpoint.terms:
                variance = max(model.value("noise", endpoint.name, term), INSIDE**2) ** 2
                self.sigmas.append((_figure(variance), f"{term} error of {endpoint.name}"))
                errors[term] = f"EPS({len(self.sigmas)})"
            scaled = f"IPRED * (1 + {errors.pop('proportional')})" if "proportional" in errors else "IPRED"
            return [("", [first, f"Y = {' + '.join([scaled, *errors.values()])}"])]
        terms = {noise.terms[0]: stated} if stated else self._terms(code, endpoint, ending)
        parts = [f"{term} * abs(f)" if power else term for term, power in zip(terms, noise.powers, strict=True)]
        text = " + ".join(parts) if noise.summed or len(parts) == 1 else "sqrt(additive^2 + (proportional * f)^2)"
        self.sigmas.append(("1 FIX", f"error of {endpoint.name}, in units of W"))
        code.local["(prediction)"], mean = "IPRED", name("(prediction)")
        spread = f"W = {code(formula(text, f=mean, **terms))}"
        cases = [("", [first, spread, f"Y = IPRED + W * EPS({len(self.sigmas)})"])]
        for side, difference in ((1, "DV - IPRED"), (-1, "IPRED - DV")):
            limit = endpoint.lower_limit if side == 1 else endpoint.upper_limit
            own = self.table[item("endpoint")] == model.spec.endpoints.index(endpoint)
            if (self.table[item("CENS")][own] == side).any() if model.study else limit is not None:
                cases.append((f"CENS.EQ.{side}", ["F_FLAG = 1", "MDVRES = 1", f"Y = PHI(({difference}) / W)"]))
        return cases

    def _outcome(self, code: Block, endpoint: Endpoint, ending: str) -> list[tuple[str, list[str]]]:
        terms, variable = self._terms(code, endpoint, ending), f"(prediction of {endpoint.name})"
        wish = "LOGLIK" if endpoint.distribution == CUSTOM else "MODEL_PRED" if not ending else "PRED"
        code.assign(self.names(variable, wish + ending), self.model.prediction(endpoint))
        density = code(formula("-2 * x", x=log_density(endpoint, name(variable), terms)))
        flags = ["F_FLAG = 2", "MDVRES = 1"] * (not self.only_likelihood)
        return [("", [*flags, f"IPRED = {self.names(variable)}", f"Y = {density}"])]

    def error(self) -> list[str]:
        """No IF is nested, since NM-TRAN cannot differentiate those."""
        endpoints, code = self.model.spec.endpoints, self._block("ERROR", self.model.observed)
        several = len(endpoints) > 1
        for at, endpoint in enumerate(endpoints, 1):
            is_log, is_normal = NOISE_MODELS[endpoint.error].logarithmic, endpoint.distribution == NORMAL
            kind = (
                f"{endpoint.error} error{', so DV is its logarithm' * is_log}" if is_normal else endpoint.distribution
            )
            code.lines.append(f"; {comment(endpoint.name)}: {kind}{'' if is_normal else ', so Y is -2 log-likelihood'}")
            write = self._normal if is_normal else self._outcome
            for test, lines in write(code, endpoint, f"_{endpoint.name}" * several):
                condition = ".AND.".join(filter(None, [f"DVID.EQ.{at}" * several, test]))
                for line in (
                    [f"IF ({condition}) THEN", *(f"  {each}" for each in lines), "ENDIF"] if condition else lines
                ):
                    code.add(line)
        return code.lines

    @cached_property
    def covariates(self) -> list[str]:
        model = self.model
        further = [OCCASION] * bool(model.by_occasion) + [DOSE_TIME, LAST_DOSE] * model.spec.reads_doses
        return [*(each.name for each in model.covariates), *further]

    @cached_property
    def table(self) -> pd.DataFrame:
        table = event_table(self.model, self.covariates, reads_next=True)
        return table if self.advan else table[table[item("endpoint")] >= 0]

    def data(self) -> pd.DataFrame:
        model, table, endpoints = self.model, self.table, self.model.spec.endpoints
        own = {label: table[item(label)] for label in ("ID", "TIME")}
        endpoint, route = (table[item(label)].to_numpy(int) for label in ("endpoint", "route"))
        if self.advan:
            into = [
                self.advan.states.index(each.state) + 1 if each.state in self.advan.states else 1
                for each in model.spec.routes
            ]
            compartment = np.array([*into, self.advan.observed])[route]
            dosing = [each for each in ("RATE", "II", "SS") if table[item(each)].any() or (into and not model.study)]
            own |= {label: table[item(label)] for label in ("AMT", *dosing, "EVID")} | {"MDV": 1 * (endpoint < 0)}
            if len(set(into) - {1}):
                own["CMT"] = compartment
        is_log = np.array([*(NOISE_MODELS[each.error].logarithmic for each in endpoints), False])[endpoint]
        own |= {"DVID": endpoint + 1} if len(endpoints) > 1 else {}
        own["DV"] = np.where(is_log, np.log(np.where(is_log, table[VALUE], 1)), table[VALUE])
        own |= {MEASURED: table[VALUE] * is_log} if is_log.any() else {}
        own |= {"CENS": table[item("CENS")]} if any(map(model.is_censored, endpoints)) else {}
        further = [KNOWN_SD] * (KNOWN_SD in model.reads(model.observed)) + [LAST_ROW] * bool(model.spec.events)
        own |= {self.names(key): table[key] for key in (*self.covariates, *further)}
        return pd.DataFrame(own | {"ROW": table[item("ROW")]}, table.index)


def _is_fragile(model: Statements) -> bool:
    """Say whether a logarithm, root or power may meet an empty compartment."""
    trees = [*model.outputs, *model.needed(model.outputs).values()]
    parts = (each for tree in trees for each in walk(tree) if each.kind in ("log", "sqrt", "power"))
    endpoints = model.spec.endpoints
    is_logged = any(NOISE_MODELS[each.error].logarithmic or each.distribution != NORMAL for each in endpoints)
    return bool(model.equations) and (is_logged or any(model.is_dynamic(each.operands[0]) for each in parts))


def nonmem_files(model: Statements, fit: Result | None, method: str) -> tuple[dict[str, str], list[str], list[str]]:
    """Return the files by name, then notes, then warnings."""
    warnings, stream = check_doses(model, SCOPE), Stream(model)
    code: dict[str, Any] = {"pk": stream.pk(), "des": stream.des(), "error": stream.error(), "mix": stream.mix()}
    data, compartments = stream.data(), Names("DEFDOSE|DEFOBS|NODOSE|NOOFF", LONGEST_NAME, upper=True)
    states = stream.advan.states if stream.advan else []
    program = render(
        "run.mod.jinja",
        **code,
        stream=stream,
        origin=model.spec.origin,
        data_file=DATA,
        columns=list(data),
        states={state: compartments(state, re.sub(r"^\(cumulative hazard of", "CHZ", state)) for state in states},
        renamed=stream.names.changed(model.users_names(states=False)),
        objective=objective(fit) if fit and np.isfinite(fit.log_likelihood) else None,
        protect=_is_fragile(model),
        importance=method == "importance",
        laplace=stream.has_likelihood or model.spec.settings.curvature == "observed",
        tabled=textwrap.wrap(" ".join(stream.names(each.name) for each in model.parameters), LONGEST_LINE),
    )
    notes = data_notes(model.study) if model.study else []
    if stream.has_likelihood and method != "importance" and model.spec.settings.curvature != "observed":
        notes.append(
            'NONMEM needs LAPLACE for these observations. That is [settings] curvature = "observed", whose '
            "log-likelihood differs a little from the default's."
        )
    if model.study is None:
        absent = (
            f"{model.spec.origin} names no data, so {DATA} is not written. It needs {', '.join(data)}, in that order."
        )
        return {PROGRAM: program}, notes, [*warnings, absent]
    return {PROGRAM: program, DATA: csv_text(data, digits=12)}, notes, warnings
