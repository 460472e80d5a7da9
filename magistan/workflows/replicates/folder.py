"""A replicate study's folder: its plan, and a file for each finished replicate."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from magistan.data.text.phrases import listed
from magistan.errors import InputError
from magistan.version import __version__
from magistan.workflows.pool.ledger import Ledger
from magistan.workflows.replicates.trial import FAILED, TIMED_OUT, Plan, Trial

PLAN = "study"


def _identity(plan: Plan) -> dict[str, Any]:
    """Return what must not change between two runs. The names of files may."""
    model = dict(plan.model)
    model["data"] = {key: value for key, value in model.get("data", {}).items() if key != "file"}
    design = {key: plan.design[key] for key in ("names", "cells")}
    return asdict(plan) | {"model": model, "design": design, "magistan version": __version__}


class StudyFolder:
    """Opens a folder that is new, is empty, or holds this same study."""

    def __init__(self, folder: Path, plan: Plan) -> None:
        self._ledger, identity = Ledger(folder), _identity(plan)
        if all(path.name.startswith(".") for path in folder.glob("*")):  # such as a killed write's draft
            self._ledger.keep(PLAN, identity)
        if not isinstance(saved := self._ledger.read(PLAN), dict):
            raise InputError(f"{folder} holds other files, and no replicate study. Choose a new or empty folder.")
        # As text, since the order of a model's entries decides which random numbers each one gets.
        if changed := [key for key in identity if json.dumps(saved.get(key)) != json.dumps(identity[key])]:
            raise InputError(
                f"{folder} holds a study that differs in its {listed(changed)}, and the two cannot be mixed. "
                "Choose another folder, or delete this one."
            )

    def read(self, number: int, time_limit: float | None) -> Trial | None:
        """Read a replicate, or return None if its file is missing or damaged, or it now has more time."""
        try:
            trial = Trial(**self._ledger.read(_name(number)))
        except TypeError:
            return None
        more_time = trial.status == TIMED_OUT and (time_limit is None or time_limit > trial.seconds)
        return None if more_time or trial.number != number else trial

    def keep(self, trial: Trial) -> None:
        """Save a replicate. A failure may be the machine's fault, so it is not kept, and the next run tries again."""
        if trial.status != FAILED:
            self._ledger.keep(_name(trial.number), asdict(trial))


def _name(number: int) -> str:
    return f"replicate-{number:05}"
