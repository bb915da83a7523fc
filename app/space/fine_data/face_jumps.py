"""Warns of data at the nodes that jump on a cell face, where a node has one side's value only."""

import numpy as np

from app.parallel import greatest
from app.problem.fields import Field, Formula
from app.problem.times import Array
from app.space.fine_data.places import in_words, worst_point
from app.space.fine_data.resolution import OPAQUE_INSET, STATES, Finding, instants_of, steady_formulas
from app.space.fine_data.sampling import finite_or_zero, opaque_values
from app.space.fine_data.simplices import Simplices

# Of the data's size: a change just beside a face that is a jump, and not a steep slope like that of a root.
_JUMP = 0.02


def inspect_faces(
    field: Field, simplices: Simplices, final_time: float, has_state: bool, remedy: str
) -> Finding:
    """`has_state` says that the field takes u. Collective."""
    comm, none = simplices.elements.comm, simplices.cells[:0]
    views: list[tuple[Field, float | None, float | None]] = []
    state = STATES[0] if has_state else None
    if not isinstance(field, Formula):
        views = [(field, t, state) for t in instants_of(field, final_time)]
    elif field.tree.may_jump_in_space:
        views = [
            (steady, None, None) for steady in steady_formulas(field, instants_of(field, final_time), state)
        ]
    on_faces = _points_on_faces(simplices.dimension)
    local = np.vstack([on_faces, on_faces + OPAQUE_INSET * (1 / len(on_faces) - on_faces)])
    jumps, size = np.zeros((len(on_faces), len(simplices))), 0.0
    for seen, t, u in views:
        values = finite_or_zero(opaque_values(seen, simplices, local, t, u))[0]
        jumps = np.maximum(jumps, np.abs(np.subtract(*np.split(values, 2))))
        size = max(size, greatest(comm, np.abs(values)))
    cells = np.unique(simplices.cells[(jumps > _JUMP * size).any(axis=0)])
    if not comm.allreduce(len(cells)):
        return Finding(none, None, none)
    x = simplices.positions(simplices.whole(), on_faces)
    place = in_words(worst_point(comm, x.reshape(len(x), -1), jumps.ravel()))
    warning = (
        f"{field.key} jumps on a cell face near {place}, and the nodes there take one side's value, so the "
        f"space error may be three times its estimate. {remedy}."
    )
    return Finding(cells, warning, none)


def _points_on_faces(dimension: int) -> Array:
    """One on each face of the simplex. They are off centre, where no curved jump passes by round numbers."""
    shares = np.sqrt(np.arange(dimension + 1.0))
    return np.array([np.roll(shares / shares.sum(), face)[1:] for face in range(dimension + 1)])
