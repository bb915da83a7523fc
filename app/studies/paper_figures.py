"""Draws the three figures of Franz and Kopteva's paper from our runs, as PNG bytes."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from app.results.report import plots
from app.results.report.plots import BARRIER_COLOUR, RESIDUAL_COLOUR, as_png, panels
from app.results.report.rasters import sampled
from app.results.solution import Solution


class ErrorPoint(NamedTuple):
    """The true error, bound and step count of one run, for the plot of error against tolerance."""

    example: str
    order: int
    tolerance: float
    max_error: float
    bound: float
    steps: int


def solutions(by_title: dict[str, Solution]) -> bytes:
    """A PNG with each 1D solution as a surface over (t, x), and the lengths of its time steps below."""
    figure = Figure(figsize=(10, 6.4), layout="constrained")
    grid = figure.add_gridspec(2, len(by_title), height_ratios=[3, 1])
    x = np.linspace(0, np.pi, 31)
    for column, (title, solution) in enumerate(by_title.items()):
        times = [0.0, *(step.breakpoint + step.end for step in solution.steps)]
        surface: Any = figure.add_subplot(grid[0, column], projection="3d")
        values = sampled(solution.record, x[:, None], times)[0]
        nodes = np.meshgrid(times, x, indexing="ij")
        surface.plot_surface(*nodes, values, rstride=1, cstride=1, cmap="viridis", edgecolor="k", lw=0.2)
        surface.set(xlabel="t", ylabel="x", zlabel="u", title=f"{title}, {len(times) - 1} steps")
        surface.view_init(24, -112)
        plots.draw_steps(figure.add_subplot(grid[1, column]), solution.record)
    return as_png(figure)


def residual_and_errors(solution: Solution, points: list[ErrorPoint]) -> bytes:
    """A PNG of residual and barrier against t and of error against TOL, as in the paper.

    A second row shows the residual against the time since each breakpoint, on log axes.
    """
    figure, top, bottom = plots.stacked_figure(4, 2.6)
    residuals, errors = panels(top, 1, 2)[0]
    pieces = plots.residual_pieces(solution.record)
    times = np.concatenate([time + samples[0] for time, samples in pieces])
    _, norms, barrier = np.concatenate([samples for _, samples in pieces], axis=1)
    shown = np.maximum(norms, 1e-3 * barrier)
    residuals.semilogy(times, shown, color=RESIDUAL_COLOUR, lw=0.7, label="residual")
    residuals.semilogy(times, barrier, color=BARRIER_COLOUR, label="barrier")
    residuals.set(xlabel="t", title="m = 4, TOL = 1e-4")
    residuals.legend()
    for order in sorted({point.order for point in points}):
        series = [(point.tolerance, point.max_error) for point in points if point.order == order]
        errors.loglog(*zip(*series, strict=True), "o-", ms=4, label=f"m = {order}")
    bounds = sorted((point.tolerance, point.bound) for point in points)
    errors.loglog(*zip(*bounds, strict=True), "k--", label="bound")
    errors.set(xlabel="TOL", ylabel="maximum error")
    errors.legend()
    plots.draw_residuals(panels(bottom, 1, len(pieces), sharey=True)[0], pieces)
    return as_png(figure)
