"""Table 4: indinavir exposure over 12 h, as means over subjects. Ours are from SIMULATED data."""

from common import decimals, options, show
from indinavir import INEFFECTIVE, INTERVAL, TOXIC, TREATMENTS, application, published

MEASURES = {"cmax": "Cmax", "cmin": "Cmin", "auc": "AUC"}


def cells(table, truth=None):
    """Of each measure, the mean, the intervals' mean width, and how many of them hold the truth."""
    found = []
    for name in MEASURES:
        lower, upper = table.get(f"{name}_lower"), table.get(f"{name}_upper")
        width = "" if lower is None else decimals((upper - lower).mean(), 2)
        held = "" if truth is None else f"{truth[name].between(lower, upper).sum()}/{len(truth)}"
        found += [decimals(table[name].mean(), 2), width, held]
    return [*found, (table.cmax > TOXIC).sum(), (table.cmin < INEFFECTIVE).sum()]


def interval(row, name):
    return "{} ({}, {})".format(*(decimals(row[name + end], 2) for end in ("", "_lower", "_upper")))


def main(arguments):
    fitted, rows, subjects = application(arguments), [], []
    for group in TREATMENTS:
        truth, tables = fitted.exposure(group, INTERVAL)
        rows += [[group, "published, real data", *cells(published(group))], [group, "simulated truth", *cells(truth)]]
        rows += [[group, f"`{posterior}`", *cells(table, truth)] for posterior, table in tables.items()]
        for subject, true in truth.iterrows():
            subjects.append([subject, "truth", *(decimals(true[name], 2) for name in MEASURES)])
            for posterior, table in tables.items():
                subjects.append([subject, posterior, *(interval(table.loc[subject], name) for name in MEASURES)])
    header = [cell for name in MEASURES.values() for cell in (name, "width", "cover")]
    show(__doc__, ["Treatment", "Source", *header, f"Cmax > {TOXIC:g}", f"Cmin < {INEFFECTIVE:g}"], rows)
    show("Each simulated subject, with 95% intervals", ["Subject", "Source", *MEASURES.values()], subjects)


if __name__ == "__main__":
    main(options(__doc__, indinavir=True))
