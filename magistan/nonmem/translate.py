"""A control stream as the sections of a model file.

The code is followed in symbols, which gives each slope, dose and Y as one expression. Y is divided into observations.
THETA, ETA and EPS then become parameters and noise, and the expressions are written out under the stream's names. The
data, where they can be read, say which of the code's cases occur.
"""

import copy
import os
import threading
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from magistan.data.columns.roles import Columns
from magistan.data.read import read_table
from magistan.errors import InputError
from magistan.nonmem import nodes
from magistan.nonmem.abbreviations import read_abbreviations
from magistan.nonmem.cases import Case, check_held, check_reads, without_unset
from magistan.nonmem.code import Program
from magistan.nonmem.compartments import Compartments, read_compartments
from magistan.nonmem.draft import Draft, plain_text
from magistan.nonmem.estimates import Block, Theta
from magistan.nonmem.follow import Followed, Outputs, follow
from magistan.nonmem.inputs import DOSING, Inputs, Rows, read_inputs
from magistan.nonmem.levels import read_level
from magistan.nonmem.linked_errors import add_links, read_links, unlinked
from magistan.nonmem.logarithms import as_measured
from magistan.nonmem.mixture import add_classes, mixture_variables, read_shares
from magistan.nonmem.nodes import COLUMN, ONE, ZERO, Node, leaf
from magistan.nonmem.noise import add_noise, provisional_sd
from magistan.nonmem.observations import Observation, read_observations, with_censoring
from magistan.nonmem.occasions import add_occasions
from magistan.nonmem.parameters import Places, add_effects, add_thetas, known_entries
from magistan.nonmem.priors import Estimates, Initial, add_priors, read_initial
from magistan.nonmem.records import Stream, read_stream
from magistan.nonmem.settings import read_estimation
from magistan.spec.load import build_spec
from magistan.spec.model import ModelSpec
from magistan.spec.writer import model_text

_ORDER = (
    "equations",
    "parameters",
    "definitions",
    "mixture",
    "initial",
    "random",
    "doses",
    "observations",
    "priors",
    "values",
    "data",
    "settings",
)
_TRANSLATING = threading.Lock()  # since all threads share the table that makes equal expressions one node


@dataclass(frozen=True)
class Translation:
    original: Stream  # as it was read, to be translated again for other data
    stream: Stream  # with this translation's notes and warnings
    spec: ModelSpec  # with the model file as its `text`
    thetas: list[Theta]
    omegas: list[Block]
    sigmas: list[Block]
    places: Places
    initial: Initial
    reads: Outputs  # before any variable that some rows do not set was taken to be set


def _rows(stream: Stream, inputs: Inputs, data: Any) -> Rows | None:
    """Return the data, if they are there and hold any observation."""
    sections = {"observations": {"DV": "t" if "TIME" in inputs.section["columns"] else "0"}, "data": inputs.section}
    spec = build_spec(sections, str(stream.path), stream.path.absolute().parent)
    if data is None and not (spec.data.file and os.path.isfile(spec.data.file)):
        return None
    table = read_table(spec.data.file if data is None else data, spec.data)
    return rows if len(table) and (rows := Rows(Columns(spec, table))).observed.any() else None


def _without_first(draft: Draft, data: Rows | None, notes: list[str]) -> None:
    """Read a column's first value from the column itself, which is right in an initial amount or if it is constant."""
    later = [node for key, node in draft.outputs.items() if key[0] != "initial"]
    for line, name in (each.value for each in nodes.leaves(later, nodes.FIRST)):
        check_held([leaf(COLUMN, name)], data, line, "code under A_0FLG", notes)
    draft.rewrite(lambda node: leaf(COLUMN, node.value[1]) if node.kind == nodes.FIRST else node)


def _with_running_time(node: Node) -> Node:
    """Read TIME in `$PRED` as the model's time, except in `trunc`, which takes only columns."""
    column, time = leaf(COLUMN, "TIME"), leaf(nodes.TIME)
    return time if node is column else nodes.replaced(node, {time: column}) if node.kind == "trunc" else node


def _reading(key: tuple[str, ...], data: Rows | None) -> Case:
    """Return the rows from which PREDPP takes an output. The equations follow the row that ends each interval."""
    if data is None or key[0] == "doses":
        return Case((), data.dosed if data else None)
    if key[0] == "initial":
        return Case((), (np.diff(data.subject, prepend=-1) != 0) | (data.column("EVID") >= 3))
    return Case((), data.changes("TIME") | (data.column("SS") > 0))


def _needed(followed: Followed, observations: list[Observation], notes: list[str]) -> Outputs:
    """Drop the compartments that get no dose and bear on no observation, and the outputs that go without saying."""
    model, carrier, outputs, kept = followed.model, followed.carrier, dict(followed.outputs), set[int]()

    def resolved(keys: list[tuple[str, ...]]) -> list[Node]:
        outputs.update({key: carrier.resolved(outputs[key], _reading(key, carrier.data)) for key in keys})
        return [outputs[key] for key in keys]

    roots = resolved([key for key in outputs if key[0] == "doses"])
    roots += [node for each in observations for node in (each.value, *(slope for _, slope in each.errors))]
    while new := nodes.states(roots) - kept:
        if model is None or not new <= set(model.numbers):
            raise InputError(f"the code reads A({max(new)}), which is no compartment of the model. Correct it.")
        kept |= new
        roots = resolved([(section, str(number)) for number in new for section in ("equations", "initial")])
    if model and (idle := [name for at, name in enumerate(model.names, 1) if at not in kept]):
        notes.append(f"These compartments bear on no observation, and are left out: {', '.join(idle)}.")
    return {
        key: node for key, node in outputs.items() if int(key[-1]) in kept and (key[0] != "initial" or node is not ZERO)
    }


def _observation_names(observations: list[Observation], states: dict[int, str]) -> dict[str, Observation]:
    if len(observations) == 1:
        return {"DV": observations[0]}
    read = [sorted(nodes.states([each.value])) for each in observations]
    names = [
        f"DV_{states[own[0]]}" if len(own) == 1 and read.count(own) == 1 else f"DV_{at}"
        for at, own in enumerate(read, 1)
    ]
    return dict(zip(names, observations, strict=True))


def _check_indices(
    draft: Draft, thetas: list[Theta], omegas: list[Block], sigmas: list[Block], errors: set[int]
) -> None:
    etas, epsilons = (sum(len(block.members) for block in blocks) for blocks in (omegas, sigmas))
    errors = errors.union(*draft.used(nodes.SIGMA))
    for name, used, count in (
        ("THETA", draft.used(nodes.THETA), len(thetas)),
        ("ETA", draft.used(nodes.ETA).union(*draft.used(nodes.OMEGA)), etas),
        ("EPS", errors, epsilons),
    ):
        for index in sorted(used - set(range(1, count + 1)))[:1]:
            record = {"ETA": "OMEGA", "EPS": "SIGMA"}.get(name, name)
            raise InputError(
                f"the code reads {name}({index}), but ${record} gives only {count}. Add its initial estimate."
            )
    if draft.used(nodes.EPS):
        raise InputError("an EPS stands outside Y's sum of a prediction and its errors. Use an ETA there.")


def _check_rows(inputs: Inputs, model: Compartments | None, data: Rows | None) -> None:
    if model and data:
        known = [0, *(code for number in model.numbers for code in model.codes(number))]
        known += [-code for number in model.initially_off for code in model.codes(number)]
        if (outside := data.observed & ~np.isin(data.column("CMT"), known)).any():
            raise inputs.lines["CMT"].error(f"CMT on {data.first(outside)} is none that can be observed. Correct it.")


def _warn_of_late_doses(stream: Stream, outputs: Outputs, data: Rows) -> None:
    """Warn where F, D or R may differ: NONMEM reads them from the record after a dose enters, not the dose's own."""
    for (section, key, *number), node in outputs.items():
        if section != "doses" or key not in ("bioavailability", "duration", "rate"):
            continue
        is_late = key == "rate" or outputs.get(("doses", "lag", *number), ZERO) is not ZERO
        subjects = data.subject[data.dosed & (is_late | (data.column("ADDL") > 0))]
        for name in (each.value for each in nodes.leaves([node], COLUMN) if each.value not in DOSING):
            if (changed := data.changes(name) & np.isin(data.subject, subjects)).any():
                stream.warnings.append(
                    f"{stream.path.name}: a dose's {key} reads {name}, which changes on {data.first(changed)}. It is "
                    f"read from the dose's own row, but NONMEM takes it from a later one for a dose that is lagged, "
                    "added by ADDL or still running. Give such doses rows of their own, or expect other estimates."
                )


def _sections(
    draft: Draft, states: dict[int, str], model: Compartments | None, has_cmt: bool
) -> dict[str, dict[str, Any]]:
    texts, definitions = draft.written(states)
    sections: dict[str, dict[str, Any]] = {name: {} for name in _ORDER}
    sections |= {"parameters": draft.parameters, "definitions": definitions}
    sections["random"] = {key: own for key, own in (("correlated", draft.blocks), ("fixed", draft.correlations)) if own}
    for (section, *keys), text in texts.items():
        node = draft.outputs[section, *keys]
        value = node.value if node.kind == nodes.NUMBER and section != "equations" and keys[-1] != "of" else text
        if section == "mixture":
            sections[section][keys[0]] = value
        elif section in ("equations", "initial"):
            sections[section][states[int(keys[0])]] = value
        else:
            key = keys[1] if section == "observations" or keys[0] == "into" else states[int(keys[1])]
            sections[section].setdefault(keys[0], {})[key] = value
    if model and (into := sections["doses"].get("into")):
        default = into.get(str(model.dosed))
        sections["doses"]["into"] = ({"0": default} if default and len(into) > 1 else {}) | into if has_cmt else default
    return sections


def _translate(original: Stream, source: Any, estimates: Estimates | None) -> Translation:
    stream = copy.deepcopy(original)
    inputs, estimation = read_inputs(stream), read_estimation(stream)
    initial, (cluster, clustered) = read_initial(stream, estimation.evaluates), read_level(stream, inputs)
    thetas, omegas, sigmas = estimates or initial.estimates
    prior = initial.prior if estimation.has_prior and not estimates else None
    if initial.prior:
        stream.notes.append(
            "The objective leaves out the prior, which NONMEM's includes."
            if prior
            else "The prior is left out, since no step that estimates uses it last."
        )
    model = None if stream.all("PRED") else read_compartments(stream)
    labels = {"THETA": [each.symbol for each in thetas], "ETA": [each for block in omegas for each in block.symbols]}
    labels["EPS"] = labels["ERR"] = [each for block in sigmas for each in block.symbols]
    labels |= dict.fromkeys(("A", "A_0", "A_INITIAL", "DADT"), model.names if model and stream.all("MODEL") else [])
    abbreviations = read_abbreviations(stream, inputs.columns, labels)
    program, data = Program(inputs, abbreviations, stream.notes), _rows(stream, inputs, source)
    shares = read_shares(stream, inputs, abbreviations, data)
    program.values |= mixture_variables(shares)
    model = (followed := follow(stream, program, model, inputs, data)).model
    if "Y" not in program.values:
        raise InputError("the code never sets Y. Set it in $ERROR or $PRED.")
    held = {
        leaf(nodes.EPS, at): ZERO
        for block in sigmas
        for at in block.members
        if not block.covariance[at - block.first].any()
    }
    y = nodes.replaced(program.values["Y"], held)
    kind = nodes.number(estimation.flag) if estimation.flag else program.values["F_FLAG"]
    observations = read_observations(stream, kind, y, program.lines["Y"], followed.carrier)
    observations, _, flag = with_censoring(observations, [provisional_sd(each, sigmas) for each in observations], data)
    _check_rows(inputs, model, data)
    outputs = _needed(followed, observations, stream.notes)
    if data:
        _warn_of_late_doses(stream, outputs, data)
    _check_outputs(reads := dict(outputs), data, stream.notes)

    draft = Draft(outputs, program.names, {*inputs.section["columns"], *inputs.columns.values()})
    states = {at: draft.fresh(name) for at, name in enumerate(model.names, 1)} if model else {}
    named = _observation_names(observations, states)
    for name, each in named.items():
        draft.outputs["observations", name, "of" if each.errors else "log_likelihood"] = each.value
        draft.outputs |= {("EPS", name, str(index)): slope for index, slope in each.errors}
    add_classes(draft, shares)
    draft.rewrite(without_unset)
    draft.rewrite(lambda node: ONE if node.kind in (nodes.UNSET, nodes.REFUSED) else node)  # which no row reaches
    _without_first(draft, data, stream.notes)
    if model is None:
        draft.rewrite(_with_running_time)
    _check_indices(draft, thetas, omegas, sigmas, {index for each in observations for index, _ in each.errors})
    draft.rewrite(
        {
            leaf(nodes.ETA, at): ZERO
            for block in omegas
            for at in block.members
            if not block.covariance[at - block.first].any()
        }
    )
    places = Places()
    draft.rewrite(known_entries(draft, omegas))
    dosing = [node for key, node in outputs.items() if key[0] == "doses"]
    add_thetas(
        draft, thetas, [*model.positive(program), *dosing] if model else [], places, len(prior.mean) if prior else 0
    )
    occasion = add_occasions(draft, omegas, data, places)
    add_effects(draft, omegas, places, clustered, estimation.evaluates or bool(estimates))
    for link in (links := read_links(named, sigmas, inputs, data)):
        if (link.block.fixed and not estimates) or {link.errors, link.errors[::-1]} & draft.used(nodes.SIGMA):
            raise link.block.line.refusal("a covariance of errors under L2 that is held, or that the code reads,")
    errors = add_noise(draft, named, unlinked(sigmas, links), places)
    measured = {} if links or prior else as_measured(draft, named, errors, places, data)

    sections = _sections(draft, states, model, "CMT" in inputs.columns)
    for name, each in named.items():
        keys: dict[str, Any] = {
            "error": errors.get(name),
            "column": "DV" if name != "DV" else None,
            "where": None if each.where is ONE else plain_text(each.where),
        }
        limit = each.lower_limit
        keys["lower_limit"] = limit and (limit.value if limit.constant is None else limit.constant)
        keys |= measured.get(name, {})
        sections["observations"][name] |= {key: value for key, value in keys.items() if value is not None}
    add_links(sections, links, places)
    if prior:
        add_priors(sections, prior, initial.estimates, places, estimation.section["method"] == "nuts")
    roles = {"cens": flag, "occasion": occasion, "cluster": cluster}
    sections["data"] = inputs.section | {role: name for role, name in roles.items() if name}
    sections["settings"] = dict(estimation.section)
    if cluster and sections["settings"].pop("curvature", None):
        stream.notes.append("With $LEVEL, Laplace's approximation takes the expected curvature, as FOCE does.")
    title = " ".join(line.code.strip() for line in stream.lines("PROBLEM")[:1])
    heading = [f"From {stream.path.name}{': ' * bool(title)}{title}", *dict.fromkeys(stream.notes + stream.warnings)]
    text = model_text(sections, heading, {("parameters", name): remark for name, remark in draft.remarks.items()})
    spec = build_spec(
        {name: own for name, own in sections.items() if own}, str(stream.path), stream.path.absolute().parent
    )
    return Translation(original, stream, replace(spec, text=text), thetas, omegas, sigmas, places, initial, reads)


def _check_outputs(outputs: Outputs, data: Rows | None, notes: list[str]) -> None:
    for key, node in outputs.items():
        check_reads([node], data, _reading(key, data), notes)


def check_patients(made: Translation, columns: Columns) -> None:
    """Refuse a table with rows on which the code would read a variable that it has not set."""
    with _TRANSLATING:
        _check_outputs(made.reads, data := Rows(columns), [])
        last = np.diff(data.subject, append=-1) != 0  # from which a forecast or a new dose goes on
        check_reads([node for key, node in made.reads.items() if key[0] != "initial"], data, Case((), last), [])


def translate(
    source: Stream | str | os.PathLike[str], data: Any = None, estimates: Estimates | None = None
) -> Translation:
    """Translate a control stream for these data, or by default for its own if they are there.

    Any `estimates` take the place of its initial ones.
    """
    stream = source if isinstance(source, Stream) else read_stream(Path(source))
    try:
        with _TRANSLATING:
            return _translate(stream, data, estimates)
    except RecursionError:
        raise InputError(f"{stream.path}: an expression is nested too deeply to be read. Simplify it.") from None
    except InputError as error:
        has_no_place = str(error).startswith(("the code", "an EPS"))
        raise (InputError(f"{stream.path}: {error}") if has_no_place else error) from None
