"""Pharmacokinetic and effect models, composed from parts."""

from dataclasses import dataclass
from typing import Any

FIRST_ORDER, LAG, ZERO_ORDER, SEQUENTIAL, TRANSIT = "first-order", "lag", "zero-order", "sequential", "transit"
LINEAR, SATURABLE, MIXED = "linear", "saturable", "mixed"
DIRECT, EFFECT_COMPARTMENT = "direct", "effect-compartment"
EMAX, SIGMOID, COMPLETE = "emax", "sigmoid", "complete"  # with LINEAR, how an effect depends on concentration

# Each part in words, with its parameters.
ABSORPTIONS: dict[str | None, tuple[str, tuple[str, ...]]] = {
    None: ("intravenous doses", ()),
    FIRST_ORDER: ("first-order absorption", ("ka",)),
    LAG: ("first-order absorption after a lag", ("tlag", "ka")),
    ZERO_ORDER: ("zero-order absorption", ("dur",)),
    SEQUENTIAL: ("zero-order and then first-order absorption", ("dur", "ka")),
    TRANSIT: ("absorption through transit compartments", ("mtt", "n", "ka")),
}
# For data that cannot tell the number of transit compartments, or a last step that is slower than the others.
SINGLE, EQUAL = "single", "equal"
SHORT_CHAINS = {
    SINGLE: ("absorption through one transit compartment", ("mtt", "ka")),
    EQUAL: ("absorption through equal transit compartments alone", ("mtt", "n")),
}
COMPARTMENTS = {
    1: ("one compartment", ("v",)),
    2: ("two compartments", ("v", "q", "v2")),
    3: ("three compartments", ("v", "q", "v2", "q3", "v3")),
}
ELIMINATIONS = {
    LINEAR: ("linear elimination", ("cl",)),
    SATURABLE: ("saturable elimination", ("vmax", "km")),
    MIXED: ("linear and saturable elimination", ("cl", "vmax", "km")),
}
EFFECTS = {
    DIRECT: ("a direct effect", ("e0",)),
    EFFECT_COMPARTMENT: ("an effect compartment", ("e0", "ke0")),
    "inhibit-production": ("turnover with inhibited production", ("e0", "kout")),
    "inhibit-loss": ("turnover with inhibited loss", ("e0", "kout")),
    "stimulate-production": ("turnover with stimulated production", ("e0", "kout")),
    "stimulate-loss": ("turnover with stimulated loss", ("e0", "kout")),
}
CURVES = {
    EMAX: ("an Emax curve", ("emax", "ec50")),
    SIGMOID: ("a sigmoid Emax curve", ("emax", "ec50", "hill")),
    COMPLETE: ("an Emax curve that reaches complete inhibition", ("ec50",)),
    LINEAR: ("a straight line", ("slope",)),
}
MEANINGS = {
    "tlag": "lag before absorption starts",
    "dur": "duration of the zero-order input",
    "mtt": "mean transit time",
    "n": "number of transit compartments, less one",
    "ka": "absorption rate constant",
    "cl": "clearance",
    "vmax": "greatest rate of saturable elimination",
    "km": "concentration at half that rate",
    "v": "central volume",
    "q": "intercompartmental clearance",
    "v2": "peripheral volume",
    "q3": "clearance to the third compartment",
    "v3": "volume of the third compartment",
    "e0": "baseline of the effect",
    "ke0": "rate constant of the effect compartment",
    "kout": "rate constant of turnover",
    "emax": "greatest effect of the drug",
    "ec50": "concentration at half the greatest effect",
    "hill": "steepness of the curve",
    "slope": "effect of a unit of concentration",
}
BOUNDS = {"n": {"upper": 30}}  # a longer chain is a lag, and far slower to fit than one
CLEARANCES, VOLUMES = ("cl", "vmax", "q", "q3"), ("v", "v2", "v3")


@dataclass(frozen=True)
class Structure:
    absorption: str | None = FIRST_ORDER
    compartments: int = 1
    elimination: str = LINEAR
    effect: str | None = None
    curve: str = EMAX
    chain: str = ""  # one of `SHORT_CHAINS`, in place of the usual transit compartments

    @property
    def _parts(self) -> dict[str, tuple[str, tuple[str, ...]]]:
        parts = {
            "absorption": SHORT_CHAINS.get(self.chain) or ABSORPTIONS[self.absorption],
            "elimination": ELIMINATIONS[self.elimination],
            "compartments": COMPARTMENTS[self.compartments],
        }
        return parts | ({"effect": EFFECTS[self.effect], "curve": CURVES[self.curve]} if self.effect else {})

    @property
    def words(self) -> dict[str, str]:
        """Return each part in words."""
        return {"compartments": ""} | {part: words for part, (words, _) in self._parts.items()}

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(name for _, names in self._parts.values() for name in names)

    @property
    def usually_random(self) -> tuple[str, ...]:
        """Return the parameters that a modeller would first let vary between subjects."""
        absorption = {None: (), ZERO_ORDER: ("dur",)}.get(self.absorption, ("ka",))
        return *absorption, "vmax" if self.elimination == SATURABLE else "cl", "v", *["e0"] * bool(self.effect)

    @property
    def inhibits(self) -> bool:
        return (self.effect or "").startswith("inhibit")

    @property
    def is_turnover(self) -> bool:
        return self.effect not in (None, DIRECT, EFFECT_COMPARTMENT)

    @property
    def curves(self) -> tuple[str, ...]:
        """Return those that its effect can have. A straight line would inhibit by more than everything."""
        return EMAX, SIGMOID, COMPLETE if self.inhibits else LINEAR

    def scale(self, name: str) -> str:
        if name in ("emax", "slope") and not self.is_turnover:
            return "identity"  # the effect may rise or fall
        return "logit" if name == "emax" and self.inhibits else "log"


def _absorption(structure: Structure, dose: str | None) -> tuple[dict[str, str], str, dict[str, Any]]:
    """Return the equations before the central compartment, what flows into it, and `[doses]`.

    With no dose rows, the column `dose` is given once at time 0, and `into` names the state that starts with it.
    """
    kind, amount, since = structure.absorption, dose or "last_dose()", "t" if dose else "tad()"
    infusion = f"{dose} / dur * (t < dur)"
    if kind is None:
        return {}, "", {"into": "central"}
    if kind == ZERO_ORDER:
        return ({}, infusion, {}) if dose else ({}, "", {"into": "central", "duration": "dur"})
    if structure.chain == SINGLE:
        return {"transit": "-transit / mtt", "gut": "transit / mtt - ka * gut"}, "ka * gut", {"into": "transit"}
    if kind == TRANSIT:
        chain = f"{amount} * ktr * (ktr * {since})^n * exp(-ktr * {since} - lgamma(n + 1))"
        if structure.chain == EQUAL:
            return {}, chain, {} if dose else {"into": "central", "bioavailability": 0}
        return {"gut": f"{chain} - ka * gut"}, "ka * gut", {} if dose else {"into": "gut", "bioavailability": 0}
    if dose and kind == SEQUENTIAL:
        return {"gut": f"{infusion} - ka * gut"}, "ka * gut", {}
    flow = "ka * gut * (t > tlag)" if dose and kind == LAG else "ka * gut"
    timing = {LAG: {"lag": "tlag"}, SEQUENTIAL: {"duration": "dur"}}.get(kind, {})
    return {"gut": f"-{flow}"}, flow, {"into": "gut", **timing}


def _effect(structure: Structure) -> tuple[dict[str, str], dict[str, str]]:
    """Return the effect's equations and definitions. What is observed is called `response`."""
    x = "ce" if structure.effect == EFFECT_COMPARTMENT else "conc"
    drug = {
        EMAX: f"emax * {x} / (ec50 + {x})",
        SIGMOID: f"emax * {x}^hill / (ec50^hill + {x}^hill)",
        COMPLETE: f"{x} / (ec50 + {x})",
        LINEAR: f"slope * {x}",
    }[structure.curve]
    if not structure.is_turnover:
        return {"ce": "ke0 * (conc - ce)"} if x == "ce" else {}, {"response": f"e0 + {drug}"}
    name, sign = ("inhibition", "-") if structure.inhibits else ("stimulation", "+")
    production, loss = (f" * (1 {sign} {name})" * str(structure.effect).endswith(end) for end in ("production", "loss"))
    return {"response": f"kout * (e0{production} - response{loss})"}, {name: drug}


def compose(structure: Structure, dose: str | None = None) -> dict[str, dict[str, Any]]:
    """Return the sections of a model with no random effects or observations. It defines `conc`, and any `response`."""
    equations, inflow, doses = _absorption(structure, dose)
    losses = ["cl * conc"] * (structure.elimination != SATURABLE)
    losses += ["vmax * conc / (km + conc)"] * (structure.elimination != LINEAR)
    exchanges = {"peripheral": "q * (conc - peripheral / v2)", "deep": "q3 * (conc - deep / v3)"}
    exchanges = dict(list(exchanges.items())[: structure.compartments - 1])
    equations["central"] = (f"{inflow} - " if inflow else "-") + " - ".join([*losses, *exchanges.values()])
    further, definitions = _effect(structure) if structure.effect else ({}, {})
    initial = {doses["into"]: dose} if dose and doses else {}
    return {
        "equations": equations | exchanges | further,
        "parameters": {
            name: BOUNDS.get(name, {}) if (scale := structure.scale(name)) == "log" else {"scale": scale}
            for name in structure.parameters
        },
        "definitions": ({"ktr": "(n + 1) / mtt"} if "n" in structure.parameters else {})
        | {"conc": "central / v"}
        | definitions,
        "initial": initial | ({"response": "e0"} if structure.is_turnover else {}),
        "doses": {} if dose else doses,
    }


def remarks(structure: Structure) -> dict[tuple[str, str], str]:
    """Return comments for the model file, by section and key."""
    return {("parameters", name): MEANINGS[name] for name in structure.parameters} | {
        ("doses", "bioavailability"): "a dose arrives through the chain, which it must leave before the next dose"
    }


def in_words(structure: Structure) -> list[str]:
    """Return a sentence on the concentrations, and one on any effect."""
    compartments, absorption, elimination, *effect = structure.words.values()
    sentences = [f"{compartments.capitalize()}, with {absorption} and {elimination}."]
    return sentences + ([f"The response follows {effect[1]}, by way of {effect[0]}."] if effect else [])
