"""What `previous()` carries from one row to a later one."""

from dataclasses import dataclass

import sympy


@dataclass(frozen=True)
class Earlier:
    """The value that an expression of covariates and time had on the subject's last row that counts.

    A row counts if it meets `where`, or else if it holds an observation; and if it has a value of all that is read.
    """

    value: sympy.Expr
    where: sympy.Expr | None
    first: float  # until a row has counted
    reads: tuple[str, ...]  # the covariates and observed columns that a row needs
    copies: tuple[tuple[str, str], ...] = ()  # pairs of states: just after such a row, the first is set to the second
