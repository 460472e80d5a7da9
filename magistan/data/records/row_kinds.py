"""What each row is, by NONMEM's conventions: a dose, a reset, another event, or a place for a measurement."""

from dataclasses import dataclass

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.data.columns.roles import Columns
from magistan.errors import InputError

_OTHER_EVIDS = {5: "replaces a compartment's amount", 6: "multiplies a compartment's amount", 7: "is a phantom dose"}
_FIRST_INFUSION_CODE = 10_000  # RxODE's older codes are 10000 × kind of infusion + 100 × compartment + 1


@dataclass(frozen=True)
class RowKinds:
    """Each array is (rows,)."""

    coded: Flags  # the row has an EVID
    dose: Flags  # a dosing row, though its amount may be zero
    constant: Flags  # one that ends a constant infusion at steady state: it has SS and RATE, and neither AMT nor II
    reset: Flags
    other: Flags  # EVID 2, or a dosing row whose amount the model reads as a covariate
    unmeasured: Flags  # MDV is 1
    amount: Floats
    compartment: Ints  # the one that an EVID such as 101 carries, otherwise 0

    @property
    def any(self) -> Flags:
        return self.dose | self.reset | self.other


def read_events(columns: Columns) -> RowKinds:
    """Classify the rows. Where EVID is missing, a row with an amount other than zero is a dose."""
    every = np.ones(len(columns), bool)
    evid = columns.numbers(columns.roles.get("evid"), every)
    coded = ~np.isnan(evid)
    older = (evid > 100) & (evid < _FIRST_INFUSION_CODE) & (evid % 100 == 1)
    columns.refuse(
        coded & ~older & ~np.isin(evid, range(5)), lambda at: f"{_unsupported(evid[at])} {columns.or_drop('evid')}"
    )
    mdv = columns.code("mdv", every)
    columns.refuse(
        ~np.isin(mdv, (0, 1)),
        lambda at: (
            f"MDV = {mdv[at]:g} is not supported. Write 1 to leave the value out, and 0 to use it. "
            + columns.or_drop("mdv")
        ),
    )
    amount = columns.numbers(columns.roles.get("amount"), every)
    given = np.nan_to_num(amount) != 0
    dose = np.where(coded, older | (evid == 1) | (evid == 4), given)
    reset, other = (evid == 3) | (evid == 4), evid == 2

    constant = ~every
    if columns.spec.routes and {"ss", "rate"} <= set(columns.roles):
        empty = ~given & (dose | ~coded)
        constant = (columns.code("ss", empty) > 0) & (columns.code("rate", empty) != 0)
        constant &= columns.code("ii", constant) == 0
        dose, amount = dose | constant, np.where(constant, 0.0, amount)
    if columns.spec.routes:
        _check_amounts(columns, evid, amount, dose)
    else:
        _check_doses_are_covariates(columns, dose, given)
        # An amount on every row describes the subject, and marks no event.
        other = other | (dose & (coded | (not given.all())))
        dose = ~every
    compartment = np.where(older, evid // 100, 0).astype(np.intp)
    return RowKinds(coded, dose, constant, reset, other, mdv == 1, np.where(dose, amount, 0.0), compartment)


def _unsupported(evid: float) -> str:
    if evid >= _FIRST_INFUSION_CODE:
        return (
            f"EVID = {evid:.0f} is an older code for an infusion, which is not supported. Write the infusion "
            "as one row with EVID = 1, its whole amount in AMT and its rate in RATE."
        )
    meaning = f" {_OTHER_EVIDS[int(evid)]}, which" if evid in _OTHER_EVIDS else ""
    return (
        f"EVID = {evid:g}{meaning} is not supported. Use 0 (observation), 1 (dose), 2 (other event), "
        "3 (reset), 4 (reset and dose), or 100 × compartment + 1 (dose)."
    )


def _check_amounts(columns: Columns, evid: Floats, amount: Floats, dose: Flags) -> None:
    if "amount" not in columns.roles:
        likely = [columns.name(at) for at in columns.usual("dose", "amount")] or ["..."]
        raise columns.absent(
            "the model has [doses], but there is no column of amounts",
            f'Call it AMT, or name it with [data] amount = "{likely[0]}".',
        )
    name = columns.name(columns.roles["amount"])
    columns.refuse(dose & np.isnan(amount), f"the row is a dose, but {name} is missing. Give the amount.")
    columns.refuse(amount < 0, lambda at: f"{name} is negative ({amount[at]:g}). Give a dose as a positive amount.")
    columns.refuse(
        ~dose & (amount > 0),
        lambda at: (
            f"{name} is {amount[at]:g}, but EVID = {evid[at]:g} says that the row is no dose. "
            f"Set EVID to 1 for a dose, or clear {name}."
        ),
    )
    if not dose.any() and not columns.spec.data.of_patients:
        raise InputError(
            f"{columns.table.origin}: the model has [doses], but no row is a dose. Give the amounts in "
            f"{name}, or remove [doses] and put the dose in [initial]."
        )


def _check_doses_are_covariates(columns: Columns, dose: Flags, given: Flags) -> None:
    """Check that doses reach a model without [doses], which they can only through a column that it reads."""
    remedy = f'Add [doses] with into = "{columns.spec.states[0]}", or whichever state receives them.'
    if not columns.spec.has_equations:
        remedy = "Read the amounts with last_dose(), or leave their column out with [data] drop."
    amount = columns.roles.get("amount")
    if amount not in columns.covariates:
        columns.refuse(dose | given, f"the row is a dose, but the model has no [doses]. {remedy}")
        return
    for role in ("rate", "duration", "addl", "ss"):
        if role in columns.roles and columns.roles[role] not in columns.covariates:
            columns.refuse(
                dose & (columns.code(role, dose) != 0),
                f"{columns.name(columns.roles[role])} describes a dose, but the model has no [doses]. " + remedy,
            )
    if not given.all() and columns.ids is not None:
        stated = np.flatnonzero(~np.isnan(columns.numbers(amount, np.ones(len(columns), bool))))
        later = dose.copy()
        later[stated[np.unique(columns.ids[stated], return_index=True)[1]]] = False
        columns.warn(
            later,
            "the model has no [doses] and reads the amount as a covariate, of which [initial] sees only "
            f"the subject's first value. These doses are not added to any state. {remedy}",
        )
