"""Samples a run's probes and totals densely enough for their charts."""

from dataclasses import replace
from itertools import cycle

import numpy as np

from app.problem.columns import is_value_of_u, species_and_quantity
from app.problem.times import Array
from app.results.record import Record
from app.results.report.charts import MOST_LINES, Chart, Line, by_kind, chart, is_crowded
from app.results.verdict import error_of_curves

_EVEN, _ON_A_LOG_SCALE, _MOST_IN_STEPS = 120, 80, 500
_MOST_IN_A_STEP = 24
# Of the final time: what comes sooner after a breakpoint is not shown, unless it is an output time.
_SOONEST = 1e-4
# The curves start up to so many decades sooner still, if this share of their movement would be missed.
_MOST_SOONER, _MISSED = 10, 0.3
_ZOOMS, _POINTS_PER_ZOOM = 2, 17


def labels_of(record: Record) -> dict[str, str]:
    return {name: name for name in "tuxyz"} | record.description.case["output"].get("labels", {})


def has_all_times(record: Record) -> bool:
    """Whether the run has kept its probes and totals for every step, and not only at the output times."""
    output = record.description.case["output"]
    return bool(output["history"] or output["report"])


def charts_of(record: Record) -> list[Chart]:
    if not record.summary["steps"] or not len(times := _times(record)):
        return []
    labels, description, error = labels_of(record), record.description, error_of_curves(record.summary)
    species, probes = description.species, description.probe_names
    columns = dict(zip(probes, record.probes(times).T, strict=True)) | record.totals(times)
    places = [", ".join(f"{x:.3g}" for x in at) for at in description.case["output"]["probes"]]
    titles = {name: f"{name} at ({at})" for name, at in zip(probes, cycle(places))}
    if not description.dimension:
        titles = dict(zip(probes, species, strict=False))
    charts, wants_log_t = list[Chart](), is_crowded(np.array(description.output_times))
    for title, names in by_kind(list(columns), species).items():
        moving = [name for name in names if columns[name].any()] or names[: not charts]
        if not moving:
            continue
        lines = [
            Line(titles.get(name, name), times, columns[name], error * is_value_of_u(name, species))
            for name in moving[:MOST_LINES]
        ]
        label = labels["u"] if is_value_of_u(names[0], species) else title.lower()
        if species_and_quantity(names[0], species)[1].startswith(("outflow_rate", "flux")):
            charts.append(_of_rates(record, title, (labels["t"], label), lines, wants_log_t))
        else:
            charts.append(chart(title, (labels["t"], label), lines, wants_log_t))
    return charts


def _times(record: Record) -> Array:
    """The sample times of the curves: evenly spaced, log-spaced, inside steps, and at the probes' peaks."""
    outputs, reached = np.array(record.output_times), record.summary["reached_time"]
    if not has_all_times(record):
        return outputs
    first = min([_first_time(record), *outputs[outputs > 0]])
    steps = [step for step in record.steps if step.end > first]
    per_step = min(1 + _MOST_IN_STEPS // max(len(steps), 1), _MOST_IN_A_STEP)
    fractions = np.linspace(1, 0, per_step, endpoint=False)
    inside = np.array([step.breakpoint + (step.start + step.width * fractions) for step in steps]).ravel()
    inside = inside[:: 1 + len(inside) // _MOST_IN_STEPS]
    grids = [np.linspace(0, reached, _EVEN), np.geomspace(first, reached, _ON_A_LOG_SCALE)]
    grids += [outputs[:: 1 + len(outputs) // _EVEN], inside[inside > first]]
    times = np.unique(np.concatenate(grids).clip(max=reached))
    for _ in range(_ZOOMS):
        tops = np.abs(record.probes(times)[:, :MOST_LINES]).argmax(axis=0)
        before, after = times[np.maximum(tops - 1, 1)], times[np.minimum(tops + 1, len(times) - 1)]
        times = np.union1d(times, np.linspace(before, after, _POINTS_PER_ZOOM))
    return times


def _first_time(record: Record) -> float:
    """The first positive time to plot: 1e-4 of the time reached, or earlier if much happens before that."""
    reached = record.summary["reached_time"]
    times = reached * np.r_[_SOONEST * 10.0 ** np.arange(-_MOST_SOONER, 0), np.geomspace(_SOONEST, 1, 20)]
    values = record.probes_and_means(times)
    moved = np.abs(np.diff(values, axis=0, prepend=values[:1])).max(axis=1, initial=0.0).cumsum()
    if moved[_MOST_SOONER] <= max(_MISSED * moved[-1], error_of_curves(record.summary)):
        return _SOONEST * reached
    return float(times[np.searchsorted(moved, _MISSED / 10 * moved[-1], "right") - 1])


def _of_rates(
    record: Record, title: str, labels: tuple[str, str], lines: list[Line], wants_log_t: bool
) -> Chart:
    """A chart of rates or fluxes, whose range and peaks ignore the infinite spikes where the data jump."""
    is_later = lines[0].times > 0  # the lines share their times
    lines = [line._replace(times=line.times[is_later], values=line.values[is_later]) for line in lines]
    times, breakpoints = lines[0].times, np.array(record.summary["breakpoints"])
    if not len(times):
        return Chart(title, *labels, lines)
    found = chart(title, labels, lines, wants_log_t)
    is_calm = times - breakpoints[np.searchsorted(breakpoints, times) - 1] > 20 * _SOONEST * times[-1]
    values = np.array([line.values for line in lines])
    if not is_calm.any() or np.ptp(values) <= 3 * (span := float(np.ptp(values[:, is_calm]))):
        return found
    calm = float(values[:, is_calm].min()) - 0.2 * span, float(values[:, is_calm].max()) + 0.2 * span
    return replace(found, linear_values=calm if span and not found.is_log_t else None, peaks=[])
