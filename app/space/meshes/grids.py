"""The built-in intervals, rectangles and boxes."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from dolfinx import mesh as meshes

from app.parallel import Comm
from app.problem.times import Array
from app.space.meshes.memory import require_room

# Of a side: planes that are closer than this are one.
_SAME_PLANE = 1e-9
_FIRST_BOXES = {1: 16, 2: 36, 3: 27}


def first_counts(sides: Array) -> list[int]:
    """Cells per axis for a coarse grid of nearly square boxes in a domain with these side lengths."""
    boxes, width = _FIRST_BOXES[len(sides)], float(sides.max())
    while np.maximum(sides / width, 1).prod() < boxes:
        width /= 1.05
    return [max(round(side / width), 1) for side in sides]


def grid_lines(low: float, high: float, count: int, planes: Sequence[float]) -> Array:
    """The ends of `count` cells in [low, high], with the nearest on each plane. Close planes add cells."""
    stops, near = [low], _SAME_PLANE * (high - low)
    for plane in sorted(planes):
        if stops[-1] + near < plane < high - near:
            stops.append(plane)
    lines = [np.array([low])]
    for start, end in pairwise([*stops, high]):
        first, last = (round(count * (x - low) / (high - low)) for x in (start, end))
        lines.append(np.linspace(start, end, max(last - first, 1) + 1)[1:])
    return np.concatenate(lines)


def build_grid(
    comm: Comm, corners: Array, counts: Sequence[int], planes: Sequence[Sequence[float]], degree: int
) -> tuple[Any, Array | None]:
    """A grid with faces on `planes` (a list per axis), and the side lengths of its boxes if all are alike."""
    dimension = len(counts)
    require_room(comm, math.prod(degree * count + 1 for count in counts), dimension)
    lines = [grid_lines(*along) for along in zip(*corners, counts, planes, strict=True)]
    counts = [len(along) - 1 for along in lines]
    require_room(comm, math.prod(degree * count + 1 for count in counts), dimension)
    options = {"ghost_mode": meshes.GhostMode.none}
    if dimension == 1:
        mesh = meshes.create_interval(comm, counts[0], corners.ravel(), **options)
    else:
        create = meshes.create_rectangle if dimension == 2 else meshes.create_box
        mesh = create(comm, list(corners), counts, **options)
    sides, is_even = np.ptp(corners, axis=0) / counts, True
    for x, along, side in zip(mesh.geometry.x.T, lines, sides, strict=False):
        if np.ptp(np.diff(along)) > 1e-3 * _SAME_PLANE * np.abs(along).max():
            x[:], is_even = along[np.rint((x - along[0]) / side).astype(int)], False
    return mesh, sides if is_even else None
