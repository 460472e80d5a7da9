"""What a search returns: its tables, its text and its page."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from magistan.model import Model
from magistan.results.fit import Fit
from magistan.results.misfit.screen import p_text, screen
from magistan.results.text import aligned
from magistan.workflows.search.account import EQUIVALENT, Decision, Rival, decisions, is_positive
from magistan.workflows.search.fitting import FAILED, USABLE
from magistan.workflows.search.space import Term
from magistan.workflows.search.walk import NEAR, Trial, Walk

STRUCTURE = ("absorption", "compartments", "elimination", "effect")
MOST_LISTED = 15  # of the candidates, in the report


def _figure(value: float, digits: int = 1) -> str:
    return f"{value:.{digits}f}" if np.isfinite(value) else "-"


def _records(frame: pd.DataFrame) -> list[dict[Any, Any]]:
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


class ModelSearch:
    """The winning `model` and its `fit`, with its `structure`, the covariates `selected`, and what was `assumed`.

    The tables `decisions`, `rivals`, `steps` and `candidates` give the reasons for it, and `misfit` what it may lack.
    """

    def __init__(
        self,
        walks: Sequence[Walk],
        rivals: list[Rival],
        model: Model,
        fit: Fit,
        assumed: list[str],
        cautions: list[str],
    ) -> None:
        space, winner = walks[-1].space, walks[-1].now.candidate
        self.model, self.fit, self.assumed = model, fit, assumed
        self.structure = winner.structure and {part: getattr(winner.structure, part) for part in STRUCTURE}
        self.selected = pd.DataFrame(space.terms(winner), columns=Term._fields)
        # The structure of the concentrations is decided in the first walk, before any effect is added.
        earlier = [each for walk in walks[:-1] for each in decisions(walk) if each.question in STRUCTURE]
        last = decisions(walks[-1])
        earlier = [each for each in earlier if each.question not in {own.question for own in last}]
        self._decisions, self._rivals = earlier + last, rivals
        self._description = space.describe(winner)
        self.decisions = pd.DataFrame(self._decisions, columns=Decision._fields)
        self.rivals = pd.DataFrame(rivals, columns=Rival._fields)
        self.steps = pd.DataFrame(
            [
                (each.change, each.criterion, before.criterion - each.criterion if before else np.nan)
                for walk in walks
                for before, each in zip([None, *walk.path], walk.path, strict=False)
            ],
            columns=["change", "bic_mixed", "gain"],
        )
        self.candidates = pd.DataFrame([_row(walk, each) for walk in walks[::-1] for each in _ranked(walk)])
        unlike = [
            f"A model that is nearly as good ({each.model.rstrip('.')}) gives a different exposure: up to "
            f"{each.auc_ratio:.2f} times the AUC and {each.cmax_ratio:.2f} times the Cmax. Choose by what you know."
            for each in rivals
            if each.differs
        ]
        failed = [
            f"No fit was found for the alternative {each.question}: {each.alternative}. {each.remark}"
            for each in self._decisions
            if np.isnan(each.margin)
        ]
        suspects = screen(fit._result).significant
        self.misfit = pd.DataFrame(
            [(each.term.target.name, each.term.against.name, each.p) for each in suspects],
            columns=["parameter", "against", "p"],
        )
        wrong = [
            f"The equations may still be wrong: the screen for misfit finds {each.term.label} ({p_text(each.p)}). "
            "Run magistan misfit on the saved fit."
            for each in suspects[:1]
        ]
        self.warnings = [*cautions, *unlike, *failed, *wrong, *fit.warnings]

    def to_dict(self) -> dict[str, Any]:
        """Return what `magistan search --json` prints."""
        tables = ("selected", "decisions", "rivals", "steps", "candidates", "misfit")
        return {
            "structure": self.structure,
            **{name: _records(getattr(self, name)) for name in tables},
            "assumed": self.assumed,
            "fit": self.fit.to_dict(),
            "warnings": self.warnings,
        }

    def _decision_rows(self, positive: bool) -> list[list[str]]:
        rows = [
            [each.question, each.chosen, each.alternative, each.remark, _figure(each.margin), each.basis]
            for each in self._decisions
            if is_positive(each) == positive
        ]
        return [["question", "chosen", "best alternative", "", "margin", "basis"], *rows]

    def _rival_rows(self) -> list[list[str]]:
        rows = [[each.model, _figure(each.margin), *(_figure(ratio, 2) for ratio in each[2:])] for each in self._rivals]
        return [["nearly as good", "margin", "AUC ratio", "Cmax ratio"], *rows]

    @property
    def _headline(self) -> str:
        return f"The best of {len(self.candidates)} models has a mixed BIC of {self.fit.bic_mixed:.1f}."

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML file: the reasons for the model, and then the report of its fit."""
        import jinja2

        from magistan.results.report.html import templates
        from magistan.results.report.page import write_report

        best = self.candidates.head(MOST_LISTED).itertuples()
        template = templates().overlay(loader=jinja2.PackageLoader(__package__, ".")).get_template("search.html.jinja")
        page = template.render(
            headline=self._headline,
            description=self._description,
            warnings=[each for each in self.warnings if each not in self.fit.warnings],
            assumed=self.assumed,
            chosen=self._decision_rows(True),
            declined=self._decision_rows(False),
            rivals=self._rival_rows(),
            differs=any(each.differs for each in self._rivals),
            near=NEAR,
            equivalent=EQUIVALENT,
            steps=[
                ["change", "mixed BIC", "gain"],
                *([change, *map(_figure, rest)] for change, *rest in self.steps.to_numpy()),
            ],
            candidates=[
                ["model", "verdict", "mixed BIC"],
                *([each.model, each.reason or each.status, _figure(each.bic_mixed)] for each in best),
            ],
        )
        write_report(
            {"": self.fit._fitted}, path, preface=(f"Search for a model of {self.fit._fitted.table.origin}", page)
        )

    def __str__(self) -> str:
        rows = self._decision_rows(True)
        table = aligned([[*row[:3], row[4]] for row in rows], 3)
        parts = [
            [self._headline, *self._description],
            ["Assumed", *(f"  {each}" for each in self.assumed)] * bool(self.assumed),
            [f"{line}  {row[3]}".rstrip() for line, row in zip(table, rows, strict=True)],
            aligned(self._rival_rows())
            if self._rivals
            else [f"No other model is within {NEAR:g}, unless it only adds a term."],
            [str(self.fit)],
        ]
        return "\n\n".join("\n".join(each) for each in parts if each)

    def __repr__(self) -> str:
        return "\n".join([str(self), *(f"Warning: {warning}" for warning in self.warnings)])


def _ranked(walk: Walk) -> list[Trial]:
    return sorted(walk.trials.values(), key=lambda each: (each.candidate != walk.now.candidate, each.criterion))


def _row(walk: Walk, trial: Trial) -> dict[str, Any]:
    structure = trial.candidate.structure
    return {
        "model": " ".join(walk.space.describe(trial.candidate)),
        **{part: getattr(structure, part) for part in STRUCTURE if structure},
        "status": trial.status,
        "reason": trial.reason,
        "usable": trial.status == USABLE,
        "observations": len(walk.space.study.observations.value),
        "parameters": trial.size or None,
        "log_likelihood": trial.log_likelihood,
        "bic_mixed": np.nan if trial.status == FAILED else trial.criterion,
    }
