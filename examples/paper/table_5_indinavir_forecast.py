"""Table 5: indinavir's trough at 18 h, forecast from 12 h of data. Ours are from SIMULATED data."""

from common import POSTERIORS, decimals, options, show
from indinavir import HORIZON, INEFFECTIVE, TREATMENTS, application, published


def cells(troughs, probabilities=None):
    found = [decimals(troughs.mean(), 3), f"{(troughs < INEFFECTIVE).sum()}/{len(troughs)}"]
    return found if probabilities is None else [*found, decimals(probabilities.mean(), 2)]


def main(arguments):
    fitted, rows, subjects = application(arguments), [], []
    for group in TREATMENTS:
        (truth, tables), real = fitted.exposure(group, HORIZON), published(group)
        rows.append([group, "published, real data", *cells(real.cmin_18, real.p_below_18)])
        rows.append([group, "simulated truth", *cells(truth.cmin)])
        for posterior, table in tables.items():
            held = f"{truth.cmin.between(table.cmin_lower, table.cmin_upper).sum()}/{len(truth)}"
            rows.append([group, f"`{posterior}`", *cells(table.cmin, table.p_below), held])
        for subject, true in truth.cmin.items():
            ours = [table.loc[subject, name] for table in tables.values() for name in ("cmin", "p_below")]
            subjects.append([subject, *(decimals(value, 2) for value in [true, *ours])])
    chance = f"P(Cmin < {INEFFECTIVE:g})"
    show(__doc__, ["Treatment", "Source", "Mean Cmin", f"Cmin < {INEFFECTIVE:g}", f"Mean {chance}", "cover"], rows)
    header = [f"{name}, {posterior}" for posterior in POSTERIORS for name in ("Cmin", chance)]
    show("Each simulated subject", ["Subject", "True Cmin", *header], subjects)


if __name__ == "__main__":
    main(options(__doc__, indinavir=True))
