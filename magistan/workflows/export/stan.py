"""The MAGI-ME posterior as a Stan program that stands alone, with its data and initial values.

It is the posterior that the method `nuts` samples, on the same grid and with the same priors. That method's own program
is written for speed, in coordinates from a Laplace fit. This one is written to be read.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import stanio
import sympy

from magistan.core.limits import NEARLY_ZERO, integrable
from magistan.core.population import FLAT_WIDTH
from magistan.estimators.nuts.fit import Pilot
from magistan.magi.curves import swept_curves
from magistan.magi.grid import TRAPEZOID_ROW, Grid
from magistan.results.estimates.quantities import natural_draws, quantities
from magistan.spec.model import Endpoint, Parameter, Prior, hazard_state
from magistan.spec.noise import BERNOULLI, COUNTS, CUT, EVENT, NOISE_MODELS, NORMAL, ORDINAL
from magistan.spec.occasions import OCCASION
from magistan.spec.syntax import Tree
from magistan.stan.coordinates import spreads
from magistan.stan.joint import sampler_slack
from magistan.workflows.export.printing import ATOM, POWER, Code, Names, Printer, render
from magistan.workflows.export.records import censored_sides, covariate_values, data_notes, last_rows
from magistan.workflows.export.scope import Scope
from magistan.workflows.export.statements import (
    KNOWN_SD,
    LAST_DOSE,
    LAST_ROW,
    SINCE_DOSE,
    TIME,
    Statements,
    bounds,
    formula,
    name,
    number,
)

SCOPE = Scope("Stan", ("parameters.prior", "observations.prior", "observations.df", "random.prior"), free_starts=True)
PROGRAM = "model.stan"
AT_RISK = "(at risk)"
# An effect is sampled in units of its SD if the data leave more than this share of its variance in most subjects.
WEAKLY_INFORMED = 0.25
NEWTON_STEPS = 5  # at each node of a nonlinear system
# Stan's own words, and then the template's.
_RESERVED = (
    "for|in|while|repeat|until|if|then|else|true|false|target|functions|model|data|parameters|quantities|transformed|"
    "generated|int|real|complex|vector|simplex|ordered|matrix|array|tuple|void|return|break|continue|print|reject|"
    "profile|lower|upper|offset|multiplier|jacobian|var|fvar|auto|export|extern|static|struct|typedef|"
    r"\w+_(vector|matrix|ordered|corr|cov|error|lpdf|lpmf|lupdf|lupmf|cdf|lcdf|lccdf|rng|lp|jacobian)|"
    "[SUNJOMPCL]|[tijklmoshuxyf]|theta|given|kind|side|prediction|scale|slack|residual|known|miss|level|dose|reset|"
    r"infusion|jump|unit|subject|row|back|step|slopes?|log_lik|x_observed|on_[xf]|predict|\w+_given|observed_\w*[^_]|"
    "initial_values|bioavailability|node|nudged?|unit_subject|together|jump_unit|slope_by_x|newton_steps?|unsolved|count"
)
_SCALES = {"log": ("log({})", "exp({})"), "logit": ("logit({})", "inv_logit({})"), "identity": ("{}", "{}")}


class StanPrinter(Printer):
    """Every number is a real one, since Stan divides whole numbers without a remainder."""

    functions = {"phi": "Phi", "min": "fmin", "max": "fmax"}  # noqa: RUF012

    def __init__(self, names: Names, model: Statements) -> None:
        super().__init__(names)
        self.model = model

    def number(self, value: float) -> str:
        return repr(float(value))

    def code(self, tree: Tree) -> Code:
        """A curve may dip just under zero, where a fractional power has no value."""
        if tree.kind == "power" and tree.operands[1].kind == "number" and tree.operands[1].number.is_integer():
            return f"{self(tree.operands[0], ATOM)}^{tree.operands[1].number:.0f}", POWER
        if tree.kind in ("power", "sqrt", "log") and self.model.is_dynamic(tree.operands[0]):
            tree = Tree(tree.kind, (Tree("max", (tree.operands[0], number(NEARLY_ZERO))), *tree.operands[1:]))
        return super().code(tree)

    def choice(self, condition: Tree, yes: Tree, no: Tree) -> Code:
        return f"({self.condition(condition)} ? {self(yes)} : {self(no)})", ATOM


@dataclass(frozen=True)
class Variable:
    """One of the program's `parameters`."""

    declaration: str  # its type
    name: str
    start: Any
    priors: tuple[str, ...] = ()
    remark: str = ""


def _call(prior: Prior) -> str:
    arguments = (repr(float(each)).removesuffix(".0") for each in prior.arguments)
    return f"{prior.family}({', '.join(arguments)})"


@dataclass
class Program:
    model: Statements
    pilot: Pilot

    @property
    def grid(self) -> Grid:
        return self.pilot.mode.stage.marginal.problem.grid

    @cached_property
    def names(self) -> Names:
        names = Names(_RESERVED)
        names.given[TIME] = "t"
        for key in self.model.users_names():
            names(key)
        return names

    @cached_property
    def code(self) -> StanPrinter:
        return StanPrinter(self.names, self.model)

    @cached_property
    def theta(self) -> list[str]:
        free = (f"{self.model.spec.states[each.state]}(0)" for each in self.grid.system.free_starts)
        return [*(each.name for each in self.model.parameters), *free]

    @cached_property
    def given(self) -> list[str]:
        """What the functions read from the data."""
        model, read = self.model, self.model.reads(self.model.outputs)
        further = [key for key in (SINCE_DOSE, LAST_DOSE, KNOWN_SD) if key in read]
        at_risk = [f"{AT_RISK} of {each}" for each in model.spec.events]
        return [*(each.name for each in model.covariates), *further, *at_risk, *[LAST_ROW] * bool(at_risk)]

    def preamble(self, trees: list[Tree]) -> list[str]:
        """Return the statements that give a function's expressions the names that they read."""
        read, names = self.model.reads(trees), self.names
        sources = {"theta": self.theta, "given": self.given, "x": list(self.model.equations)}
        lines = [
            f"real {names(key)} = {vector}[{at}];"
            for vector, keys in sources.items()
            for at, key in enumerate(keys, 1)
            if key in read
        ]
        return lines + [f"real {names(key)} = {self.code(tree)};" for key, tree in self.model.needed(trees).items()]

    def by_state(self, trees: dict[str, Tree], otherwise: float) -> dict[str, Any]:
        """Return a function that has a result for each state."""
        results = {state: self.code(trees.get(state, number(otherwise))) for state in self.model.equations}
        return {"preamble": self.preamble(list(trees.values())), "results": results}

    def slope(self) -> dict[str, Any]:
        slopes = dict(self.model.equations)
        for each in self.model.spec.events:
            parts = {"at_risk": name(f"{AT_RISK} of {each}"), "hazard": slopes[hazard_state(each)]}
            slopes[hazard_state(each)] = formula("ifelse(at_risk, hazard, 0)", **parts)
        return self.by_state(slopes, 0)

    def term(self, endpoint: Endpoint, term: str) -> str:
        return self.names(f"({term} of {endpoint.name})", f"{term}_{endpoint.name}")

    def observation(self, endpoint: Endpoint) -> dict[str, Any]:
        model, noise = self.model, NOISE_MODELS[endpoint.error]
        stated, terms = model.stated_sd(endpoint), {term: self.term(endpoint, term) for term in endpoint.terms}
        sizes = [self.code(stated, POWER)] if stated else terms.values()
        parts = [
            f"{size} * abs(prediction)" if power else size for size, power in zip(sizes, noise.powers, strict=False)
        ]
        scale = " + ".join(parts) if noise.summed or len(parts) < 2 else f"hypot({', '.join(parts)})"
        further = [name(hazard_state(endpoint.name)), name(LAST_ROW)] * (endpoint.distribution == EVENT)
        return {
            "endpoint": endpoint,
            "prediction": self.code(model.prediction(endpoint)),
            "preamble": self.preamble([*further, *filter(None, [stated])]),
            "scale": f"abs({scale})" if endpoint.companion is not None else scale,
            "logarithmic": noise.logarithmic,
            "censored": endpoint.distribution == NORMAL and model.is_censored(endpoint),
            "terms": [self.term(endpoint, "cuts")] if endpoint.distribution == ORDINAL else list(terms.values()),
            "further": [self.names(each.name) for each in further],
        }

    @cached_property
    def _defaults(self) -> dict[int, Prior]:
        """The default priors, by their place among the population's parameters."""
        return {each.place: Prior("normal", (each.location, each.scale)) for each in self.pilot.priors.defaults}

    def _fixed_effect(self, parameter: Parameter, place: int) -> Variable:
        own, prior = self.names(parameter.name), parameter.prior or self._defaults[place]
        sides = zip(("lower", "upper"), bounds(parameter), strict=True)
        limits = ", ".join(f"{side}={bound!r}" for side, bound in sides if bound is not None)
        lines = [f"{own} ~ {'log' * (parameter.scale == 'log')}{_call(prior)};"]
        if parameter.scale == "logit" or (parameter.scale == "log" and prior.family != "normal"):
            jacobian = f"-log({own})" + f" - log1m({own})" * (parameter.scale == "logit")
            lines = [
                f"{_SCALES[parameter.scale][0].format(own)} ~ {_call(prior)};",
                f"target += {jacobian};  // its Jacobian",
            ]
        return Variable(f"real<{limits}>" if limits else "real", own, self.model.typical(parameter), tuple(lines))

    def _sd(self, parameter: Parameter) -> str:
        """Return the code for the SD of a random effect."""
        if parameter.sd is not None:
            return repr(parameter.sd)
        wish = (
            f"occasion_sd_{self.names(parameter.effect_on)}"
            if parameter.effect_on
            else f"sd_{self.names(parameter.name)}"
        )
        return self.names(f"(SD of {parameter.name})", wish)

    def _correlation(self, block: list[Parameter]) -> str:
        return self.names(f"(correlations of {block[0].name})", "_".join(["cor", *(each.name for each in block)]))

    def population(self) -> list[Variable]:
        model, layout, wishart = self.model, self.pilot.priors.layout, self.model.spec.random.prior
        parameters = layout.system.parameters
        found = [self._fixed_effect(parameters[index], place) for place, index in enumerate(layout.fixed)]
        for index, _, diagonal, _ in spreads(layout):
            if diagonal is not None:
                own = self._sd(parameters[index])
                priors = () if wishart else (f"{own} ~ {_call(self._defaults[diagonal])};",)
                found.append(Variable("real<lower=0>", own, model.sd(parameters[index]), priors))
        for block in (each for each in model.blocks if len(each) > 1):
            own = self._correlation(block)
            start = 0.9 * model.correlation(block) + 0.1 * np.eye(len(block))
            found.append(
                Variable(f"corr_matrix[{len(block)}]", own, start, () if wishart else (f"{own} ~ lkj_corr(1);",))
            )
        return found

    def noise(self) -> list[Variable]:
        layout, found = self.pilot.priors.layout, []
        places = {(each.endpoint, each.name): at for at, each in enumerate(layout.noise, layout.slices[2].start)}
        for index, endpoint in enumerate(self.model.spec.endpoints):
            values = [self.model.value("noise", endpoint.name, term) for term in endpoint.terms]
            priors = [endpoint.prior or self._defaults[places[index, term]] for term in endpoint.terms]
            if endpoint.distribution == ORDINAL:
                own = self.term(endpoint, "cuts")
                lines = tuple(f"{own}[{at}] ~ {_call(prior)};" for at, prior in enumerate(priors, 1))
                found.append(Variable(f"ordered[{len(values)}]", own, values, lines))
            for term, value, prior in zip(endpoint.terms, values, priors, strict=True):
                own = self.term(endpoint, term) if not term.startswith(CUT) else ""
                lines = (f"{own} ~ {_call(prior)};",)
                if endpoint.prior:
                    stated = _call(prior).replace("inverse", "inv")
                    lines = (f"square({own}) ~ {stated};", f"target += log({own});  // its Jacobian")
                found += [Variable("real<lower=0>", own, value, lines)] * bool(own)
        return found

    def _mean(self, parameter: Parameter) -> str:
        typical = self.names(parameter.name) if parameter.value is None else repr(parameter.value)
        return "0" if parameter.effect_on else _SCALES[parameter.scale][0].format(typical)

    def _effect(self, parameter: Parameter) -> str:
        if parameter.effect_on:
            return self.names(parameter.name, f"{self.names(parameter.effect_on)}_occasion")
        prefix = f"{parameter.scale}_" * (parameter.scale != "identity")
        return self.names(f"({parameter.name} of each subject)", f"{prefix}{self.names(parameter.name)}_subject")

    @cached_property
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's subject and occasion (2, units), and each record's unit. Without occasions they are subjects."""
        study, records = self.grid.study, self.grid.study.records
        occasion = covariate_values(self.model.spec, study)[0].get(OCCASION, 0 * records.time + 1).astype(int) - 1
        units, unit = np.unique([records.subject, occasion], axis=1, return_inverse=True)
        return units, unit.ravel()

    def effects(self) -> list[Variable]:
        layout, at = self.pilot.priors.layout, self.pilot.mode.stage.optimum.at
        system, found, (subject, occasion) = layout.system, [], self.units[0]
        for row in layout.random:
            each = system.parameters[row]
            mean, sd = self._mean(each), self._sd(each)
            is_weak = each.effect_on or np.median(at.covariance[row, row]) > WEAKLY_INFORMED * self.model.sd(each) ** 2
            kind = f"vector<offset={mean}, multiplier={sd}>" if is_weak else "vector"
            start = at.phi[row + occasion * len(self.model.by_occasion), subject] if each.effect_on else at.phi[row]
            alone = (each.name,) in system.spec.random.blocks
            priors = (f"{self._effect(each)} ~ normal({mean}, {sd});",) * alone
            found.append(Variable(f"{kind}[{'U' if each.effect_on else 'S'}]", self._effect(each), start, priors))
        for row, start in enumerate(system.free_starts, len(system.parameters)):
            own = self.names(f"(start of {start.state})", f"{system.spec.states[start.state]}_start")
            prior = start.free.prior or Prior("normal", (0, float(f"{FLAT_WIDTH * layout.sizes[row]:.3g}")))
            found.append(Variable("vector[S]", own, at.phi[row], (f"{own} ~ {_call(prior)};",)))
        return found

    def blocks(self) -> list[dict[str, Any]]:
        """Return each block of random effects, an occasion's included."""
        return [
            {
                "effects": list(map(self._effect, block)),
                "means": list(map(self._mean, block)),
                "sds": list(map(self._sd, block)),
                "correlation": self._correlation(block) if len(block) > 1 else None,
            }
            for block in (*self.model.blocks, *([each] for each in self.model.by_occasion.values()))
        ]

    def individual(self) -> dict[str, str]:
        """Return the code for each entry of θ, for subject s on unit u."""
        found = {}
        for each in self.model.parameters:
            shift = self.model.by_occasion.get(each.name)
            own = [f"{self._effect(each)}[s]" if each.random else self._mean(each)]
            own += [f"{self._effect(shift)}[u]"] if shift else []
            typical = self.names(each.name) if each.value is None else repr(each.value)
            found[each.name] = _SCALES[each.scale][1].format(" + ".join(own)) if each.random or shift else typical
        starts = (self.names(f"(start of {each.state})") for each in self.grid.system.free_starts)
        return found | {key: f"{own}[s]" for key, own in zip(self.theta[len(found) :], starts, strict=True)}

    @property
    def has_counts(self) -> np.ndarray:
        """Flag the endpoints whose values are whole numbers."""
        return np.array([each.distribution in (*COUNTS, BERNOULLI, ORDINAL) for each in self.model.spec.endpoints])

    def _given(self, values: dict[str, Any], count: int) -> np.ndarray:
        columns = [np.broadcast_to(values.get(key, 0.0), count) for key in self.given]
        return np.nan_to_num(np.reshape(columns, (len(columns), count)).T)

    def data(self) -> dict[str, Any]:
        model, grid, stage = self.model, self.grid, self.pilot.mode.stage
        study, timeline, system, spec = grid.study, grid.timeline, grid.system, model.spec
        observed, (own, between), (units, unit) = study.observations, covariate_values(spec, study), self.units
        record, clock = timeline.record[grid.segment], grid.slope_inputs()[0]
        at_nodes = {key: values[record] for key, values in between.items()}
        at_observations = {key: values[observed.record] for key, values in own.items()}
        if spec.reads_doses:
            arrival, amount = timeline.last_doses[:2, grid.segment]
            at_nodes |= {SINCE_DOSE: (clock - arrival) * (amount > 0), LAST_DOSE: amount}
            at_observations |= {key: at_nodes[key][grid.observation_node] for key in (SINCE_DOSE, LAST_DOSE)}
        for each in spec.endpoints:
            # A hazard that is infinite where its clock starts counts as zero at that one time.
            is_singular = each.distribution == EVENT and integrable(each.of, sympy.S.NaN) is not sympy.S.NaN
            since = at_nodes[SINCE_DOSE] if SINCE_DOSE in model.reads([model.prediction(each)]) else clock
            at_nodes[f"{AT_RISK} of {each.name}"] = (since > 0) | (not is_singular)
        at_observations |= {KNOWN_SD: observed.known_sd, LAST_ROW: last_rows(study)}
        into = np.array([[each.state == state for each in spec.routes] for state in spec.states], float)
        y = observed.value.copy()
        for index, each in enumerate(spec.endpoints):
            if each.distribution == ORDINAL:
                y[observed.endpoint == index] = np.searchsorted(each.levels, y[observed.endpoint == index]) + 1
        data = {
            "S": len(study.subjects), "O": len(y), "y": y, "kind": observed.endpoint + 1,
            "side": censored_sides(study), "observed_time": study.records.time[observed.record],
            "observed_unit": unit[observed.record] + 1, "observed_given": self._given(at_observations, len(y)),
            "observed_row": study.records.row[observed.record], "U": units.shape[1], "unit_subject": units[0] + 1,
        }  # fmt: skip
        if self.has_counts.any():
            data["count"] = (y * self.has_counts[observed.endpoint]).astype(int)
        if not model.equations:
            return data
        at, rows, jumps = stage.optimum.at, grid.rows[grid.row], timeline.jump_inputs
        noise = self.pilot.priors.layout.resolvable(at.omega).noise
        kept = slice(int(not spec.has_equations), None)  # a model with no equations has a state that stays empty
        first = 1 + len(spec.covariates)
        weights = np.abs(rows[:, 1::2]) + np.abs(rows[:, 2::2])
        at_jumps = {key: values[timeline.start.record] for key, values in own.items()}
        return data | {
            "N": grid.size, "L": weights.shape[1], "t": clock, "unit": unit[record] + 1,
            "given": self._given(at_nodes, grid.size), "node": grid.observation_node + 1,
            "infusion": (into @ timeline.rates)[kept, grid.segment].T,
            "h": rows[:, 0] * grid.step, "on_x": rows[:, 1::2], "on_f": rows[:, 2::2] * grid.step[:, None],
            "back": ((weights > 0) * np.arange(1, weights.shape[1] + 1)).max(axis=1),
            "slack": sampler_slack(stage.marginal.problem, at, noise)[kept].T,
            "level": np.fmax(np.abs(swept_curves(grid, at.phi)[kept]).max(axis=1), NEARLY_ZERO),
            "newton_steps": NEWTON_STEPS if not system.is_linear else 1 + (system.is_timed or spec.reads_doses),
            "J": len(grid.jump_node), "jump": (grid.row < TRAPEZOID_ROW) * (grid.segment + 1),
            "reset": 1 * timeline.reset, "dose": (into @ jumps[first + 1 : first + 1 + len(spec.routes)])[kept].T,
            "jump_unit": unit[timeline.start.record] + 1, "jump_given": self._given(at_jumps, len(grid.jump_node)),
        }  # fmt: skip


def _check_grid(model: Statements, grid: Grid) -> None:
    """Refuse a model whose grid depends on its parameters."""
    system, remedy = grid.system, "`magistan stancode --method nuts` prints a program that does, but is hard to edit."
    doubts = {
        "a lag, duration, rate or time of a switch that is estimated": grid.timeline.moves.any(),
        "a comparison on a state in [equations]": system.ramps,
        "SS = 2 beside covariates that change": system.layers,
        "a dose at steady state beside t in [equations]": system.is_timed and grid.study.records.steady.any(),
    }
    if found := [what for what, holds in doubts.items() if holds]:
        raise SCOPE.refusal(model.spec, ", or ".join(found), remedy)


def stan_files(pilot: Pilot) -> tuple[dict[str, str], list[str], list[str]]:
    """Return the files by name, then notes, then warnings."""
    layout, stage = pilot.priors.layout, pilot.mode.stage
    values = dict(zip(quantities(layout), natural_draws(layout, stage.omega).tolist(), strict=True))
    model = Statements(layout.system.spec, values, stage.mesh.grid.study)
    SCOPE.check_study(model)
    program = Program(model, pilot)
    _check_grid(model, program.grid)
    variables = {"population": program.population(), "noise": program.noise(), "effects": program.effects()}
    shares = {state: tree for (key, state), tree in model.dosing.items() if key == "bioavailability"}
    code = render(
        "standalone.stan.jinja",
        **variables,
        model=model,
        counts=program.has_counts.any().item(),
        theta=program.individual(),
        given=[program.names(key) for key in program.given],
        blocks=program.blocks(),
        slope=program.slope(),
        initial=program.by_state(model.initial, 0),
        shares=program.by_state(shares, 1),
        predicting=program.preamble([model.prediction(each) for each in model.spec.endpoints]),
        observations=[program.observation(each) for each in model.spec.endpoints],
        renamed=program.names.changed(model.users_names()),
    )
    data = program.data()
    starts = {each.name: each.start for own in variables.values() for each in own}
    starts |= {"residual": np.zeros_like(data["slack"])} if model.equations else {}
    files = {PROGRAM: code, "data.json": stanio.dump_stan_json(data), "inits.json": stanio.dump_stan_json(starts)}
    doubt = "The Laplace fit that chose the grid and the priors did not converge. Check the sampler's diagnostics."
    return files, [*pilot.priors.notes, *data_notes(program.grid.study)[1:2]], [doubt] * (not stage.optimum.converged)
