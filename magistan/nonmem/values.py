"""A control stream as a model with values: its final estimates from the `.ext` file, or else its initial ones."""

from dataclasses import replace

import numpy as np

from magistan.errors import InputError
from magistan.nonmem.estimates import Block
from magistan.nonmem.priors import Estimates
from magistan.nonmem.rescaling import rescaled
from magistan.nonmem.results import FINAL, read_ext
from magistan.nonmem.translate import Translation, check_patients, translate
from magistan.results.prediction.simulation import generating_system
from magistan.results.prediction.values import PopulationValues, stated_values


def _final(made: Translation) -> Estimates:
    path = made.stream.path.with_suffix(".ext")

    def blocks(name: str, own: list[Block]) -> list[Block]:
        def entry(row: int, column: int) -> float:
            return final[f"{name}({max(row, column)},{min(row, column)})"]

        return [
            replace(each, covariance=np.array([[entry(a, b) for a in each.members] for b in each.members]))
            for each in own
        ]

    def unreported(at: int, value: float) -> float:
        """Undo `$THETAR`, which the file has been through."""
        inward, outward = made.initial.inward[at - 1], made.initial.outward[at - 1]
        for own in (value, rescaled(inward, value)):
            if np.isclose(rescaled(outward, own), value, rtol=1e-9, atol=1e-12):
                return own
        raise InputError(
            f"{path} has THETA({at}) as $THETAR reports it, and $THETAI does not undo that. Give $THETAI the inverse."
        )

    try:
        final = read_ext(path)[FINAL]
        thetas = [replace(each, initial=unreported(at, final[f"THETA{at}"])) for at, each in enumerate(made.thetas, 1)]
        if f"THETA{len(thetas) + 1}" in final:
            raise KeyError
        return thetas, blocks("OMEGA", made.omegas), blocks("SIGMA", made.sigmas)
    except InputError:
        raise
    except (OSError, ValueError, KeyError):
        raise InputError(
            f"{path} holds no final estimates for {made.stream.path.name}. Run it again, or move that file away to use "
            "the initial estimates."
        ) from None


def stream_values(made: Translation) -> PopulationValues:
    path, ext = made.stream.path, made.stream.path.with_suffix(".ext")
    thetas, omegas, sigmas = _final(made) if ext.is_file() else (made.thetas, made.omegas, made.sigmas)
    for theta in (each for each in thetas if each.initial is None):
        raise theta.line.error(f"this THETA has no value, and there is no {ext.name}. Give it one.")
    is_estimated = not ext.is_file() and not all(each.fixed for each in (*thetas, *omegas, *sigmas))  # type: ignore[attr-defined]
    held = tuple([replace(each, fixed=True) for each in own] for own in (thetas, omegas, sigmas))
    known = translate(made.original, estimates=held)  # type: ignore[arg-type]
    origin = f"the final estimates in {ext.name}" if ext.is_file() else f"the initial estimates in {path.name}"
    doubt = f"There is no {ext.name}, so the values are {origin}. If those are only guesses, fit the stream first."
    return replace(
        stated_values(generating_system(known.spec)),
        warnings=(*dict.fromkeys(known.stream.warnings), *[doubt] * is_estimated),
        notes=(f"The values are {origin}.",),
        check=lambda columns: check_patients(known, columns),
    )
