"""Following a stream's code through one record, in the order in which PREDPP calls it."""

import re
from dataclasses import dataclass

from magistan.nonmem import nodes
from magistan.nonmem.carried import Carrier, as_last_called
from magistan.nonmem.cases import check_held
from magistan.nonmem.code import Program, refused
from magistan.nonmem.compartments import Compartments
from magistan.nonmem.inputs import Inputs, Rows
from magistan.nonmem.nodes import ONE, STATE, ZERO, Node, leaf, make
from magistan.nonmem.records import Line, Stream
from magistan.nonmem.turning_off import uses_output, with_switches

_DOSE_KEYS = {"F": "bioavailability", "ALAG": "lag", "D": "duration", "R": "rate"}
Outputs = dict[tuple[str, ...], Node]


@dataclass(frozen=True)
class Followed:
    model: Compartments | None  # with the output compartment, if that is used
    outputs: Outputs  # what PREDPP takes from the code, by section and compartment
    carrier: Carrier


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


def _doses(values: dict[str, Node], pk: dict[str, Line], given: set[int], inputs: Inputs) -> Outputs:
    outputs = Outputs()
    for number in sorted(given) if "AMT" in inputs.columns else ():
        for prefix, key in _DOSE_KEYS.items():
            name = f"{prefix}{number}"
            if name in values and (len(prefix) > 1 or prefix == "F" or "RATE" in inputs.columns):
                if name not in pk:
                    raise inputs.lines[inputs.columns[name]].error(
                        f"the column {name} has the name of a dose's {key}. Rename it, and set {name} in $PK."
                    )
                outputs["doses", key, str(number)] = values[name]
        outputs["doses", "into", str(number)] = leaf(STATE, number)
    return outputs


def _run_pk(stream: Stream, program: Program, data: Rows | None) -> None:
    program.run(stream.lines(stream.require("PK").name))
    for name, line in program.lines.items():
        if STATE in program.values[name].kinds:
            program.values[name] = refused(line, f"A(…) in $PK, which {name} reads as it was on the last record,")
    if (flag := program.values.get("CALLFL")) is ONE:
        program.rewrite({nodes.IS_NEW: ONE}, program.lines)
    if data and flag in (ZERO, ONE):
        as_last_called(program, program.lines, data, flag is ONE)


def _ends(program: Program, before: dict[str, Node], inputs: Inputs) -> dict[str, Node]:
    """Return the variables' values at a record's end, given those `before` `$ERROR`, which CALLFL may skip."""
    if (flag := program.values["CALLFL"]) not in (ZERO, ONE):
        return {name: program.values[name] for name in program.lines}
    is_observed = make("==", leaf(nodes.COLUMN, "EVID" if "EVID" in inputs.columns else "MDV"), ZERO)
    called = is_observed if flag is ZERO else make("!=", nodes.IS_NEW, ZERO)
    return {
        name: make("ifelse", called, program.values[name], before.get(name) or leaf(nodes.UNSET, (line, name)))
        for name, line in program.lines.items()
    }


def follow(stream: Stream, program: Program, model: Compartments | None, inputs: Inputs, data: Rows | None) -> Followed:
    """Read all of the code."""
    if model is None:
        for name in ("PK", "DES", "ERROR", "MODEL"):
            stream.forbid(name, "beside $PRED")
        stream.options("SUBROUTINES")  # which refuses a user's own Fortran
        program.run(stream.lines("PRED"))
        ends = {name: program.values[name] for name in program.lines}
        return Followed(None, {}, Carrier(program, ends, {}, data, stream.notes))
    _run_pk(stream, program, data)
    values, pk, error = dict(program.values), dict(program.lines), stream.lines(stream.require("ERROR").name)
    given = {model.dosed} if "CMT" not in inputs.columns else set(model.numbers) - set(model.undosed)
    if data:
        given = {int(each) or model.dosed for each in data.column("CMT")[data.dosed]} & set(model.numbers)
    code = "\n".join(line.code for line in error)
    model = model.with_output() if uses_output(model, program, code, data) else model
    outputs: Outputs = {("initial", str(number)): values.get(f"A_0({number})", ZERO) for number in model.numbers}
    outputs |= _doses(values, pk, given, inputs)
    prediction = model.prediction(program)
    program.values["T"] = leaf(nodes.TIME)
    program.run(stream.lines("DES"))
    des = {name: line for name, line in program.lines.items() if pk.get(name) != line}
    slopes, amounts = with_switches(model, program, model.slopes(program), given, inputs, data)
    outputs |= {("equations", str(at)): slope for at, slope in enumerate(slopes, 1)}
    program.values |= {"F": prediction, "CALLFL": nodes.number(-1)} | ({"T": values["T"]} if "T" in values else {})
    flag = values.get("CALLFL") if "CALLFL" in pk else None
    for name in pk if flag is ONE else ():  # what `$ERROR` changes, `$PK` then never sets again
        if name != "CALLFL" and re.search(rf"(?im)(^|\))\s*{re.escape(name)}\s*=(?!=)", code):
            kept = leaf(nodes.UNSET, (pk[name], name))
            program.values[name] = make("ifelse", make("!=", nodes.IS_NEW, ZERO), program.values[name], kept)
    before = dict(program.values)
    program.run(error)
    _check_places(program, pk, model, des)
    if "SC" in pk and stream.all("MODEL") and f"S{model.observed}" not in pk and re.search(r"(?i)\bF\b", code):
        raise pk["SC"].refusal("SC with $MODEL", f"Write S{model.observed}, or give the variable another name.")
    if flag in (ZERO, ONE) and not data:
        used = set(nodes.walk([*outputs.values(), program.values.get("Y", ZERO)]))
        check_held(
            [values[name] for name in pk if values[name] in used], None, pk["CALLFL"], "CALLFL in $PK", stream.notes
        )
    if program.values["CALLFL"] is ONE:
        y = nodes.replaced(program.values.get("Y", ZERO), {prediction: ONE})
        if y.kinds - {nodes.EPS}:
            raise program.lines["CALLFL"].refusal("calling $ERROR once for each subject, where Y reads more than F,")
    read = nodes.leaves([*outputs.values(), *program.values.values()], nodes.MTIME)
    times = {each: program.values.get(each.value, ZERO) for each in read}
    program.rewrite(amounts | times)
    outputs = {key: nodes.replaced(node, times) if times else node for key, node in outputs.items()}
    is_irregular = flag is ZERO or flag is nodes.number(-2) or "MTIME(1)" in pk
    barred = dict.fromkeys(pk if is_irregular else (), "in a $PK that CALLFL or MTIME calls at other times")
    barred |= dict.fromkeys(des, "that $DES sets")
    return Followed(model, outputs, Carrier(program, _ends(program, before, inputs), barred, data, stream.notes))
