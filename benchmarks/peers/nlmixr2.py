"""A model file in nlmixr2's language. This covers log-normal parameters, boluses and normal noise, and no more."""

import numpy as np
import pandas as pd
from sympy.printing import rcode

import magistan
from magistan.options import Options

NOISE = {"additive": "add", "proportional": "prop"}
FIRST_VARIANCE = 0.1


def _code(spec, start):
    first, lines = [], []
    for parameter in spec.parameters:
        name = parameter.name
        first += [f"log_{name} <- {np.log(start[name])}", *[f"eta_{name} ~ {FIRST_VARIANCE}"] * parameter.random]
        lines.append(f"{name} <- exp(log_{name}{f' + eta_{name}' * parameter.random})")
    lines += [f"d/dt({state}) <- {rcode(slope)}" for state, slope in zip(spec.states, spec.equations, strict=True)]
    lines += [f"{state}(0) <- {rcode(value)}" for state, value in spec.initial.items()]
    for index, endpoint in enumerate(spec.endpoints):
        terms = {short: start[label] for term, short in NOISE.items() if (label := f"{term}({endpoint.name})") in start}
        first += [f"{short}{index} <- {value}" for short, value in terms.items()]
        noise = [*(f"{short}({short}{index})" for short in terms), *["combined2()"] * (len(terms) > 1)]
        lines += [f"y{index} <- {rcode(endpoint.of)}", f"y{index} ~ {' + '.join(noise)}"]
    return "\n".join(["function() {", "ini({", *first, "})", "model({", *lines, "})", "}"])


def translate(path, start):
    """The model as an R function, and its data."""
    model = magistan.Model.from_file(path)
    system, study = model._prepare(model._read(None), Options())
    records, observed, spec = study.records, study.observations, system.spec
    table = pd.DataFrame({"ID": records.subject + 1, "TIME": records.time})
    doses = table.assign(
        EVID=1, AMT=records.amount, CMT=np.array([route.state for route in spec.routes])[records.route]
    )
    values = table.iloc[observed.record].assign(EVID=0, DV=observed.value, CMT=[f"y{at}" for at in observed.endpoint])
    return _code(spec, start), pd.concat([doses[records.route >= 0], values]).sort_index(kind="stable")
