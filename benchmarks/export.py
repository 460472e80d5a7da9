"""Export every model in some folders to each target, and check what was written against other readers of it.

Each model is fitted first, unless it has no data. Streams are always read back. The other checks run where their tool
is named. The fits are kept in `--work`, so a second run is quick.
"""

import argparse
import shlex
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import magistan
from magistan.workflows.export import EXPORTS

ROOT = Path(__file__).parents[1]
SAMPLED = ("theophylline", "phenobarbital")
SAMPLER = {"chains": 2, "iter_warmup": 300, "iter_sampling": 700, "adapt_init_phase": 25, "max_treedepth": 7, "seed": 1}
PARSE = """
import sys
from pharmpy.modeling import read_model
for path in sys.argv[1:]:
    try:
        model = read_model(path + "/run.mod")
        print("result", path.split("/")[-1], len(model.statements) > 0 and len(model.parameters) > 0)
    except Exception as error:
        print("result", path.split("/")[-1], type(error).__name__, *str(error).split()[:12])
"""


def source_of(path, folder):
    """The model's fit, or the model itself if it has no data."""
    model = magistan.Model.from_file(path)
    if not model._spec.data.file:
        return model
    if not folder.exists():
        model.fit(engine="native", jobs=1).save(folder)
    return magistan.load(folder)


def read_back(folder, fit):
    """The stream's log-likelihood less the fit's: fitted as it stands, and held at its start without LAPLACE."""
    text = (folder / "run.mod").read_text()
    (folder / "held.mod").write_text(
        text.replace(" LAPLACE", "").replace("MAXEVAL=9999", "MAXEVAL=0").replace("NITER=200", "EONLY=1")
    )
    fits = {"fitted": "run.mod", "held": "held.mod"}
    return {
        key: magistan.Model.from_file(folder / name).fit(engine="native", jobs=1).log_likelihood - fit.log_likelihood
        for key, name in fits.items()
    } | {"LAPLACE": " LAPLACE" in text}


def results(command, folders):
    """What a peer's script says of each folder."""
    printed = subprocess.run([*command, *map(str, folders)], capture_output=True, text=True, check=True).stdout
    return dict(line.strip().split(maxsplit=2)[1:] for line in printed.splitlines() if line.startswith("result "))


def against_nuts(fit, files, model):
    """CmdStan's posterior means and SDs less those of the method nuts, in Monte Carlo errors, and both runs' LOO."""
    import arviz

    data, rows = arviz.from_cmdstan(list(map(str, files)), log_likelihood="log_lik"), {}
    ours = model.fit(method="nuts", chains=2, jobs=1).to_arviz()
    for label in fit.summary().index:
        pair = [
            each.to_numpy() for each in (data.posterior[label.replace("(", "_").rstrip(")")], ours.posterior[label])
        ]
        rows[label] = {
            name: np.subtract(*map(figure, pair)) / np.hypot(*(float(arviz.mcse(each, method=name)) for each in pair))
            for name, figure in (("mean", np.mean), ("sd", np.std))
        } | {"r_hat": float(arviz.rhat(pair[0])), "ess": float(arviz.ess(pair[0]))}
    print(pd.DataFrame(rows).T.round(3), f"\ndivergences: {int(data.sample_stats.diverging.sum())}")
    for name, each in (("CmdStan", data), ("nuts", ours)):
        print(name, *str(arviz.loo(each)).splitlines()[3:5], sep="  ")


def sample(folder):
    """Run plain CmdStan, unless its draws are there already."""
    import cmdstanpy

    if not list(folder.glob("*.csv")):
        program = cmdstanpy.CmdStanModel(stan_file=folder / "model.stan")
        program.sample(str(folder / "data.json"), inits=str(folder / "inits.json"), output_dir=folder, **SAMPLER)
    return sorted(folder.glob("*.csv"))


def main(options):
    paths = [path for folder in options.folders for path in sorted([*folder.glob("*.toml"), *folder.glob("*.mod")])]
    named = {f"{path.parent.name}-{path.stem}": path for path in paths}
    outcomes, fits, differences = {}, {}, {}
    for name, path in named.items():
        source, outcomes[name] = source_of(path, options.work / "fits" / name), {}
        for to in EXPORTS:
            try:
                source.export(to, options.work / to / name)
                outcomes[name][to] = "exported"
            except magistan.InputError as error:
                outcomes[name][to] = "refused"
                print(f"{name}: {str(error).split(': ', 1)[1].split('. ')[0]}")
        if isinstance(source, magistan.Fit):
            fits[name] = source
            if outcomes[name]["nonmem"] == "exported" and not options.counts_only:
                differences[name] = read_back(options.work / "nonmem" / name, source)
    outcomes = pd.DataFrame(outcomes).T
    print(outcomes.apply(pd.Series.value_counts).fillna(0).astype(int))
    print("Log-likelihood of each stream, read back, less the fit's", pd.DataFrame(differences).T.to_string(), sep="\n")

    def folders(to):
        return [options.work / to / name for name in outcomes.index[outcomes[to] == "exported"]]

    if options.pharmpy:
        print(
            "Pharmpy parses",
            pd.Series(results([options.pharmpy, "-c", PARSE], folders("nonmem"))).to_string(),
            sep="\n",
        )
    if options.rscript:
        command = [*shlex.split(options.rscript), ROOT / "benchmarks" / "peers" / "exported.R"]
        found = pd.Series(results(command, [each for each in folders("nlmixr2") if each.name in fits]))
        ours = pd.Series({name: fits[name].log_likelihood for name in found.index})
        less = (pd.to_numeric(found, errors="coerce") - ours).round(3).astype(object)
        print("nlmixr2's log-likelihood less ours", less.fillna(found).to_string(), sep="\n")
    for name in (f"examples-{each}" for each in SAMPLED if options.cmdstan):
        against_nuts(fits[name], sample(options.work / "stan" / name), magistan.Model.from_file(named[name]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, default=[ROOT / "examples", ROOT / "examples" / "paper"])
    parser.add_argument("--work", type=Path, default=ROOT / "build" / "export")
    parser.add_argument("--counts-only", action="store_true", help="Read no stream back.")
    parser.add_argument("--pharmpy", metavar="PYTHON", help="A Python that has Pharmpy.")
    parser.add_argument("--rscript", metavar="COMMAND", help="An Rscript that has nlmixr2.")
    parser.add_argument("--cmdstan", action="store_true", help="Sample two of the examples' programs in CmdStan.")
    warnings.simplefilter("ignore", magistan.FitWarning)
    main(parser.parse_args())
