"""Log-transformed observations whose measured values stand beside them in EXPDV, as `magistan export` writes them."""

from collections.abc import Mapping

import numpy as np

from magistan.nonmem import nodes
from magistan.nonmem.draft import Draft
from magistan.nonmem.inputs import Rows
from magistan.nonmem.observations import Observation
from magistan.nonmem.parameters import Places, estimate

MEASURED = "EXPDV"


def as_measured(
    draft: Draft, observations: Mapping[str, Observation], errors: Mapping[str, str], places: Places, data: Rows | None
) -> dict[str, dict[str, str]]:
    """Give each Y = LOG(F) + EPS log-normal noise, if EXPDV is exp(DV) on its rows. Return the keys that this takes."""
    found = {}
    for name, each in observations.items() if data else ():
        assert data
        of, rows = draft.outputs.get(("observations", name, "of")), data.observed & (data(each.where) != 0)
        is_plain = errors.get(name) in (None, "additive") and (not each.lower_limit or each.lower_limit.value == "DV")
        measured = data.column(MEASURED)[rows]
        if of and of.kind == "log" and is_plain and rows.any() and (measured > 0).all():
            if not np.allclose(np.log(measured), data.column("DV")[rows], rtol=1e-9, atol=1e-9):
                continue
            draft.outputs["observations", name, "of"] = of.operands[0]
            renamed = {estimate("noise", name, "additive"): estimate("noise", name, "lognormal")}
            places.sigma = {at: nodes.replaced(node, renamed) for at, node in places.sigma.items()}
            limit = {"lower_limit": MEASURED} if each.lower_limit else {}
            found[name] = {"error": "lognormal", "column": MEASURED} | limit
    return found
