"""Finds the point at which a quantity is greatest over all ranks, and formats it for messages."""

import numpy as np

from app.parallel import Comm
from app.problem.times import Array
from app.space.fine_data.simplices import Pieces, Simplices


def worst_point(comm: Comm, x: Array, sizes: Array) -> list[float]:
    """The point among x, of shape (dimension, n), that has the greatest size on any rank. Collective."""
    index = int(sizes.argmax()) if len(sizes) else None
    mine = (-np.inf, []) if index is None else (float(sizes[index]), x[:, index].tolist())
    return max(comm.allgather(mine))[1]


def worst_place(simplices: Simplices, pieces: Pieces, sizes: Array) -> str:
    """The centre of the piece with the greatest size on any rank, as the text "x = (...)". Collective."""
    worst = np.argsort(sizes)[-1:]
    x = simplices.centres(pieces.take(worst))[:, 0]
    return in_words(worst_point(simplices.elements.comm, x, sizes[worst]))


def in_words(point: list[float]) -> str:
    return f"x = ({', '.join(f'{coordinate:.6g}' for coordinate in point)})"
