"""The figures: each subject's data, true curve, and fitted curve with its 95% band under both posteriors."""

import numpy as np
from common import POSTERIORS, decimals, save, show
from indinavir import INEFFECTIVE, INTERVAL, application
from matplotlib.figure import Figure

COLOURS = {"paper": "#e69f00", "normalised": "#0072b2"}
POINTS = 161  # of a drawn curve
DRAWS = 400  # behind a band


def draw(title, panels, columns):
    """`panels` maps a title to the data and the truth, each times and values, and each posterior's curve."""
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(3.2 * columns, 2 * rows + 0.8), layout="constrained")
    for place, (name, (data, truth, curves)) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        for posterior, curve in curves.items():
            axes.fill_between(curve.time, curve.lower, curve.upper, color=COLOURS[posterior], alpha=0.25, lw=0)
            axes.plot(curve.time, curve.estimate, color=COLOURS[posterior], lw=1, label=f"{posterior}, with 95% band")
        axes.plot(*truth, "k:", lw=1, label="truth")
        axes.plot(*data, "o", color="0.3", markersize=3, fillstyle="none", label="simulated data")
        axes.set_title(name, fontsize="medium")
        if place > len(panels) - columns:
            axes.set_xlabel("time")
    figure.suptitle(title)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def show_bands(panels):
    rows = []
    for posterior in POSTERIORS:
        bands = [(true, curves[posterior]) for _, (_, true), curves in panels.values()]
        held = np.mean([(band.lower.to_numpy() <= true) & (true <= band.upper.to_numpy()) for true, band in bands])
        width = np.mean([band.upper - band.lower for _, band in bands])
        rows.append([f"`{posterior}`", decimals(width, 3), decimals(held, 2)])
    show("The bands that are drawn", ["Posterior", "Mean width", "Share that holds the truth"], rows)


def simulation_figure(arguments, title, name, design, count):
    """The first `count` subjects of one data set, with the paper's grid of 81 points under `paper`."""
    data = design.model().simulate(design.table(arguments.quick), seed=arguments.seed)
    # A seed gives the same subjects whatever their sampling times and noise.
    truth = design.noiseless().simulate(design.table(arguments.quick, POINTS), seed=arguments.seed)
    subjects, names = [str(each + 1) for each in range(2 if arguments.quick else count)], design.observations
    curves, panels = {}, {}
    for posterior in POSTERIORS:
        fit = design.model(posterior, 81 if posterior == "paper" else None).fit(data, engine="native")
        for warning in fit.warnings:
            print(f"Warning under {posterior}: {warning}\n")
        curves[posterior] = fit.predict(times=truth.TIME.unique(), names=names, subjects=subjects, draws=DRAWS)
    for observation in names:
        for subject in subjects:
            own = [table[int(subject) == table.ID] for table in (data, truth)]
            panels[f"subject {subject}, {observation}"] = (
                *((table.TIME.to_numpy(), table[observation].to_numpy()) for table in own),
                {key: each[(each.subject == subject) & (each["name"] == observation)] for key, each in curves.items()},
            )
    show_bands(panels)
    save(draw(title, panels, 4), arguments, name)


def indinavir_figure(arguments, title, name, end):
    """One figure for each treatment."""
    fitted, times = application(arguments), np.linspace(0, end, POINTS)
    for group, subjects in fitted.subjects.items():
        curves = {
            key: fits[group].predict(times=times, names=["conc"], draws=DRAWS) for key, fits in fitted.fits.items()
        }
        panels = {}
        for label, subject in subjects.items():
            data = fitted.data[label == fitted.data.ID]
            own = {key: each[each.subject == label] for key, each in curves.items()}
            panels[f"subject {label}"] = (data.TIME, data.conc), (times, subject.concentration(times)), own
        figure = draw(f"{title} Treatment {group}.", panels, 4)
        figure.supylabel("concentration (mg/L), against hours after the dose")
        for axes in figure.axes if end > INTERVAL else ():
            axes.axvspan(INTERVAL, end, color="0.93", zorder=0)
            axes.axhline(INEFFECTIVE, color="#d55e00", lw=0.6)
            axes.set(yscale="log", ylim=(0.01, 15))
        show_bands(panels)
        save(figure, arguments, f"{name}_{group}")
