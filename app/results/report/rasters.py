"""Samples the solution on rasters for the report. Collective; every rank gets the small result."""

from dataclasses import dataclass

import numpy as np

from app.parallel import summed
from app.problem.times import Array
from app.results.record import Record

_LINE_POINTS, _LINE_TIMES = 300, 240
_PIXELS = {2: 320, 3: 150}
_SNAPSHOTS = {2: 6, 3: 3}


@dataclass(frozen=True)
class Raster:
    """values[i, j] is at (across[j], up[i]); NaN is outside the mesh."""

    title: str
    labels: tuple[str, str]
    across: Array
    up: Array
    values: Array


def shown_times(record: Record, count: int) -> list[float]:
    """Equally spaced where the whole solution is kept, else the output times."""
    if record.description.case["output"]["history"] and record.summary["steps"]:
        return np.linspace(0, record.summary["reached_time"], count).tolist()
    return record.output_times


def rasters(record: Record) -> list[list[Raster]]:
    """Rows of pictures: space and time in 1D, snapshots in 2D, three slices per snapshot in 3D."""
    if record.elements is None or not record.summary["steps"]:
        return []
    domain = record.elements.domain
    size = domain.dimension
    if size == 1:
        x, times = (
            np.linspace(domain.lower[0], domain.upper[0], _LINE_POINTS),
            shown_times(record, _LINE_TIMES),
        )
        return (
            [[Raster("", ("t", "x"), np.array(times), x, sampled(record, x[:, None], times).T)]]
            if times
            else []
        )
    times = _snapshot_times(record, _SNAPSHOTS[size])
    if not times:
        return []
    planes = [_plane(record, axes, times) for axes in ([(0, 1)] if size == 2 else [(0, 1), (0, 2), (1, 2)])]
    if size == 3:
        return [list(row) for row in zip(*planes, strict=True)]
    width, height = domain.upper - domain.lower
    columns = 2 if width > 2 * height or len(times) == 4 else 3
    return [planes[0][start : start + columns] for start in range(0, len(times), columns)]


def _snapshot_times(record: Record, count: int) -> list[float]:
    times = record.output_times
    times = times[1:] if len(times) > count and times[0] == 0 else times or shown_times(record, 2)[1:]
    return (
        [times[i] for i in sorted({round(i) for i in np.linspace(0, len(times) - 1, count)})] if times else []
    )


def _plane(record: Record, axes: tuple[int, int], times: list[float]) -> list[Raster]:
    domain = record.elements.domain
    middle, pixels = (domain.lower + domain.upper) / 2, _PIXELS[domain.dimension]
    across, up = (np.linspace(domain.lower[axis], domain.upper[axis], pixels) for axis in axes)
    points = np.tile(middle, (pixels, pixels, 1))
    points[..., axes[0]], points[..., axes[1]] = np.meshgrid(across, up)
    values = sampled(record, points.reshape(-1, domain.dimension), times).reshape(-1, pixels, pixels)
    cut = "".join(
        f", {'xyz'[axis]} = {middle[axis]:.3g}" for axis in range(domain.dimension) if axis not in axes
    )
    labels = "xyz"[axes[0]], "xyz"[axes[1]]
    return [
        Raster(f"t = {t:.6g}{cut}", labels, across, up, image) for t, image in zip(times, values, strict=True)
    ]


def sampled(record: Record, points: Array, times: list[float]) -> Array:
    from app.space.meshes.locating import point_values

    elements = record.elements
    matrix, is_inside = point_values(elements, points)
    values = np.array([matrix @ elements.halo.extended(record.vector(t)[None])[0] for t in times])
    return np.where(is_inside, summed(elements.comm, values), np.nan)
