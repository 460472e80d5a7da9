"""A control stream as the sections of a model file.

The code is followed in symbols, which gives each slope, dose and Y as one expression. Y is divided into observations.
THETA, ETA and EPS then become parameters and noise, and the expressions are written out under the stream's names. The
data, where they can be read, say which of the code's cases occur.
"""

import copy
import os
import re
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
from magistan.nonmem.code import Program, refused
from magistan.nonmem.compartments import Compartments, read_compartments
from magistan.nonmem.draft import Draft, plain_text
from magistan.nonmem.estimates import Block, Theta, read_blocks, read_thetas
from magistan.nonmem.inputs import DOSING, Inputs, Rows, read_inputs
from magistan.nonmem.nodes import COLUMN, ONE, STATE, ZERO, Node, leaf
from magistan.nonmem.noise import add_noise, provisional_sd
from magistan.nonmem.observations import Observation, read_observations, with_censoring
from magistan.nonmem.occasions import add_occasions
from magistan.nonmem.parameters import Places, add_effects, add_thetas, known_entries
from magistan.nonmem.records import Line, Stream, read_stream
from magistan.nonmem.settings import read_estimation
from magistan.spec.load import build_spec
from magistan.spec.model import ModelSpec
from magistan.spec.writer import model_text

_ORDER = ("equations", "parameters", "definitions", "initial", "random", "doses", "observations", "data", "settings")
_DOSE_KEYS = {"F": "bioavailability", "ALAG": "lag", "D": "duration", "R": "rate"}
_TRANSLATING = threading.Lock()  # since all threads share the table that makes equal expressions one node
Outputs = dict[tuple[str, ...], Node]
Estimates = tuple[list[Theta], list[Block], list[Block]]  # THETA, OMEGA and SIGMA


@dataclass(frozen=True)
class Translation:
    original: Stream  # as it was read, to be translated again for other data
    stream: Stream  # with this translation's notes and warnings
    spec: ModelSpec  # with the model file as its `text`
    thetas: list[Theta]
    omegas: list[Block]
    sigmas: list[Block]
    places: Places
    reads: Outputs  # before any variable that some rows do not set was taken to be set


def _rows(stream: Stream, inputs: Inputs, data: Any) -> Rows | None:
    """Return the data, if they are there and hold any observation."""
    sections = {"observations": {"DV": "t" if "TIME" in inputs.section["columns"] else "0"}, "data": inputs.section}
    spec = build_spec(sections, str(stream.path), stream.path.absolute().parent)
    if data is None and not (spec.data.file and os.path.isfile(spec.data.file)):
        return None
    table = read_table(spec.data.file if data is None else data, spec.data)
    return rows if len(table) and (rows := Rows(Columns(spec, table))).observed.any() else None


def _check_places(program: Program, pk: dict[str, Line], model: Compartments, des: dict[str, Line]) -> None:
    """Refuse what PREDPP would take from the code, if it is set where that does not look or has no compartment."""
    for name, line in program.lines.items():
        if match := re.fullmatch(r"(A_0|DADT)\((.*)\)|ALAG([1-9]\d*)", name):
            record, own = ("$DES", des) if match[1] == "DADT" else ("$PK", pk)
            is_own = (match[2] or match[3]) in map(str, model.numbers)
            if match[1] and not is_own:
                raise line.error(f"{name} belongs to no compartment of the model. Correct it.")
            if is_own and own.get(name) != line:
                raise line.error(f"{name} has no effect outside {record}. Move it there.")


def _follow(stream: Stream, program: Program, model: Compartments | None, inputs: Inputs, data: Rows | None) -> Outputs:
    """Read all of the code, and return what PREDPP takes from it, by section and compartment."""
    if model is None:
        for name in ("PK", "DES", "ERROR", "MODEL"):
            stream.forbid(name, "beside $PRED")
        stream.options("SUBROUTINES")  # which refuses a user's own Fortran
        program.run(stream.lines("PRED"))
        return {}
    program.run(stream.lines(stream.require("PK").name))
    values, pk, outputs = dict(program.values), dict(program.lines), Outputs()
    for name, line in pk.items():
        if STATE in values[name].kinds:
            program.values[name] = values[name] = refused(
                line, f"A(…) in $PK, which {name} reads as it was on the last record,"
            )
    given = {model.dosed} if "CMT" not in inputs.columns else set(model.numbers)
    if data:
        given = {each or model.dosed for each in data.column("CMT")[data.dosed]} & set(model.numbers)
    for number in model.numbers:
        outputs["initial", str(number)] = values.get(f"A_0({number})", ZERO)
        for prefix, key in _DOSE_KEYS.items() if number in given and "AMT" in inputs.columns else ():
            name = f"{prefix}{number}"
            if name in values and (len(prefix) > 1 or prefix == "F" or "RATE" in inputs.columns):
                if name not in pk:
                    raise inputs.lines[inputs.columns[name]].error(
                        f"the column {name} has the name of a dose's {key}. Rename it, and set {name} in $PK."
                    )
                outputs["doses", key, str(number)] = values[name]
        if number in given and "AMT" in inputs.columns:
            outputs["doses", "into", str(number)] = leaf(STATE, number)
    prediction = model.prediction(program)
    program.values["T"] = leaf(nodes.TIME)
    program.run(stream.lines("DES"))
    slopes, des = model.slopes(program), {name: line for name, line in program.lines.items() if pk.get(name) != line}
    outputs |= {("equations", str(at)): slope for at, slope in enumerate(slopes, 1)}
    started = {number for number in model.numbers if outputs["initial", str(number)] is not ZERO}
    model.check_initially_off(slopes, given, started)
    program.values |= {"F": prediction, "CALLFL": nodes.number(-1)} | ({"T": values["T"]} if "T" in values else {})
    program.run(stream.lines(stream.require("ERROR").name))
    _check_places(program, pk, model, des)
    reads_f = any(re.search(r"(?i)\bF\b", line.code) for line in stream.lines("ERROR"))
    if "SC" in pk and stream.all("MODEL") and f"S{model.observed}" not in pk and reads_f:
        raise pk["SC"].refusal("SC with $MODEL", f"Write S{model.observed}, or give the variable another name.")

    read = set(nodes.walk([*outputs.values(), program.values.get("Y", ZERO)]))
    if "CALLFL" in pk and (flag := values["CALLFL"]) in (ZERO, ONE):
        skipped = ~data.changes("TIME") if data and flag is ZERO else True
        held = [values[name] for name in pk if values[name] in read]
        check_held(held, data, pk["CALLFL"], "CALLFL in $PK", stream.notes, skipped)
    if program.values["CALLFL"] is ONE:
        y = nodes.replaced(program.values.get("Y", ZERO), {prediction: ONE})
        if y.kinds - {nodes.EPS}:
            raise program.lines["CALLFL"].refusal("calling $ERROR once for each subject, where Y reads more than F,")
    return outputs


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


def _needed(outputs: Outputs, observations: list[Observation], model: Compartments | None, notes: list[str]) -> Outputs:
    """Drop the compartments that get no dose and bear on no observation, and the outputs that go without saying."""
    roots = [node for key, node in outputs.items() if key[0] == "doses"]
    roots += [node for each in observations for node in (each.value, *(slope for _, slope in each.errors))]
    kept: set[int] = set()
    while new := {each.value for each in nodes.leaves(roots, STATE)} - kept:
        if model is None or not new <= set(model.numbers):
            raise InputError(
                f"the code reads A({max(new)}), which is no compartment of the model. The output compartment is not "
                "supported: give it an equation in $DES."
            )
        kept |= new
        roots = [outputs["equations", str(number)] for number in new]
    if model and (idle := [name for at, name in enumerate(model.names, 1) if at not in kept]):
        notes.append(f"These compartments bear on no observation, and are left out: {', '.join(idle)}.")
    return {
        key: node for key, node in outputs.items() if int(key[-1]) in kept and (key[0] != "initial" or node is not ZERO)
    }


def _observation_names(observations: list[Observation], states: dict[int, str]) -> dict[str, Observation]:
    if len(observations) == 1:
        return {"DV": observations[0]}
    read = [nodes.leaves([each.value], STATE) for each in observations]
    names = [
        f"DV_{states[own[0].value]}" if len(own) == 1 and read.count(own) == 1 else f"DV_{at}"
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


def _check_rows(
    inputs: Inputs, model: Compartments | None, data: Rows | None, sigmas: list[Block], observations: list[Observation]
) -> None:
    errors = [index for each in observations for index, _ in each.errors]
    is_paired = len(set(errors)) < len(errors) or any(
        len(each.members) > 1 and np.tril(each.covariance, -1).any() for each in sigmas
    )
    if "L2" in inputs.columns and is_paired:
        raise inputs.lines["L2"].refusal(
            "L2, which correlates the errors of several rows,", "Drop it to take them as independent."
        )
    if model and data and (outside := data.observed & ~np.isin(data.column("CMT"), (0, *model.numbers))).any():
        raise inputs.lines["CMT"].refusal(
            f"an observation of the output compartment, as on {data.first(outside)},",
            "Give it a compartment of its own.",
        )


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
    sections["random"] = {"correlated": draft.blocks} if draft.blocks else {}
    for (section, *keys), text in texts.items():
        node = draft.outputs[section, *keys]
        value = node.value if node.kind == nodes.NUMBER and section != "equations" and keys[-1] != "of" else text
        if section in ("equations", "initial"):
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
    thetas = read_thetas(stream, estimation.evaluates)
    omegas, sigmas = (read_blocks(stream, name, estimation.evaluates) for name in ("OMEGA", "SIGMA"))
    thetas, omegas, sigmas = estimates or (thetas, omegas, sigmas)
    model = None if stream.all("PRED") else read_compartments(stream)
    labels = {"THETA": [each.symbol for each in thetas], "ETA": [each for block in omegas for each in block.symbols]}
    labels["EPS"] = labels["ERR"] = [each for block in sigmas for each in block.symbols]
    labels |= dict.fromkeys(("A", "A_0", "A_INITIAL", "DADT"), model.names if model and stream.all("MODEL") else [])
    program = Program(inputs, read_abbreviations(stream, inputs.columns, labels), stream.notes)
    data = _rows(stream, inputs, source)
    outputs = _follow(stream, program, model, inputs, data)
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
    observations = read_observations(stream, kind, y, program.lines["Y"], data)
    observations, _, flag = with_censoring(observations, [provisional_sd(each, sigmas) for each in observations], data)
    _check_rows(inputs, model, data, sigmas, observations)
    outputs = _needed(outputs, observations, model, stream.notes)
    if data:
        _warn_of_late_doses(stream, outputs, data)
    _check_outputs(reads := dict(outputs), data, stream.notes)

    draft = Draft(outputs, program.names, {*inputs.section["columns"], *inputs.columns.values()})
    states = {at: draft.fresh(name) for at, name in enumerate(model.names, 1)} if model else {}
    named = _observation_names(observations, states)
    for name, each in named.items():
        draft.outputs["observations", name, "of" if each.errors else "log_likelihood"] = each.value
        draft.outputs |= {("EPS", name, str(index)): slope for index, slope in each.errors}
    draft.rewrite({leaf(nodes.MTIME, name): program.values.get(name, ZERO) for name in draft.used(nodes.MTIME)})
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
    add_thetas(draft, thetas, [*model.positive(program), *dosing] if model else [], places)
    occasion = add_occasions(draft, omegas, data, places)
    add_effects(draft, omegas, places)
    errors = add_noise(draft, named, sigmas, places)

    sections = _sections(draft, states, model, "CMT" in inputs.columns)
    for name, each in named.items():
        keys: dict[str, Any] = {
            "error": errors.get(name),
            "column": "DV" if name != "DV" else None,
            "where": None if each.where is ONE else plain_text(each.where),
        }
        limit = each.lower_limit
        keys["lower_limit"] = limit and (limit.value if limit.constant is None else limit.constant)
        sections["observations"][name] |= {key: value for key, value in keys.items() if value is not None}
    sections["data"] = inputs.section | ({"cens": flag} if flag else {}) | ({"occasion": occasion} if occasion else {})
    sections["settings"] = estimation.section
    title = " ".join(line.code.strip() for line in stream.lines("PROBLEM")[:1])
    heading = [f"From {stream.path.name}{': ' * bool(title)}{title}", *dict.fromkeys(stream.notes + stream.warnings)]
    text = model_text(sections, heading, {("parameters", name): remark for name, remark in draft.remarks.items()})
    spec = build_spec(
        {name: own for name, own in sections.items() if own}, str(stream.path), stream.path.absolute().parent
    )
    return Translation(original, stream, replace(spec, text=text), thetas, omegas, sigmas, places, reads)


def _check_outputs(outputs: Outputs, data: Rows | None, notes: list[str]) -> None:
    for key, node in outputs.items():
        rows = None if data is None else data.dosed if key[0] == "doses" else data.every
        check_reads([node], data, Case((), rows), notes)


def check_patients(made: Translation, columns: Columns) -> None:
    """Refuse a table with rows on which the code would read a variable that it has not set."""
    with _TRANSLATING:
        _check_outputs(made.reads, Rows(columns), [])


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
