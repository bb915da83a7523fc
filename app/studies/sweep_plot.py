"""sweep.png: the runs of a study side by side."""

import csv
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib import colormaps

from app.results.folder import write_atomically
from app.results.report.plots import as_png, literal, new_figure
from app.results.summary import Summary

_MOST_LABELLED = 24
_ERRORS = {"time_error_bound": "_", "time_error_estimate": "1", "max_error": "x", "space_error_estimate": "+"}


def plot_sweep(study: Path, runs: list[tuple[str, str, Summary]]) -> None:
    """Each run is its label, its folder's name and its summary."""
    figure, ((curves, steps, errors),) = new_figure(
        1, 3, 4 + 0.06 * min(len(runs), _MOST_LABELLED), width_ratios=[2, 1, 1]
    )
    figure.set_layout_engine("constrained")  # for the legend
    colours = colormaps["turbo"](np.linspace(0.05, 0.95, len(runs)))
    for number, ((label, name, summary), colour) in enumerate(zip(runs, colours, strict=True), 1):
        if series := _first_series(study / name) if name else None:
            curves.set(xlabel="t", ylabel=series[0])
            curves.plot(*series[1], ".-", color=colour, label=literal(f"{number}: {label}"[:70]))
        steps.bar(number, summary.get("steps") or 0, color=colour)
    numbers = np.arange(1, len(runs) + 1)
    for key, marker in _ERRORS.items():
        values = np.array([summary.get(key) or np.nan for _, _, summary in runs])
        if np.isfinite(values).any():
            errors.semilogy(numbers, values, "k" + marker, label=key.replace("_", " "))
            errors.legend(fontsize=7)
    steps.set(xlabel="run", ylabel="steps")
    errors.set(xlabel="run")
    if curves.lines and len(runs) <= _MOST_LABELLED:
        figure.legend(handles=list(curves.lines), loc="outside lower center", ncols=3, fontsize=8)
    write_atomically(study / "sweep.png", as_png(figure))


def _first_series(folder: Path) -> tuple[str, list[list[float]]] | None:
    """The first probe, or else the integral of u."""
    for name in ("probes.csv", "totals.csv"):
        with suppress(OSError, ValueError), (folder / name).open(newline="", encoding="utf-8") as file:
            header, *rows = csv.reader(file)
            if len(header) > 1:
                return header[1], [[float(row[column]) for row in rows] for column in (0, 1)]
    return None
