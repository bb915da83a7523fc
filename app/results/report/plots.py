"""Matplotlib figures of a run: field, curves, time steps and residuals. They need no display."""

import io
import math
import re
import warnings
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from app.problem.times import Array
from app.results.record import Record
from app.results.report.charts import Chart
from app.results.report.rasters import Frames

RESIDUAL_COLOUR, BARRIER_COLOUR = "#1f6fb4", "#c8372d"
# In inches: a figure's width, and the room around each plot.
_WIDTH, _LEFT, _RIGHT, _BELOW, _ABOVE, _SHARED_GAP = 10.0, 0.9, 0.25, 0.55, 0.45, 0.3
_MOST_PIECES = 2
_SNAPSHOTS = {1: 7, 2: 4, 3: 1}


def new_figure(rows: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(_WIDTH, height), dpi=100)
    return figure, panels(figure, rows, columns, **sharing)


def stacked_figure(top: float, bottom: float) -> tuple[Figure, Any, Any]:
    """A new figure with its upper and lower subfigures, which are `top` and `bottom` inches high."""
    figure = Figure(figsize=(_WIDTH, top + bottom), dpi=100)
    grid = figure.add_gridspec(2, 1, height_ratios=[top, bottom])
    return figure, figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])


def panels(part: Any, rows: int, columns: int, **sharing: Any) -> Any:
    """A (rows, columns) array of axes in a (sub)figure. Margins are fixed: fitting them doubles the time."""
    height, across = part.bbox.height / part.dpi, _SHARED_GAP if sharing.get("sharey") else _LEFT
    margins = {"left": _LEFT / _WIDTH, "right": 1 - _RIGHT / _WIDTH}
    margins |= {"bottom": _BELOW / height, "top": 1 - _ABOVE / height}
    margins["wspace"] = columns * across / (_WIDTH - _LEFT - _RIGHT - (columns - 1) * across)
    margins["hspace"] = (_ABOVE + _BELOW) / (height / rows - _ABOVE - _BELOW)
    return part.subplots(rows, columns, squeeze=False, gridspec_kw=margins, **sharing)


def as_png(figure: Figure) -> bytes:
    """The figure as PNG bytes, printed straight from the canvas, since `savefig` would lay it out again."""
    # Titles at a given height spare Matplotlib a search for the room that ticks take.
    for plot in figure.axes:
        if plot.title.get_position()[1] == 1 and not figure.get_layout_engine():
            plot.set_title(plot.get_title(), {"fontsize": plot.title.get_fontsize()}, y=1, pad=14)
    buffer, canvas = io.BytesIO(), FigureCanvasAgg(figure)
    with warnings.catch_warnings(action="ignore"):  # a label may have letters that the font lacks
        canvas.print_png(buffer, metadata={"Software": None}, pil_kwargs={"compress_level": 1})
    return buffer.getvalue()


def literal(text: str) -> str:
    """Text with its dollar signs escaped, so that Matplotlib does not read a user's label as mathematics."""
    return text.replace("$", r"\$")


def solution_figure(frames: Frames, labels: dict[str, str]) -> Figure:
    """A figure of the field: profiles in 1D, snapshots in 2D, and three slices at the last time in 3D."""
    first, count = frames.rasters[0], len(frames.times)
    start = int(count > 1 and frames.times[0] == 0)
    snapshots = _SNAPSHOTS[len(first.axes) + len(first.cut)]
    shown = np.unique(np.linspace(count - 1, start, snapshots).round().astype(int))
    names = [literal(f"{labels['t']} = {t:.4g}") for t in frames.times]
    if len(first.axes) == 1:
        figure, ((plot,),) = new_figure(1, 1, 3.8)
        for index, colour in zip(shown, colormaps["viridis"](np.linspace(0, 0.9, len(shown))), strict=True):
            plot.plot(first.lines[0], first.values[index, 0], color=colour, label=names[index])
        plot.set(xlabel=literal(labels["x"]), ylabel=literal(labels["u"]))
        plot.ticklabel_format(scilimits=(-2, 4))
        plot.legend(fontsize=8)
        return figure
    views = [(raster, index) for index in shown for raster in frames.rasters]
    aspect = float(np.clip(np.ptp(first.lines[1]) / np.ptp(first.lines[0]), 0.2, 1.2))
    columns = min(len(views), 3 if first.cut else 2)
    rows = math.ceil(len(views) / columns)
    figure, axes = new_figure(rows, columns, rows * min(aspect * 6.6 / columns + 1.1, 6))
    values = np.concatenate([raster.values[index].ravel() for raster, index in views])
    values = values[np.isfinite(values)]
    style: dict[str, Any] = {"origin": "lower", "interpolation": "nearest"}
    style |= {"vmin": values.min(), "vmax": values.max()} if len(values) else {}
    for plot in axes.flat[len(views) :]:
        plot.set_axis_off()
    for plot, (raster, index) in zip(axes.flat, views, strict=False):
        across, up = raster.lines
        cut = "".join(f", {'xyz'[axis]} = {at:.3g}" for axis, at in raster.cut.items())
        shape = "equal" if 0.05 < np.ptp(up) / np.ptp(across) < 20 else "auto"
        extent = *across[[0, -1]], *up[[0, -1]]
        image = plot.imshow(raster.values[index], extent=extent, aspect=shape, **style)
        plot.set(xlabel=literal(labels["xyz"[raster.axes[0]]]), ylabel=literal(labels["xyz"[raster.axes[1]]]))
        plot.set_title(names[index] + cut, fontsize=10)
        plot.locator_params(nbins=3)
        plot.ticklabel_format(scilimits=(-2, 4))
    figure.colorbar(image, ax=axes, label=literal(labels["u"]), shrink=0.9, fraction=0.08, pad=0.03)
    return figure


def charts_figure(charts: list[Chart], columns: int = 3) -> Figure:
    rows = math.ceil(len(charts) / columns)
    figure, axes = new_figure(rows, min(len(charts), columns), 3.2 * rows + 0.2)
    for plot in axes.flat[len(charts) :]:
        plot.remove()
    for plot, chart in zip(axes.flat, charts, strict=False):
        _draw(plot, chart)
    return figure


def _draw(plot: Any, chart: Chart) -> None:
    for name, times, values, error, is_dotted in chart.lines:
        style = "o" if is_dotted else "-" if len(times) > 30 or chart.lines[0].is_dotted else "o-"
        size = 1.5 if len(times) > 500 else 4
        (line,) = plot.plot(times, values, style, ms=size, label=literal(name[:40]))
        if error:
            plot.fill_between(times, values - error, values + error, color=line.get_color(), alpha=0.15, lw=0)
    plot.set(xlabel=literal(chart.t_label), ylabel=literal(chart.label))
    plot.set_title(literal(chart.title), fontsize=11)
    plot.ticklabel_format(scilimits=(-2, 4))
    plot.locator_params(nbins=5)
    if chart.is_log_t:
        plot.set(xscale="log", xlim=chart.log_times)
        plain_powers(plot.xaxis)
    if chart.is_log:
        plot.set(yscale="log", ylim=chart.log_values)
        plain_powers(plot.yaxis)
    elif chart.linear_values:
        plot.set_ylim(chart.linear_values)
    plot.legend(fontsize=8)


def plain_powers(*axes: Any) -> None:
    """Labels log axes like 1e-5, without minor ticks. Typeset exponents take longer than all the rest."""
    for axis in axes:
        axis.set_major_formatter(
            lambda x, _: f"{x:g}" if 1e-3 < x < 1e4 else re.sub(r"e\+?(-?)0?", r"e\1", f"{x:.0e}")
        )
        axis.get_major_locator().set_params(numticks=6)
        axis.minorticks_off()


def steps_figure(record: Record) -> Figure:
    figure, ((plot,),) = new_figure(1, 1, 3.2)
    draw_steps(plot, record)
    plain_powers(plot.yaxis)
    return figure


def draw_steps(plot: Any, record: Record) -> None:
    """Plots the length of each time step against the time at its end."""
    ends = [step.breakpoint + step.end for step in record.steps]
    plot.semilogy(ends, [step.width for step in record.steps], ".", color=RESIDUAL_COLOUR)
    plot.set(xlabel="t", ylabel="step length")


def residual_pieces(record: Record) -> list[tuple[float, Array]]:
    """For each barrier term: its start time, and its samples as the rows (offset, residual, barrier)."""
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
        shown = np.maximum(norms, lowest * 1e-4)
        plot.loglog(offsets, shown, color=RESIDUAL_COLOUR, lw=0.7, label="residual")
        plot.loglog(offsets, barrier, color=BARRIER_COLOUR, label="barrier")
        plot.set_xlabel(f"t − {time:.6g}" if time else "t")
        plain_powers(plot.xaxis, plot.yaxis)
        plot.xaxis.get_major_locator().set_params(numticks=4)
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
