"""A table as one model reads it: which column has which role."""

from collections.abc import Iterable

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.data.columns.cells import NUMBER_REMEDY, Cells
from magistan.data.files.nonmem_format import RESERVED
from magistan.data.table import Table
from magistan.data.text.names import USUAL_NAMES
from magistan.errors import InputError
from magistan.spec.model import ModelSpec


class Columns(Cells):
    """`roles` has the time, and those other roles that have a column."""

    def __init__(self, spec: ModelSpec, table: Table) -> None:
        super().__init__(table, spec.data)
        self.spec = spec
        self.covariates = self._present(covariate.column for covariate in spec.covariates)
        self.roles = self._find_roles()

    def code(self, role: str, needed: Flags) -> Floats:
        """Return the numbers of a role such as `rate`, for which a missing cell or column means zero."""
        remedy = f"{NUMBER_REMEDY} {self.or_drop(role)}"
        return np.nan_to_num(self.numbers(self.roles.get(role), needed, remedy))

    def or_drop(self, role: str) -> str:
        """Return the other remedy for a code that is refused."""
        name = self.name(self.roles[role]) if role in self.roles else role
        return f'If {name} means something else here, set [data] drop = ["{name}"].'

    @property
    def spare(self) -> list[int]:
        """Return the columns that have no role, and that the model reads neither as covariates nor as values."""
        endpoints = self.spec.endpoints
        values = self._present(["DV", *(each.column for each in endpoints)])
        selectors = self._present(read.column for each in endpoints if each.where for read in each.where.covariates)
        used = {*self.roles.values(), *self.covariates, *values, *selectors}
        return [at for at, name in enumerate(self.names) if name and at not in used]

    def _present(self, names: Iterable[object]) -> set[int]:
        found = (self.find(name) for name in names if isinstance(name, str))
        return {column for column in found if column is not None}

    def _find_roles(self) -> dict[str, int]:
        """Find each role's column. One that the model names for a purpose is not taken for another by its name."""
        roles = {role: self.require(name, f"[data] {role}") for role, name in self.spec.data.columns.items()}
        for role, column in roles.items():
            first = next(other for other in roles if roles[other] == column)
            if first != role:
                raise InputError(
                    f"{self.spec.origin}: [data] {first} and {role} both name the column "
                    f"{self.name(column)!r}. Give each its own."
                )
        taken = set(roles.values())
        for endpoint in self.spec.endpoints:
            taken |= self._present([endpoint.column, endpoint.sd, endpoint.lower_limit, endpoint.upper_limit])
        if not self.usual("cens") and "cens" not in roles:
            taken |= self.covariates.intersection(self.usual("limit"))
        if self.spec.data.is_nonmem:
            taken |= {at for at, name in enumerate(self.names) if name.upper() not in RESERVED}
        for role, groups in USUAL_NAMES.items():
            for group in groups:
                matches = [at for at in self.usual(*group) if at not in taken]
                if matches and role not in roles:
                    choice = f' or choose with [data] {role} = "{self.name(matches[0])}"'
                    distinct = role != "duration" and len(set(map(self.name, matches))) > 1
                    roles[role] = self.only(matches, role, f"Rename all but one{choice * distinct}.")
        if "time" not in roles and self.spec.needs_time:
            raise self.absent("there is no time column", 'Call it TIME, or name it with [data] time = "...".')
        return roles
