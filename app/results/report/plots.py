"""Matplotlib figures of a solution. They need no display."""

import io
import math
import re
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from app.problem.times import Array
from app.results.record import Record
from app.results.report.rasters import Raster, shown_times

RESIDUAL_COLOUR, BARRIER_COLOUR = "#1f6fb4", "#c8372d"
# In inches: a figure's width, and the room around each plot.
_WIDTH, _LEFT, _RIGHT, _BELOW, _ABOVE, _SHARED_GAP = 10.0, 0.9, 0.25, 0.55, 0.45, 0.3
_MOST_PIECES, _MOST_LINES = 6, 10
# Titles and columns. The first release stored no amounts.
_TOTALS = {
    "mean": "mean",
    "amount": "amount",
    "amount that has left": "outflow_(?!rate_)",
    "rate of outflow": "outflow_rate_",
}
_FIRST_TOTALS = {"integral of u": "integral", "outward flux": "flux"}


def new_figure(rows: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(_WIDTH, height), dpi=100)
    return figure, panels(figure, rows, columns, **sharing)


def stacked_figure(top: float, bottom: float) -> tuple[Figure, Any, Any]:
    """A figure, and its upper and lower parts of those heights."""
    figure = Figure(figsize=(_WIDTH, top + bottom), dpi=100)
    grid = figure.add_gridspec(2, 1, height_ratios=[top, bottom])
    return figure, figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])


def panels(part: Any, rows: int, columns: int, **sharing: Any) -> Any:
    """A grid of plots with fixed room for their labels, since measuring those doubles the time to draw."""
    height, across = part.bbox.height / part.dpi, _SHARED_GAP if sharing.get("sharey") else _LEFT
    margins = {
        "left": _LEFT / _WIDTH,
        "right": 1 - _RIGHT / _WIDTH,
        "bottom": _BELOW / height,
        "top": 1 - _ABOVE / height,
    }
    margins["wspace"] = columns * across / (_WIDTH - _LEFT - _RIGHT - (columns - 1) * across)
    margins["hspace"] = (_ABOVE + _BELOW) / (height / rows - _ABOVE - _BELOW)
    return part.subplots(rows, columns, squeeze=False, gridspec_kw=margins, **sharing)


def as_png(figure: Figure) -> bytes:
    """Straight from the canvas, since `savefig` would lay the figure out in a pass of its own."""
    buffer = io.BytesIO()
    FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def literal(text: str) -> str:
    """Users' names stay text: Matplotlib would read $...$ as mathematics."""
    return text.replace("$", r"\$")


def solution_figure(rows: list[list[Raster]]) -> Figure:
    first = rows[0][0]
    is_space_time = first.labels[0] == "t"
    aspect = 0.3 if is_space_time else float(np.clip(np.ptp(first.up) / np.ptp(first.across), 0.2, 1.2))
    figure, axes = new_figure(len(rows), len(rows[0]), len(rows) * min(aspect * 7.4 / len(rows[0]) + 1.0, 6))
    values = np.concatenate([raster.values.ravel() for row in rows for raster in row])
    values = values[np.isfinite(values)]
    limits = {"vmin": values.min(), "vmax": values.max()} if len(values) else {}
    for plot in axes.flat:
        plot.set_axis_off()
    for plots, row in zip(axes, rows, strict=True):
        for plot, raster in zip(plots, row, strict=False):
            plot.set_axis_on()
            image = _drawn(plot, raster, limits)
            plot.set(xlabel=raster.labels[0], ylabel=raster.labels[1])
            plot.set_title(raster.title, fontsize=10, pad=14)
            plot.locator_params(nbins=8 if is_space_time else 4)
            plot.ticklabel_format(scilimits=(-2, 4))
            if not is_space_time and 0.05 < np.ptp(raster.up) / np.ptp(raster.across) < 20:
                plot.set_aspect("equal")
    figure.colorbar(image, ax=axes, label="u", shrink=0.9, fraction=0.08, pad=0.03)
    return figure


def _drawn(plot: Any, raster: Raster, limits: dict[str, Any]) -> Any:
    """An image is drawn many times faster than a mesh, but needs even spacing, which times may lack."""
    gaps = np.diff(raster.across)
    if len(gaps) < 2 or np.ptp(gaps) > 1e-6 * gaps.max():
        return plot.pcolormesh(raster.across, raster.up, raster.values, shading="nearest", **limits)
    extent = (*raster.across[[0, -1]], *raster.up[[0, -1]])
    return plot.imshow(
        raster.values, extent=extent, origin="lower", aspect="auto", interpolation="nearest", **limits
    )


def series_figure(record: Record) -> Figure | None:
    description, times = record.description, np.array(shown_times(record, 400))
    if record.description.case["output"]["history"] and len(record.summary["breakpoints"]) < 200:
        # The solution turns sharply just after a breakpoint.
        reached = record.summary["reached_time"]
        after = np.add.outer(record.summary["breakpoints"], reached * np.array([0, 1e-7, 1e-5, 1e-4, 1e-3]))
        times = np.union1d(times, after[after < reached])
    if not len(times):
        return None
    points = description.case["output"]["probes"] if description.dimension else [[]]
    names = [
        f"p{n}" + (f" ({', '.join(f'{x:.3g}' for x in point)})" if point else "")
        for n, point in enumerate(points, 1)
    ]
    totals = record.totals(times)
    charts: dict[str, dict[str, Array]] = {
        "u at the probes": dict(zip(names, record.probes(times).T, strict=True)),
        **{
            title: {name: values for name, values in totals.items() if re.match(pattern, name)}
            for title, pattern in (_TOTALS if description.outflow_names else _FIRST_TOTALS).items()
        },
    }
    charts = {title: lines for title, lines in charts.items() if lines}
    rows = math.ceil(len(charts) / 3)
    figure, axes = new_figure(rows, min(len(charts), 3), 3.0 * rows + 0.4)
    for plot in axes.flat[len(charts) :]:
        plot.remove()
    for plot, (title, lines) in zip(axes.flat, charts.items(), strict=False):
        for name, values in list(lines.items())[:_MOST_LINES]:
            plot.plot(times, values, "-" if len(times) > 50 else "o-", label=literal(name[:40]))
        plot.set(xlabel="t", title=title)
        plot.locator_params(axis="x", nbins=4)
        plot.legend(fontsize=8)
        if title in ("outward flux", "rate of outflow") and len(times) > 50:
            _ignore_spikes(plot, np.array(list(lines.values())), times, record.summary["breakpoints"])
    return figure


def _ignore_spikes(plot: Any, lines: Array, times: Array, breakpoints: list[float]) -> None:
    """A flux is singular where a boundary value jumps, which would flatten the rest of the curve."""
    since = times - np.array(breakpoints)[np.searchsorted(breakpoints, times, side="right") - 1]
    calm = lines[:, since > 2e-3 * times[-1]]
    if calm.size and np.ptp(lines) > 3 * np.ptp(calm) > 0:
        plot.set_ylim(calm.min() - 0.2 * np.ptp(calm), calm.max() + 0.2 * np.ptp(calm))


def plain_powers(axis: Any) -> None:
    """Labels such as 1e-05, and no minor ticks. Typeset exponents take longer than the rest of a figure."""
    axis.set_major_formatter("{x:g}")
    axis.minorticks_off()


def steps_figure(record: Record) -> Figure:
    steps = record.steps
    widths = [step.width for step in steps]
    figure, ((by_time, by_number),) = new_figure(1, 2, 3.2, sharey=True)
    by_time.semilogy([step.breakpoint + step.end for step in steps], widths, ".", color=RESIDUAL_COLOUR)
    by_time.set(xlabel="t", ylabel="step length")
    by_number.semilogy(np.arange(1, len(steps) + 1), widths, ".", color=RESIDUAL_COLOUR)
    by_number.set(xlabel="step number")
    plain_powers(by_number.yaxis)
    return figure


def residual_pieces(record: Record) -> list[tuple[float, Array]]:
    """Per piece: its breakpoint, and the rows offset, residual, barrier, sorted by offset."""
    pieces = []
    for _, group in groupby(zip(record.steps, record.residuals, strict=True), key=lambda pair: pair[0].term):
        steps, residuals = zip(*group, strict=True)
        samples = np.concatenate([np.array(one) for one in residuals], axis=1)
        # The deepest samples of a first step would take up the whole axis.
        samples = samples[:, samples[0] >= 1e-3 * steps[0].end]
        pieces.append((steps[0].breakpoint, samples[:, samples[0].argsort()]))
    return pieces


def draw_residuals(plots: Any, pieces: list[tuple[float, Array]]) -> None:
    lowest = min(float(np.abs(samples[2]).min()) for _, samples in pieces)
    for plot, (time, (offsets, norms, barrier)) in zip(plots, pieces, strict=True):
        plot.loglog(
            offsets, np.maximum(norms, lowest * 1e-4), color=RESIDUAL_COLOUR, lw=0.7, label="residual"
        )
        plot.loglog(offsets, barrier, color=BARRIER_COLOUR, label="barrier")
        plot.set_xlabel(f"t − {time:.6g}" if time else "t")
        plot.xaxis.get_major_locator().set_params(numticks=3)
        plain_powers(plot.xaxis)
        plain_powers(plot.yaxis)
    plots[0].set_ylim(bottom=lowest * 1e-3)
    plots[0].legend(fontsize=8, loc="upper right")


def residual_figure(record: Record) -> Figure:
    pieces = residual_pieces(record)[:_MOST_PIECES]
    figure, top, bottom = stacked_figure(3.8, 2.2)
    draw_residuals(panels(top, 1, len(pieces), sharey=True)[0], pieces)
    ratios = [float((one.norms / one.barrier).max()) for one in record.residuals]
    overview = panels(bottom, 1, 1)[0, 0]
    overview.plot(np.arange(1, len(ratios) + 1), ratios, ".", color=RESIDUAL_COLOUR)
    overview.axhline(1, color=BARRIER_COLOUR)
    overview.set(xlabel="step number", ylabel="residual / barrier", ylim=(0, None))
    return figure
