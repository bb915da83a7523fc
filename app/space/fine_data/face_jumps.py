"""Finds data at the nodes that jump on a cell face, where a node has one side's value only."""

from collections.abc import Iterator

import numpy as np

from app.parallel import greatest
from app.problem.fields import Field
from app.problem.times import Array
from app.space.fine_data.places import in_words, worst_point
from app.space.fine_data.resolution import OPAQUE_INSET, STATES, Finding, instants_of, steady_formulas
from app.space.fine_data.sampling import finite_or_zero, values_on_roots
from app.space.fine_data.simplices import Simplices

# Of the data's size: a change just beside a face that is a jump, and not a steep slope like that of a root.
_JUMP = 0.02
# From a face to the opposite corner. A ramp that ends within the first four steps acts like a jump.
_DEPTHS = 0.04 * np.arange(12)
# A fourth difference stands out at so many times those further in, and above this share of the data's size.
_STANDS_OUT, _ROUNDING = 10.0, 1e-9


def inspect_faces(
    field: Field, simplices: Simplices, final_time: float, has_state: bool, remedy: str
) -> Finding:
    """Finds the cells on whose faces the field jumps. `has_state` says that the field takes u. Collective."""
    comm, none = simplices.elements.comm, simplices.cells[:0]
    if not field.may_jump_in_space:
        return Finding(none, None, none)
    on_faces = _points_on_faces(simplices.dimension)
    local = np.vstack([on_faces, on_faces + OPAQUE_INSET * (1 / len(on_faces) - on_faces)])
    jumps, size = np.zeros((len(on_faces), len(simplices))), 0.0
    for values in _over_the_run(field, simplices, local, final_time, has_state):
        jumps = np.maximum(jumps, np.abs(np.subtract(*np.split(values, 2))))
        size = max(size, greatest(comm, np.abs(values)))
    cells = np.unique(simplices.cells[(jumps > _JUMP * size).any(axis=0)])
    if not comm.allreduce(len(cells)):
        return Finding(none, None, none)
    x = simplices.positions(simplices.whole(), on_faces)
    place = in_words(worst_point(comm, x.reshape(len(x), -1), jumps.ravel()))
    warning = (
        f"{field.key} jumps on a cell face near {place}, and the nodes there take one side's value, so the "
        f"space error falls only slowly with the size of the cells. {remedy}."
    )
    return Finding(cells, warning, none)


def is_abrupt_at_faces(field: Field, simplices: Simplices, final_time: float, has_state: bool) -> bool:
    """Whether the field has a jump of any size on a cell face, or a steep ramp beside one. Collective."""
    comm, size = simplices.elements.comm, simplices.dimension
    on_faces, corners = _points_on_faces(size), np.eye(size + 1)[:, 1:]
    local = (on_faces + _DEPTHS[:, None, None] * (corners - on_faces)).reshape(-1, size)
    abruptness = largest = 0.0
    for values in _over_the_run(field, simplices, local, final_time, has_state):
        bends = np.abs(np.diff(values.reshape(len(_DEPTHS), size + 1, len(simplices)), 4, axis=0))
        first, further_in = bends[0], bends[4:].max(axis=0)
        abruptness = max(abruptness, greatest(comm, first * (first > _STANDS_OUT * further_in)))
        largest = max(largest, greatest(comm, np.abs(values)))
    return abruptness > _ROUNDING * largest


def _over_the_run(
    field: Field, simplices: Simplices, local: Array, final_time: float, has_state: bool
) -> Iterator[Array]:
    """The field's values at the `local` points, with the axes (point, root), for a few times of the run."""
    instants, state = instants_of(field, final_time), STATES[0] if has_state else None
    if field.formula:
        for steady in steady_formulas(field.formula, instants, state):
            yield finite_or_zero(values_on_roots(steady, simplices, local))[0]
    else:
        for t in instants:
            yield finite_or_zero(values_on_roots(field, simplices, local, t, state))[0]


def _points_on_faces(dimension: int) -> Array:
    """A point on each face of the reference simplex, off centre so that no jump hits it by round numbers."""
    shares = np.sqrt(np.arange(dimension + 1.0))
    return np.array([np.roll(shares / shares.sum(), face)[1:] for face in range(dimension + 1)])
