"""The Jacobian of the nonlinear term g, as an operator: diagonal, or a sparse matrix."""

import numpy as np

from app.problem.times import Array
from app.space.algebra.matrix import Matrix
from app.space.algebra.pencil import Pencil


class NodalSlope:
    """A Jacobian of g that multiplies the value at each node by a factor."""

    matrix = None

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._factors: Array = np.zeros(pencil.size)

    def take(self, slope: Array) -> None:
        self._factors = slope

    def functions(self, rows: Array) -> Array:
        return self._factors * rows

    def loads(self, rows: Array) -> Array:
        return self._pencil.mass(self._factors * rows)

    def transposed_loads(self, rows: Array, M_w: Array) -> Array:
        return self._factors * M_w

    def entries(self, slopes: Array) -> Array:
        """The CSR entries of M diag(slope) in the pattern of A, for each row of slopes."""
        return self._pencil.times_nodal(self._pencil.mass, slice(None), slopes)


class MatrixSlope:
    """A Jacobian of g that is a sparse matrix added to A, given by its entries in the pattern of A."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self.matrix: Matrix = pencil.stiffness.empty_like()

    def take(self, slope: Array) -> None:
        self.matrix.set_entries(slope)

    def functions(self, rows: Array) -> Array:
        return self._pencil.as_functions(self.matrix(rows))

    def loads(self, rows: Array) -> Array:
        return self.matrix(rows)

    def transposed_loads(self, rows: Array, M_w: Array) -> Array:
        return self.matrix(rows, transposed=True)

    def entries(self, slopes: Array) -> Array:
        return slopes


type Slope = NodalSlope | MatrixSlope
