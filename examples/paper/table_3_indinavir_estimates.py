"""Table 3: indinavir's population estimates with 95% intervals. Ours are from SIMULATED data."""

import numpy as np
from common import POSTERIORS, decimals, options, show
from indinavir import application

# From the real data. The estimates are the simulation's true values.
PUBLISHED = {
    "Ke": {"I": (0.30, 0.26, 0.34), "II": (0.27, 0.23, 0.32)},
    "Ka": {"I": (1.00, 0.74, 1.34), "II": (0.71, 0.54, 0.95)},
    "Cl": {"I": (22.45, 19.36, 26.04), "II": (18.02, 15.71, 20.67)},
    "sd(Ka)": {"I": (0.50, 0.30, 0.83), "II": (0.31, 0.18, 0.55)},
    "sd(Cl)": {"I": (5.84, 3.61, 9.47), "II": (4.22, 2.60, 6.85)},
}
PUBLISHED_GREATER = {"Ka": 0.87, "Cl": 0.93}


def cell(values):
    return "{} ({}, {})".format(*(decimals(value, 2) for value in values))


def main(arguments):
    fits, rows = application(arguments).fits.values(), []
    for label, groups in PUBLISHED.items():
        for group, published in groups.items():
            ours = [each.summary().loc[(group, label), ["estimate", "lower", "upper"]] for each in fits]
            rows.append([label, group, *map(cell, [published, *ours])])
    for label, published in PUBLISHED_GREATER.items():
        shares = np.array([published, *(each.greater[label]["I>II"] for each in fits)], float)
        rows.append([label, "P(I > II)", *(decimals(share, 2) for share in shares)])
    sources = [f"`{name}`, simulated" for name in POSTERIORS]
    show(__doc__, ["Parameter", "Treatment", "Published, real data", *sources], rows)


if __name__ == "__main__":
    main(options(__doc__, indinavir=True))
