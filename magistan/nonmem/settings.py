"""The `$ESTIMATION` records, as the steps that NONMEM would run in order."""

import re
from dataclasses import dataclass

from magistan.nonmem.records import Line, Option, Stream
from magistan.nonmem.vocabulary import METHOD

_METHODS = dict.fromkeys(("IMP", "IMPMAP", "SAEM", "DIRECT"), "importance") | {"BAYES": "nuts", "NUTS": "nuts"}
_NAMES = {"ZERO": "FO", "CONDITIONAL": "FOCE"}
_CLASSICAL = ("ZERO", "CONDITIONAL", "HYBRID")
_FLAGS = {"PREDICTION": 0, "LIKELIHOOD": 1, "-2LOGLIKELIHOOD": 2}  # as F_FLAG has them
_COUNTS = ("MAXEVALS", "EONLY", "BIONLY", "NITER", "NBURN", "FNLETA", "NOPRIOR")


@dataclass(frozen=True)
class Estimation:
    section: dict[str, str]  # of `[settings]`
    flag: int = 0  # F_FLAG for every row, unless it is 0
    evaluates: bool = False  # no step moves the estimates
    has_prior: bool = True  # if the stream gives one


def _count(option: Option) -> float:
    if not re.fullmatch(r"[-+]?[0-9]+(\.[0-9]*)?([eE]\+?[0-9]+)?", text := option.value.strip("()")):
        raise option.line.error(f"{option.name} needs a number. Give it, as in {option.name}=1.")
    return float(text)


def _steps(stream: Stream) -> list[tuple[dict[str, str | float], Line]]:
    """Return each record's options. They hold for the later records too, until one gives them again."""
    steps, held = [], dict[str, str | float](METHOD="ZERO")
    for record in stream.all("ESTIMATION"):
        held = {name: value for name, value in held.items() if name != "OMITTED"}
        for option in record.options():
            if option.name in (METHOD, "CONDITIONAL"):
                held[METHOD] = option.line.term(METHOD, option.value.strip("()'\"") or option.name).word
            elif option.name in _FLAGS:
                held["F_FLAG"] = _FLAGS[option.name]
            elif option.name in _COUNTS:
                held[option.name] = _count(option)
            else:
                held[option.name.removeprefix("NO")] = not option.name.startswith("NO")
            if held.get("FNLETA", "NOPRIOR") == 2:
                raise option.line.refusal("FNLETA=2, which takes the random effects from a file,")
        steps.append((held, record.lines[0]))
    return steps


def _estimates(step: dict[str, str | float]) -> bool:
    """Say whether a step moves the estimates. A method ignores the options of the others."""
    if "OMITTED" in step or step[METHOD] == "CHAIN":
        return False
    if step[METHOD] in _CLASSICAL:
        return step.get("MAXEVALS") != 0
    if step[METHOD] in ("BAYES", "NUTS"):
        return not step.get("BIONLY")
    return not step.get("EONLY") and (step.get("NITER") != 0 or (step[METHOD] == "SAEM" and step.get("NBURN") != 0))


def read_estimation(stream: Stream) -> Estimation:
    """Choose our method for the last step that estimates, or else for the last of all, with notes that say so."""
    if stream.all("SIMULATION"):
        stream.warnings.append(f"{stream.path.name}: $SIMULATION is left out, so the data are fitted as they are.")
    steps = _steps(stream)
    chains = [line for step, line in steps if step[METHOD] == "CHAIN"] + stream.lines("CHAIN")
    if not (run := [step for step, _ in steps if step[METHOD] != "CHAIN"]):
        stream.notes.append("There is no $ESTIMATION, so the method is laplace.")
        return Estimation({"method": "laplace"}, int(steps[-1][0].get("F_FLAG", 0)) if steps else 0)
    estimating = list(filter(_estimates, run))
    step = (estimating or run)[-1]
    method, name = _METHODS.get(str(step[METHOD]), "laplace"), _NAMES.get(str(step[METHOD]), step[METHOD])
    method = "importance" if method == "nuts" and not estimating else method  # a sampler needs something to estimate
    name = "LAPLACE" if method == "laplace" and step.get("LAPLACIAN") else name
    stream.notes.append(f"NONMEM's {name} becomes the method {method}.")
    if name in ("FO", "FOCE") and not step.get("INTERACTION"):
        stream.notes.append("The residual error follows each subject's own prediction, as with INTERACTION.")
    if not estimating and chains:
        raise chains[0].refusal("an evaluation of the values that CHAIN draws or reads", "Write them in the stream.")
    if not estimating:
        stream.notes.append(
            "The stream only evaluates, so THETA, OMEGA and SIGMA keep its own values. To estimate them, remove "
            "MAXEVAL=0 or the option that stands for it."
        )
    elif step is not run[-1]:
        stream.notes.append("The later $ESTIMATION records only evaluate these estimates, and are left out.")
    section = {"method": method} | ({"curvature": "observed"} if name == "LAPLACE" else {})
    return Estimation(section, int(step.get("F_FLAG", 0)), not estimating, bool(estimating) and not step.get("NOPRIOR"))
