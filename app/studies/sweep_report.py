"""Writes the report of a sweep, with the runs' curves laid over each other: report.html and sweep.png."""

import csv
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps

from app.problem.columns import is_value_of_u, species_and_quantity
from app.problem.times import Array
from app.results.folder import write_atomically
from app.results.report.charts import Line, by_kind, chart, is_crowded
from app.results.report.equation import equation_in_symbols
from app.results.report.html import Page, Table, as_text, write_page
from app.results.report.plots import as_png, literal, new_figure
from app.results.summary import Summary, error_in_space, error_in_time
from app.results.verdict import error_of_curves
from app.stepping.growth import USEFUL_SHARE

_MOST_CHARTS, _MOST_OVERLAID, _MOST_TIMES = 12, 40, 300
_MOST_LABELLED = 24
_ERRORS = {"time_error_bound": "_", "time_error_estimate": "1", "max_error": "x", "space_error_estimate": "+"}


class Run(NamedTuple):
    """One run of a sweep, with its probes and totals at the output times."""

    label: str
    folder: str  # within the study's; empty if the case was refused
    summary: Summary
    columns: dict[str, Array]


def read_columns(folder: Path) -> dict[str, Array]:
    """The columns of a run's probes.csv and totals.csv by name, with t; empty if it has no output."""
    columns: dict[str, Array] = {}
    for name in ("probes.csv", "totals.csv"):
        with suppress(OSError, ValueError), (folder / name).open(newline="", encoding="utf-8") as file:
            header, *rows = csv.reader(file)
            columns |= zip(header, np.array(rows, dtype=float).T, strict=True)
    return columns


def write_sweep_report(study: Path, name: str, case: dict[str, Any], runs: list[Run]) -> None:
    """Writes report.html and sweep.png into `study`. Any run's `case` gives the equation and labels."""
    labels = {"t": "t", "u": "u"} | case["output"].get("labels", {})
    drawn = [run for run in runs if run.columns][:_MOST_OVERLAID]
    names = list(dict.fromkeys(column for run in drawn for column in run.columns))
    charts, species = [], case.get("species", ())
    for kind, columns in by_kind(names, species).items():
        for column in columns:
            lines = [_line(run, column, species) for run in drawn if column in run.columns]
            if any(line.values.any() for line in lines):
                title = kind if column in ("mean", "amount") else f"{kind}: {column}"
                label = labels["u"] if is_value_of_u(column, species) else column
                charts.append(chart(title, (labels["t"], label), lines, is_crowded(lines[0].times)))
    failed = sum(run.summary["status"] != "ok" for run in runs)
    doubted = sum(_is_doubtful(run.summary) for run in runs if run.summary["status"] == "ok")
    verdict = [
        f"{len(runs) - failed} of {len(runs)} runs are solved.",
        f"Of those, {doubted or 'none'} had a warning or an error above the tolerance."
        + f" The curves are those of the first {_MOST_OVERLAID}." * (len(runs) > _MOST_OVERLAID),
    ]
    rows = [[run.label, *map(as_text, _outcome(run.summary))] for run in runs]
    has_report = [bool(run.folder) and (study / run.folder / "report.html").exists() for run in runs]
    links = tuple(f"{run.folder}/report.html" * has for run, has in zip(runs, has_report, strict=True))
    table = Table("The runs", rows, ("", "status", "time error", "space error", "remarks"), links)
    is_bad = failed or any(_is_useless(run, species) for run in drawn)
    colour = "bad" if is_bad else "doubtful" if doubted else "good"
    equation = "\n".join(line.partition(",  with")[0] for line in equation_in_symbols(case).splitlines())
    page = Page(f"{name}: sweep", equation, colour, verdict, [], [], charts[:_MOST_CHARTS], None, [table])
    write_page(page, study, {})
    _plot(study, runs)


def _line(run: Run, column: str, species: Collection[str]) -> Line:
    is_rate = species_and_quantity(column, species)[1].startswith("outflow_rate")
    times = run.columns["t"]
    kept = slice(int(is_rate and times[0] == 0 < times[-1]), None, 1 + len(times) // _MOST_TIMES)
    error = error_of_curves(run.summary) * is_value_of_u(column, species)
    return Line(run.label, times[kept], run.columns[column][kept], error)


def _is_useless(run: Run, species: Collection[str]) -> bool:
    """Whether the run's error is so large a share of its probes and means that they say nothing."""
    sizes = [float(np.abs(own).max()) for name, own in run.columns.items() if is_value_of_u(name, species)]
    return error_of_curves(run.summary) > USEFUL_SHARE * max(sizes, default=0.0) > 0


def _is_doubtful(summary: Summary) -> bool:
    return bool(summary["warnings"] or max(error or 0.0 for error in _errors(summary)) > summary["tolerance"])


def _errors(summary: Summary) -> list[float | None]:
    """A run's [time error, space error], each None if it is not known or the case was refused."""
    return [error_in_time(summary), error_in_space(summary)] if "steps" in summary else [None, None]


def _outcome(summary: Summary) -> list[Any]:
    remarks = " ".join(filter(None, [summary["message"], *summary.get("warnings", ())]))
    errors = ["" if error is None else f"{error:.2g}" for error in _errors(summary)]
    return [summary["status"], *errors, remarks]


def _plot(study: Path, runs: list[Run]) -> None:
    height = 4 + 0.06 * min(len(runs), _MOST_LABELLED)
    figure, ((curves, steps, errors),) = new_figure(1, 3, height, width_ratios=[2, 1, 1])
    figure.set_layout_engine("constrained")  # for the legend
    colours = colormaps["turbo"](np.linspace(0.05, 0.95, len(runs)))
    for number, ((label, _, summary, columns), colour) in enumerate(zip(runs, colours, strict=True), 1):
        for name in list(columns)[1:2]:
            curves.set(xlabel="t", ylabel=literal(name))
            legend = literal(f"{number}: {label}"[:70])
            curves.plot(columns["t"], columns[name], ".-", color=colour, label=legend)
        steps.bar(number, summary.get("steps") or 0, color=colour)
    numbers = np.arange(1, len(runs) + 1)
    for key, marker in _ERRORS.items():
        values = np.array([run.summary.get(key) or np.nan for run in runs])
        if np.isfinite(values).any():
            errors.semilogy(numbers, values, "k" + marker, label=key.replace("_", " "))
            errors.legend(fontsize=7)
    steps.set(xlabel="run", ylabel="steps")
    errors.set(xlabel="run")
    if curves.lines and len(runs) <= _MOST_LABELLED:
        figure.legend(handles=list(curves.lines), loc="outside lower center", ncols=3, fontsize=8)
    write_atomically(study / "sweep.png", as_png(figure))
