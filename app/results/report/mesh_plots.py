"""The figure of an adapted mesh, beside the space error of each pass against its number of unknowns."""

from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from app.files.mesh_files import MeshData
from app.problem.times import Array
from app.results.report.plots import BARRIER_COLOUR, RESIDUAL_COLOUR, new_figure, plain_powers

_MOST_DOTS = 20_000


def adaptation_figure(mesh: MeshData, passes: list[dict[str, float]], tolerance: float) -> Figure:
    from app.space.meshes.whole import sides_of

    corners = mesh.points[mesh.cells[:, : sides_of(mesh.cell_type).max() + 1]]
    figure, ((of_mesh, of_errors),) = new_figure(1, 2, 4.0, width_ratios=[3, 2])
    (_draw_intervals, _draw_polygons, _draw_solids)[corners.shape[2] - 1](of_mesh, corners)
    of_mesh.set_title(f"{len(corners):,} cells", fontsize=10)
    of_mesh.set_xlabel("x")
    unknowns = [one["unknowns"] for one in passes]
    errors = [max(one["space_error"], 1e-6 * tolerance) for one in passes]
    of_errors.loglog(unknowns, errors, "o-", color=RESIDUAL_COLOUR, label="space error (estimate)")
    of_errors.axhline(tolerance, color=BARRIER_COLOUR, label="tolerance")
    of_errors.set(xlabel="unknowns", xlim=(min(unknowns, default=10) / 10, 10 * max(unknowns, default=10)))
    of_errors.set_ylim(min([*errors, tolerance]) / 10, 10 * max([*errors, tolerance]))
    of_errors.legend(fontsize=8)
    plain_powers(of_errors.xaxis, of_errors.yaxis)
    return figure


def _draw_intervals(plot: Any, corners: Array) -> None:
    ends = np.unique(corners)
    lengths = np.diff(ends)
    plot.semilogy(ends, np.append(lengths, lengths[-1]), drawstyle="steps-post", color=RESIDUAL_COLOUR)
    plot.set(ylabel="cell length", ylim=(lengths.min() / 4, 4 * lengths.max()))
    plot.ticklabel_format(axis="x", scilimits=(-2, 4))
    plain_powers(plot.yaxis)


def _draw_polygons(plot: Any, corners: Array) -> None:
    outlines = list(corners[:, [0, 1, 3, 2]] if corners.shape[1] == 4 else corners)
    plot.add_collection(PolyCollection(outlines, facecolors="none", edgecolors=RESIDUAL_COLOUR, lw=0.3))
    plot.autoscale(tight=True)
    plot.set_ylabel("y")
    plot.ticklabel_format(scilimits=(-2, 4))
    sides = np.ptp(corners, axis=(0, 1))
    if sides.max() < 20 * sides.min():
        plot.set_aspect("equal")


def _draw_solids(plot: Any, corners: Array) -> None:
    """Draws a 3D mesh as its cells' centres seen along z, coloured by size, with the smallest in front."""
    sizes = np.ptp(corners, axis=1).max(axis=1)
    shown = np.argsort(-sizes)[:: 1 + len(sizes) // _MOST_DOTS]
    dots = plot.scatter(*corners[shown].mean(axis=1).T[:2], c=np.log10(sizes[shown]), s=6)
    plot.figure.colorbar(dots, ax=plot, label="log10 of the cell size")
    plot.set_ylabel("y")
    plot.ticklabel_format(scilimits=(-2, 4))
