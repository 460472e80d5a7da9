"""The questions that can be asked about subjects, whether the fit saw them or not."""

import warnings
from typing import TYPE_CHECKING, Any

from magistan.core.numerics import numerics
from magistan.errors import InputError
from magistan.options import Options
from magistan.results.prediction.curves import predict
from magistan.results.prediction.exposure import common_window, exposure
from magistan.results.prediction.occasions import occasion_table
from magistan.results.prediction.scenario import Scenario
from magistan.results.prediction.subjects import DRAWS, subject_table
from magistan.results.result import Result
from magistan.spec.occasions import occasion_effects

if TYPE_CHECKING:
    import pandas as pd


class FitWarning(UserWarning):
    """This warning gives a reason to doubt a table that was worked out from a model or a fit.

    It is also in the table's `attrs["warnings"]`.

    >>> import warnings
    >>> warnings.simplefilter("error", magistan.FitWarning)
    """


def flagged(frame: "pd.DataFrame", messages: list[str]) -> "pd.DataFrame":
    frame.attrs["warnings"] = list(messages)
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=3)
    return frame


class Predictions:
    """Each of these methods is about the object's own subjects, or about the `patients` in a DataFrame or a file."""

    _seed = Options.seed

    def _about(self, patients: Any) -> tuple[Result, list[str]]:
        """Return what is known of them, and the warnings that go with it."""
        raise NotImplementedError

    def _scenario(self, patients: Any, *choices: Any, draws: int) -> Scenario:
        result, doubts = self._about(patients)
        scenario = Scenario.of(result, self._seed, *choices, draws=draws)  # type: ignore[misc]
        scenario.warnings[:0] = doubts
        return scenario

    def subjects(self, patients: Any = None, *, draws: int = DRAWS) -> "pd.DataFrame":
        """Return each subject's parameters on their natural scales, with `_se`, `_lower` and `_upper`.

        Here and in `predict` and `exposure`, `patients` are others than the source's own: a table of covariates, with
        any doses and samples. Their estimates are the most probable values.

        >>> print(fit.subjects().ka.max())
        6...
        """
        with numerics():
            scenario = self._scenario(patients, draws=draws)
            frame = subject_table(scenario.result, draws, self._seed)
        return flagged(frame, scenario.warnings)

    def occasions(self, patients: Any = None, *, draws: int = DRAWS) -> "pd.DataFrame":
        """Return the parameters that vary by occasion, as `subjects` does, for each occasion of each subject.

        >>> magistan.Model.from_file("examples/crossover.toml").fit(engine="native").occasions().shape
        (72, 8)
        """
        with numerics():
            scenario = self._scenario(patients, draws=draws)
            if not occasion_effects(spec := scenario.result.layout.system.spec):
                raise InputError(f"{spec.origin}: no parameter has occasion = true. Use subjects(), or add that key.")
            frame = occasion_table(scenario.result, draws, self._seed)
        return flagged(frame, scenario.warnings)

    def predict(
        self,
        until: float | None = None,
        doses: Any = None,
        *,
        times: Any = None,
        names: Any = None,
        subjects: Any = None,
        who: str = "subjects",
        draws: int = DRAWS,
        patients: Any = None,
    ) -> "pd.DataFrame":
        """Predict curves with 95% bands, without residual error: subject, time, name, estimate, lower, upper.

        Curves end at `until`, by default the subject's last record, or are given at `times` only. `names` are
        observations, states or definitions; by default all observations and states. `doses` is a DataFrame or
        a file, which replaces the recorded doses from its first time on. `who` is "subjects"; "typical", for
        a subject without random effects on each one's doses and covariates; or "population", for the median
        and 95% range of new subjects.

        >>> fit.predict(times=[2, 36], names="conc", subjects=[1]).estimate.tolist()
        [10.3..., 0.6...]
        """
        with numerics():
            scenario = self._scenario(patients, subjects, doses, who, draws=draws)
            frame = predict(scenario, until, times, names)
        return flagged(frame, scenario.warnings)

    def exposure(
        self,
        of: str,
        start: float,
        end: float,
        above: float | None = None,
        below: float | None = None,
        *,
        doses: Any = None,
        subjects: Any = None,
        who: str = "subjects",
        draws: int = DRAWS,
        patients: Any = None,
    ) -> "pd.DataFrame":
        """Return each subject's cmax, tmax, cmin, auc, minimum and average, with `_se`, `_lower` and `_upper`.

        Cmin is the lowest value from the peak to `end`, and `minimum` is the lowest in the whole window. `p_above` is
        P(Cmax > above) and `p_below` is P(Cmin < below). The other arguments are those of `predict`.

        >>> fit.exposure("conc", 0, 24, subjects=[1]).auc.tolist()
        [125...]
        """
        with numerics():
            scenario = self._scenario(patients, subjects, doses, who, draws=draws)
            frame = exposure(scenario, of, common_window(scenario, start, end), above, below)
        return flagged(frame, scenario.warnings)


class Individuals(Predictions):
    """Subjects whose parameters have been estimated."""

    def __init__(self, result: Result, seed: int) -> None:
        self._result, self.seed, self._seed = result, seed, seed
        self.warnings = [*result.study.warnings, *result.warnings]

    def _about(self, patients: Any) -> tuple[Result, list[str]]:
        if patients is not None:
            raise InputError("These are new subjects already. Give other patients to the fit itself.")
        return self._result, []

    def __repr__(self) -> str:
        return "\n".join([self.subjects().to_string(), *(f"Warning: {warning}" for warning in self.warnings)])
