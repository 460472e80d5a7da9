"""Compartments that are turned off and on, such as the output compartment in a urine collection.

Such a compartment's state stands still while it is off, and is never emptied. Its amount is the state less what that
was when the compartment was last turned off, which `previous()` keeps.
"""

import re
from dataclasses import dataclass

import numpy as np

from magistan.nonmem import nodes
from magistan.nonmem.code import Program
from magistan.nonmem.compartments import Compartments
from magistan.nonmem.inputs import Inputs, Rows
from magistan.nonmem.nodes import ONE, STATE, ZERO, Node, earlier, leaf, make, number


def uses_output(model: Compartments, program: Program, error: str, data: Rows | None) -> bool:
    """Say whether the data observe the output compartment, or the code of `$ERROR` may read it."""
    own = model.codes_of_output[0]
    if re.search(rf"(?i)\bA *\( *{own} *\)", error):
        return True
    if data:
        return bool(np.isin(np.abs(data.column("CMT")[data.observed]), model.codes_of_output).any())
    return "CMT" in program.values and not program.values.keys().isdisjoint((f"S{own}", "S0"))


@dataclass(frozen=True)
class _Switch:
    """The rows that bear on whether one compartment is on."""

    model: Compartments
    inputs: Inputs
    number: int

    def _test(self, name: str, sign: str, value: float) -> Node:
        return make(sign, leaf(nodes.COLUMN, name) if name in self.inputs.columns else ZERO, number(value))

    def _names(self, sign: int) -> Node:
        return nodes.total("or", (self._test("CMT", "==", sign * each) for each in self.model.codes(self.number)))

    @property
    def off(self) -> Node:
        return self._names(-1)

    @property
    def dose(self) -> Node:
        own = make("or", self._names(1), self._test("CMT", "==", 0) if self.number == self.model.dosed else ZERO)
        return make("and", make("or", self._test("EVID", "==", 1), self._test("EVID", "==", 4)), own)

    @property
    def reset(self) -> Node:
        return self._test("EVID", ">=", 3)

    @property
    def steady(self) -> Node:
        return self._test("SS", ">", 0)

    def is_on(self, name: str, is_dosed: bool) -> Node:
        on = make("or", make("and", self._test("EVID", "==", 2), self._names(1)), self.dose if is_dosed else ZERO)
        rows, starts_off = nodes.total("or", (on, self.off, self.reset)), self.number in self.model.initially_off
        return earlier(f"{name}_is_on", on if starts_off else make("not", self.off), ZERO if starts_off else ONE, rows)

    def amount(self, name: str, starts_empty: bool) -> Node:
        state, rows = leaf(STATE, self.number), nodes.total("or", (self.off, self.reset, self.steady))
        counts = ONE if starts_empty else earlier(f"{name}_was_emptied", self.off, ZERO, rows)
        return make("-", state, make("*", counts, earlier(f"{name}_removed", state, ZERO, rows)))


def with_switches(
    model: Compartments, program: Program, slopes: list[Node], dosed: set[int], inputs: Inputs, data: Rows | None
) -> tuple[list[Node], dict[Node, Node]]:
    """Return the slopes, and the amount that stands for the state of each compartment that may be turned off."""
    started = {each for each in model.numbers if program.values.get(f"A_0({each})", ZERO) is not ZERO}
    gates, amounts, read = dict[int, Node](), dict[Node, Node](), nodes.states(slopes)
    for own, name in enumerate(model.names, 1):
        switch, starts_off = _Switch(model, inputs, own), own in model.initially_off
        is_emptied = bool(data and data(switch.off).any())
        if not (is_emptied or starts_off):
            continue
        fills = own == model.output or model.would_fill(own, slopes, dosed | started)
        if starts_off and (own in started or (fills and "CMT" not in inputs.columns)):
            what = "the output compartment" if own == model.output else f"INITIALOFF on compartment {own}"
            raise model.line.refusal(f"{what}, which would fill while it is off,", "Turn it on by CMT, with no A_0.")
        if fills:
            gates[own] = switch.is_on(name, own in dosed)
        if is_emptied or (fills and not data):
            amounts[leaf(STATE, own)] = switch.amount(name, own not in dosed | started | read)
        if own in dosed and (is_emptied or fills):
            is_late = data and (data(switch.dose) * (data.column("ADDL") + np.abs(data.column("RATE")))).any()
            if is_late or f"ALAG{own}" in program.values:
                raise inputs.lines["CMT"].refusal(
                    f"turning off compartment {own}, whose doses may still be coming in,",
                    "Give each as a bolus on a row of its own.",
                )
        if fills and data and (rows := data(switch.steady) * (data(gates[own]) != (own in read)) != 0).any():
            raise inputs.lines["SS"].refusal(
                f"a steady state while compartment {own} {'is off' if own in read else 'collects'}, as on "
                f"{data.first(rows)},",
                "Write out the doses with ADDL.",
            )
    new = nodes.rewritten(slopes, amounts)
    return [make("*", gates.get(own, ONE), new[each]) for own, each in enumerate(slopes, 1)], amounts
