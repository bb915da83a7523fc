"""Finds what to mark on a plot of the field: probes, point sources, edges of regions, tagged boundaries."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from app.errors import InputError
from app.files.mesh_files import MeshData
from app.problem.formula.evaluate import evaluate
from app.problem.formula.parse import Scope, is_true
from app.problem.times import Array
from app.results.report.rasters import Raster

_MOST_OUTLINES, _MOST_SEGMENTS, _MOST_SPOTS = 12, 4000, 30
# Of the longest side: a probe this close to a plane is shown on it.
_NEAR_THE_PLANE = 0.03


class Landmarks(NamedTuple):
    """Named points and outlines in a raster's coordinates. Outlines have axes (segment, end, coordinate)."""

    spots: dict[str, list[float]]
    outlines: dict[str, Array]


def landmarks_on(raster: Raster, case: dict[str, Any], mesh: MeshData) -> Landmarks:
    places = {f"p{n}": at for n, at in enumerate(case["output"]["probes"], 1)}
    places |= {f"point {n}": point["at"] for n, point in enumerate(case.get("points", ()), 1)}
    near = _NEAR_THE_PLANE * float(np.ptp(mesh.points, axis=0).max())
    spots = {
        name: [at[axis] for axis in raster.axes]
        for name, at in places.items()
        if all(abs(at[axis] - level) <= near for axis, level in raster.cut.items())
    }
    outlines = [pair for pair in (*_by_formula(raster, case), *_by_tag(raster, mesh)) if len(pair[1])]
    thinned = {name: ends[:: 1 + len(ends) // _MOST_SEGMENTS] for name, ends in outlines[:_MOST_OUTLINES]}
    return Landmarks(dict(list(spots.items())[:_MOST_SPOTS]), thinned)


def _by_tag(raster: Raster, mesh: MeshData) -> Iterator[tuple[str, Array]]:
    from app.space.meshes.whole import sides_of

    sides = sides_of(mesh.cell_type)
    for region in mesh.regions:
        facets = np.sort(mesh.cells[region.members][:, sides].reshape(-1, sides.shape[1]), axis=1)
        facets, counts = np.unique(facets, axis=0, return_counts=True)
        yield f"region {region.name or region.number}", _crossings(raster, mesh.points[facets[counts == 1]])
    for group in mesh.boundaries:
        yield f"boundary {group.name or group.number}", _crossings(raster, mesh.points[group.members])


def _crossings(raster: Raster, corners: Array) -> Array:
    """Where facets with these `corners` meet the raster: the facets themselves, or in 3D the cut segments."""
    if not raster.cut:
        return corners
    ((axis, level),) = raster.cut.items()
    heights = corners[..., axis] - level
    is_cut = (heights > 0).any(axis=1) & (heights <= 0).any(axis=1)
    corners, heights = corners[is_cut][..., raster.axes], heights[is_cut]
    first, second = np.array(list(combinations(range(corners.shape[1]), 2))).T
    crosses = (heights[:, first] > 0) != (heights[:, second] > 0)
    shares = heights[:, first] / np.where(crosses, heights[:, first] - heights[:, second], 1)
    points = corners[:, first] + shares[..., None] * (corners[:, second] - corners[:, first])
    # Diagonals of a quadrilateral cross too, so the ends are the two that lie furthest apart.
    gaps = np.linalg.norm(points[:, :, None] - points[:, None], axis=3)
    gaps *= crosses[:, :, None] & crosses[:, None]
    ends = np.column_stack(np.divmod(gaps.reshape(len(gaps), len(first) ** 2).argmax(axis=1), len(first)))
    return np.take_along_axis(points, ends[..., None], axis=1)


def _by_formula(raster: Raster, case: dict[str, Any]) -> Iterator[tuple[str, Array]]:
    grids = np.meshgrid(*raster.lines)
    places = {"xyz"[axis]: x for axis, x in (dict(zip(raster.axes, grids, strict=True)) | raster.cut).items()}
    scope = Scope(case["parameters"] | {key: x for key, x in case["equation"].items() if key == "alpha"})
    for name, region in case["regions"].items():
        with suppress(KeyError, InputError):  # it is a tag, or reads a table that is not stored
            holds = evaluate(is_true(scope.parse(region["where"], "xyz")), None, places)
            yield f"region {name}", _edges(raster, np.broadcast_to(holds != 0, grids[0].shape))


def _edges(raster: Raster, is_inside: Any) -> Array:
    if len(raster.lines) == 1:
        (x,) = raster.lines
        return ((x[1:] + x[:-1]) / 2)[np.diff(is_inside)].reshape(-1, 1, 1)
    from contourpy import contour_generator

    paths: Any = contour_generator(raster.lines[0], raster.lines[1], is_inside.astype(float)).lines(0.5)
    return np.concatenate([np.empty((0, 2, 2)), *(np.stack([path[:-1], path[1:]], axis=1) for path in paths)])
