"""What can be asked of a model with values, whether they come from its file, a control stream or a fit."""

import os
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

from magistan.core.numerics import numerics
from magistan.data.baseline_covariates import BaselineCovariate
from magistan.data.table import Table
from magistan.errors import InputError
from magistan.options import WORKFLOWS, Options, check_whole
from magistan.results.prediction.individuals import Predictions, flagged
from magistan.results.prediction.patients import Patients
from magistan.results.prediction.values import PopulationValues
from magistan.results.result import Result

if TYPE_CHECKING:
    import pandas as pd


class Source(Predictions):
    """The base of `Model` and `Fit`."""

    def _values(self) -> PopulationValues:
        raise NotImplementedError

    def _own_table(self) -> Table:
        """Return the source's own data, which stand in where no patients are given."""
        raise NotImplementedError

    def _study_covariates(self) -> dict[str, BaselineCovariate]:
        """Return the model's covariates as the source's own data have them, if it has any."""
        raise NotImplementedError

    def _about(self, patients: Any) -> tuple[Result, list[str]]:
        known = Patients.of(self._values(), self._own_table() if patients is None else patients, self._seed)
        return known.result, known.warnings

    def dose(
        self,
        patients: Any = None,
        target: str | None = None,
        amounts: Any = None,
        intervals: Any = None,
        *,
        at: float | None = None,
        steady: bool = False,
        duration: float | None = None,
        into: str | None = None,
        per: str | None = None,
        pool: bool = False,
        by: str | None = None,
        plot: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        progress: Callable[[str], None] | None = None,
    ) -> "pd.DataFrame":
        """Rank regimens by their probability of meeting a target, for each patient or for groups, the best first.

        The target is judged over one dosing interval: the one that starts `at` this time, or one at `steady` state.
        `short` and `over` are the chances of falling short and of overshooting. This is not a medical device.

        >>> published = magistan.Model.from_file("examples/vancomycin.toml")
        >>> patient, target = "examples/data/vancomycin_patient.csv", "400 <= auc(conc) <= 600"
        >>> ranked = published.dose(patient, target, "1000:3000:250", 24, at=48, duration=2)
        >>> ranked.loc[0, ["amount", "probability"]].tolist()
        [2000.0, 0.59...]
        """
        from magistan.results.dosing.attainment import Attainment
        from magistan.results.dosing.tables import regimen_table

        check_whole("seed", seed := self._seed if seed is None else seed, 0)
        if (at is None) != bool(steady):
            raise InputError("Give either at, the time from which the new doses take over, or steady.")
        if pool and by is not None:
            raise InputError("pool and by were both given. Choose one.")
        if plot is not None:
            from magistan.results.report.figure_files import check_destination

            check_destination(plot)
        report, patients = progress or Options.report, self._own_table() if patients is None else patients
        with numerics():
            giving = {"into": into, "duration": duration, "at": at, "per": per}
            own = Attainment.of(self._values(), patients, target, amounts, intervals, seed, **giving)
            is_grouped = pool or by is not None
            found = own.for_groups(by, report) if is_grouped else own.for_patients(report)
            if plot is not None:
                from magistan.results.report import dose_plots, figure_files

                figure = dose_plots.draw_groups(own, found, by) if is_grouped else dose_plots.draw_patients(own, found)
                figure_files.save(figure, plot)
        return flagged(regimen_table(own, found, "group" if is_grouped else "subject"), own.warnings)

    def design(
        self,
        design: Any,
        *,
        optimise: bool = False,
        information: str | None = None,
        power: str | None = None,
        check: int | None = None,
        out: str | os.PathLike[str] | None = None,
        plot: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        jobs: int | None = None,
        scheduler: str | None = None,
        progress: Callable[[str], None] | None = None,
    ) -> "pd.DataFrame":
        """Return each estimate's expected RSE and shrinkage, in %, in a study that is still to be done.

        Each ID of the `design` is an arm of SUBJECTS subjects. `optimise` moves its samples between EARLIEST and
        LATEST. `power` names a fixed effect, and `check` is a number of studies to simulate and fit. What they find is
        in `attrs`: `gain`, `samples`, `design`, `power` and `check`.

        >>> planned = pd.DataFrame({"Subject": 1, "SUBJECTS": 40, "Dose": 4.5, "Time": [0.5, 2, 12]})
        >>> round(fit.design(planned).rse["cl"])
        4
        """
        workflow, seed = import_module(WORKFLOWS["design"]), self._seed if seed is None else seed
        asked = (optimise, information, power, check, out, plot, seed, jobs, scheduler, progress or Options.report)
        return workflow.plan(self, design, workflow.Request(*asked))

    def forest(
        self,
        of: str,
        amount: float | None = None,
        interval: float | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        reference: Mapping[str, Any] | None = None,
        duration: float | None = None,
        into: str | None = None,
        plot: str | os.PathLike[str] | None = None,
        seed: int | None = None,
    ) -> "pd.DataFrame":
        """Return a typical subject's exposure at steady state `at` each covariate's values, over the reference's.

        `of` is a metric such as `auc(conc)`, or a definition. The values are by default the 5th and 95th percentiles
        and each level. `attrs["reference"]` has the reference subject, whose values `reference` can change.

        >>> weighed = magistan.Model.from_file("examples/phenobarbital_weight.toml").fit(engine="native")
        >>> weighed.forest("auc(conc)", 5, 12).columns.tolist()
        ['covariate', 'value', 'estimate', 'lower', 'upper']
        """
        from magistan.results.dosing.forest import forest

        check_whole("seed", seed := self._seed if seed is None else seed, 0)
        if not all(isinstance(each, Mapping | None) for each in (at, reference)):
            raise InputError('at and reference are dictionaries by column. Give one such as {"WT": [50, 100]}.')
        with numerics():
            seen = self._study_covariates()
            frame = forest(self._values(), seen, of, amount, interval, seed, at or {}, reference or {}, into, duration)
        if plot is not None:
            from magistan.results.report import dose_plots, figure_files

            figure_files.save(dose_plots.draw_forest(None, frame), plot)
        return flagged(frame, frame.attrs["warnings"])

    def export(
        self, to: str, out: str | os.PathLike[str], *, progress: Callable[[str], None] | None = None
    ) -> "pd.DataFrame":
        """Write the model with its values into the folder `out`, as "toml", "nonmem", "nlmixr2" or "stan".

        The result lists the files, and `attrs["notes"]` says how they differ from the source. What the target cannot
        be given is refused by name.

        >>> [file[-7:] for file in fit.export("nonmem", "handed_over").file]
        ['run.mod', 'run.csv']
        """
        return import_module(WORKFLOWS["export"]).export(self, to, out, progress or Options.report)
