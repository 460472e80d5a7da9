"""How hard NUTS works on the joint program: where it starts, its step size, and when it runs again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from magistan.options import Options
from magistan.stan.chains import Draws, Run
from magistan.stan.engines import Point, Program, StanFailure, StanFiles, density, load_program

# Chains start this many of the Laplace fit's SDs from its mode, so that R-hat can tell when they do not meet.
DISPERSION = 2.0
# A start whose log density is this far under a Gaussian's, for each subject's effect, is drawn again nearer the mode.
WORST_START, MOST_STARTS = 20.0, 12
# Rows are solved when one more Newton step moves no start's log density by more than this.
SOLVED, MOST_NEWTON_STEPS = 1e-3, 6

# On a standard normal in d dimensions, Stan's step at acceptance 0.8 is about 1.55 / d^(1/4). A short trial
# run that comes near this shows that the coordinates have made the posterior nearly normal.
NEARLY_NORMAL = 1.3
TRIAL = {"warmup": 120, "draws": 30, "report": Options.report}
# Thousands of rows, which hardly touch the data, would force short steps by their number alone. At a slower
# pace they weigh as much as this many parameters. The trajectory's length must then be set by hand, near its best: π.
PACED_DIMENSIONS, SHORTEST_TRAJECTORY = 100, 2.4
PACED_ABOVE = 2000  # rows; with fewer, NUTS does as well unaided
ACCEPTANCES = (0.85, 0.96, 0.99)
# Shorter steps cure a few divergences. More than this share means a fault in the model.
CURABLE_DIVERGENCES = 0.05


@dataclass(frozen=True)
class Tuning:
    acceptance: float
    metric: str = "diag_e"
    depth: int = Run.depth
    pace: float = 1.0

    def __str__(self) -> str:
        paced = f", rows at pace {self.pace:.2f}, tree depth at most {self.depth}" * (self.pace < 1)
        return f"target acceptance {self.acceptance}{paced}"


class Sampler:
    """The joint program, with dispersed starts and as many Newton steps as those need."""

    def __init__(self, engine: str, files: StanFiles, options: Options) -> None:
        self._engine, self.files, self._options = engine, files, options
        self._program: Program = load_program(engine, files)
        random = np.random.default_rng(options.seed)
        peak = self._density(files.start)
        self._starts = [self._start(random, peak) for _ in range(options.chains)]
        if "newton_steps" in files.data:
            self._solve_rows()

    def _density(self, point: Point) -> float:
        return density(self._program, point)[0]

    def _start(self, random: np.random.Generator, peak: float) -> Point:
        for attempt in range(MOST_STARTS):
            point = {name: random.standard_normal(len(values)) for name, values in self.files.start.items()}
            point["move"] *= DISPERSION * 0.7**attempt
            point["scatter"] *= 0.7**attempt
            expected = peak - 0.5 * sum(values @ values for values in point.values())
            if self._density(point) > expected - WORST_START * len(point["scatter"]):
                return point
        raise StanFailure("the posterior is undefined near the Laplace fit, where its chains start")

    def _solve_rows(self) -> None:
        before = np.array(list(map(self._density, self._starts)))
        for steps in range(self.files.data["newton_steps"] + 1, MOST_NEWTON_STEPS + 1):
            kept = self.files, self._program
            self.files = self._with(newton_steps=steps)
            self._program = load_program(self._engine, self.files)
            after = np.array(list(map(self._density, self._starts)))
            if np.abs(after - before).max() < SOLVED:
                self.files, self._program = kept
                return
            before = after

    def _with(self, **data: float) -> StanFiles:
        return replace(self.files, data={**self.files.data, **data})

    def run(self, tuning: Tuning, names: list[str], chains: int | None = None, **changes: object) -> Draws:
        """`changes` are to the options."""
        program = self._program if tuning.pace == 1 else load_program(self._engine, self._with(pace=tuning.pace))
        starts = [{**start, "residual": start["residual"] / tuning.pace} for start in self._starts[:chains]]
        options = replace(self._options, **changes)  # type: ignore[arg-type]
        return program.sample(Run(starts, options, tuning.acceptance, tuning.metric, tuning.depth), names)

    def tunings(self) -> Iterator[Tuning]:
        """From the quickest that a short trial run favours, to the most careful."""
        sizes = {name: len(values) for name, values in self.files.start.items()}
        rows = sizes.pop("residual")
        pace = min(1.0, (PACED_DIMENSIONS / rows) ** 0.25) if "pace" in self.files.data else 1.0
        trial = self.run(Tuning(0.8, "unit_e", 3, pace), [], 2, **TRIAL).statistics
        step = trial["step_size"].mean()
        normal = step * (sum(sizes.values()) + rows * pace**4) ** 0.25 > NEARLY_NORMAL
        normal = normal and not trial["diverging"].any()
        if normal and pace < 1 and rows > PACED_ABOVE:
            yield Tuning(0.8, "unit_e", int(np.ceil(np.log2(SHORTEST_TRAJECTORY / step + 1))), pace)
        yield from map(Tuning, ACCEPTANCES[0 if normal else 1 :])


def worth_more(tuning: Tuning, draws: Draws, converged: bool) -> bool:
    """Whether the next tuning may mend this one's faults."""
    if tuning.pace < 1:
        return not converged
    return bool(0 < draws.statistics["diverging"].mean() < CURABLE_DIVERGENCES)
