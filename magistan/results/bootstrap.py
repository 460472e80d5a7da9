"""A bootstrap's replicates, and what they say."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from magistan.data.text.phrases import named
from magistan.results.estimates.quantities import TAILS, Estimate, estimates_json
from magistan.results.result import Result
from magistan.results.text import aligned, estimate_rows

FEWEST = 10  # converged replicates, for any interval
TRUSTED_SHARE = 0.9  # of the replicates that must converge


@dataclass(frozen=True)
class Bootstrap:
    """In plain JSON types."""

    seed: int
    stratify: str | None
    values: list[list[float] | None]  # each replicate's estimates, or None if it failed
    failures: dict[str, list[int]]  # the replicates that failed for each reason, counted from 1
    of: str = "subjects"  # or "clusters". It follows from the model, and is not saved

    @property
    def converged(self) -> int:
        return sum(each is not None for each in self.values)

    @property
    def is_sound(self) -> bool:
        return self.converged >= max(FEWEST, TRUSTED_SHARE * len(self.values))

    def estimates(self, result: Result) -> tuple[Estimate, ...]:
        """The fit's own, with the replicates' SD and percentiles."""
        if self.converged < FEWEST:
            return tuple(each.without_interval() for each in result.estimates)
        values = np.array([each for each in self.values if each is not None]).T
        return tuple(
            Estimate(each.quantity, each.estimate, float(own.std(ddof=1)), *np.quantile(own, TAILS).tolist())
            for each, own in zip(result.estimates, values, strict=True)
        )

    @property
    def warnings(self) -> list[str]:
        found = [
            f"The bootstrap leaves out {named('replicate', own)}, which failed: {why}"
            for why, own in self.failures.items()
        ]
        doubt = (
            f"Only {self.converged} of the bootstrap's {len(self.values)} replicates converged, which is too few to "
            "trust its intervals. Take more samples, simplify the model, or stratify by a rare category."
        )
        return found + [doubt] * (not self.is_sound)

    @property
    def heading(self) -> str:
        strata = f" within each {self.stratify}" if self.stratify else ""
        return f"Bootstrap of {self.of}{strata}: {self.converged} of {len(self.values)} replicates converged"

    def to_dict(self, result: Result) -> dict[str, Any]:
        """What `magistan bootstrap --json` prints."""
        failed = [{"replicate": number, "reason": why} for why, own in self.failures.items() for number in own]
        counts = {
            "samples": len(self.values),
            "converged": self.converged,
            "seed": self.seed,
            "stratify": self.stratify,
        }
        return counts | estimates_json(self.estimates(result)) | {"failed": failed, "warnings": self.warnings}

    def text(self, result: Result) -> str:
        rows = estimate_rows(result, self.estimates(result))
        return "\n".join([self.heading, "", *aligned([["", "estimate", "SD", "95% of replicates"], *rows])])
