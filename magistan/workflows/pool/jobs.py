"""What the pool is given, and what it gives back."""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Job:
    """One call of a module's function, as `function(report, **arguments)`. Its arguments and its value are JSON."""

    number: int
    function: str  # as "module:name"
    arguments: Mapping[str, Any]
    time_limit: float | None = None  # seconds, without those of starting a process or compiling a program

    @classmethod
    def of(cls, number: int, function: Callable[..., Any], time_limit: float | None = None, **arguments: Any) -> "Job":
        return cls(number, f"{function.__module__}:{function.__name__}", arguments, time_limit)


@dataclass(frozen=True)
class JobResult:
    """A job's value, or why it has none."""

    number: int
    value: Any = None
    failure: str = ""
    timed_out: bool = False


Pool = Callable[[Sequence[Job]], Generator[JobResult, None, None]]  # gives each job as it ends
