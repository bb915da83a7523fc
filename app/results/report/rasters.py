"""Samples the solution on lines and planes for the report. Collective; every rank gets the small result."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from app.parallel import summed
from app.problem.times import Array
from app.results.record import Record

_PIXELS = {1: 500, 2: 200, 3: 80}
_FEWEST_FRAMES, _MOST_FRAMES = 8, 25


class Raster(NamedTuple):
    """Samples of u on a line or plane. `values` has the axes (time, up, across), and NaN off the mesh."""

    axes: tuple[int, ...]  # of space: across, and up
    cut: dict[int, float]  # in 3D: the other axis, and where the plane lies on it
    lines: list[Array]  # the coordinates along each of the axes
    values: Array
    species: str


class Frames(NamedTuple):
    """The field sampled at several times: for each species one raster, or in 3D three planes."""

    times: list[float]
    rasters: list[Raster]


def frames_of(record: Record) -> Frames | None:
    if record.elements is None or not record.summary["steps"] or not (times := _times(record)):
        return None
    size = record.description.dimension
    planes = combinations(range(size), min(size, 2))
    by_plane = [_rasters(record, axes, times) for axes in planes]
    return Frames(times, [raster for of_species in zip(*by_plane, strict=True) for raster in of_species])


def _times(record: Record) -> list[float]:
    """Up to 25 times for the frames: the output times, and more if they are few and the history is kept."""
    times, reached = record.output_times, record.summary["reached_time"]
    if len(times) < _FEWEST_FRAMES and record.description.case["output"]["history"]:
        first = min([reached, *(t for t in times if t > 0)])
        is_wide = reached > 20 * first
        more = np.geomspace(first / 10, reached, 16) if is_wide else np.linspace(0, reached, 13)
        times = sorted({*times, *(min(float(f"{t:.2g}"), reached) for t in more), reached})
    shown = np.linspace(0, len(times) - 1, min(len(times), _MOST_FRAMES)).round().astype(int)
    return [times[index] for index in np.unique(shown)]


def _rasters(record: Record, axes: tuple[int, ...], times: list[float]) -> list[Raster]:
    """A raster along `axes` for each species. In 3D it cuts through the first probe, if well inside."""
    domain, probes = record.elements.domain, record.description.case["output"]["probes"]
    sides, middle = domain.upper - domain.lower, (domain.lower + domain.upper) / 2
    if probes:
        middle = np.where(np.abs(probes[0] - middle) < 0.45 * sides, probes[0], middle)
    names = list(record.description.species) or [""]
    scale = max(len(names) / 2, 1) ** (-0.5 if domain.dimension > 1 else 0)  # keeps the page small
    pixels = int(_PIXELS[domain.dimension] * scale)
    lines = [np.linspace(domain.lower[axis], domain.upper[axis], pixels) for axis in axes]
    if domain.dimension == 1:  # thin layers have small cells
        nodes = np.unique(np.concatenate(record.comm.allgather(domain.mesh.geometry.x[:, 0])))
        graded = np.interp(np.linspace(0, 1, _PIXELS[1]), np.linspace(0, 1, len(nodes)), nodes)
        lines = [np.union1d(lines[0], graded)]
    grids = np.meshgrid(*lines)
    points = np.tile(middle, (grids[0].size, 1))
    points[:, axes] = np.column_stack([grid.ravel() for grid in grids])
    cut = {axis: float(middle[axis]) for axis in range(domain.dimension) if axis not in axes}
    values = sampled(record, points, times).reshape(len(names), len(times), -1, len(lines[0]))
    return [Raster(axes, cut, lines, own, name) for own, name in zip(values, names, strict=True)]


def sampled(record: Record, points: Array, times: list[float]) -> Array:
    """u at `points` (n, dimension), with axes (species, time, point); NaN outside the mesh. Collective."""
    from app.space.meshes.locating import point_values

    elements = record.elements
    matrix, is_inside = point_values(elements, points)
    values = np.stack([(matrix @ elements.halo.extended(record.vectors(t)).T).T for t in times], axis=1)
    return np.where(is_inside, summed(elements.comm, values), np.nan)
