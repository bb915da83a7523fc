"""PETSc matrices that act on rows of NumPy arrays."""

from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc

from app.parallel import owned
from app.problem.times import Array
from app.space.algebra.compilation import compiled_form
from app.space.algebra.petsc_options import empty_database
from app.space.meshes.domain import Indices


class Matrix:
    """A PETSc matrix that multiplies each row of an array when called. It lives until `resources` closes."""

    def __init__(self, mat: Any, resources: ExitStack) -> None:
        self.mat, self._resources = owned(resources, mat), resources
        self._input, self._output = (owned(resources, vector) for vector in mat.createVecs())

    @classmethod
    def assemble(cls, form: Any, resources: ExitStack) -> "Matrix":
        with empty_database():
            mat = petsc.assemble_matrix(compiled_form(form))
        mat.assemble()
        return cls(mat, resources)

    def __call__(self, rows: Array, transposed: bool = False) -> Array:
        products = np.empty(rows.shape)
        multiply = self.mat.multTranspose if transposed else self.mat.mult
        for row, product in zip(np.ascontiguousarray(rows), products, strict=True):
            self._input.placeArray(row)
            self._output.placeArray(product)
            multiply(self._input, self._output)
            self._input.resetArray()
            self._output.resetArray()
        return products

    @property
    def entries(self) -> Array:
        """The stored values of this rank's rows, in the CSR order of `pattern`."""
        return self.mat.getValuesCSR()[2]

    @cached_property
    def pattern(self) -> tuple[Indices, Indices]:
        """The CSR row offsets and global column indices of this rank's rows."""
        offsets, columns, _ = self.mat.getValuesCSR()
        return offsets, columns

    def empty_like(self) -> "Matrix":
        return Matrix(self.mat.duplicate(), self._resources)

    def set_entries(self, entries: Array) -> None:
        self.mat.setValuesCSR(*self.pattern, entries)
        self.mat.assemble()

    def add_entries(self, rows: Any, columns: Any, values: Array | float) -> None:
        """Adds values at the global indices (row, column), which broadcast. Collective."""
        rows, columns, values = (part.reshape(-1, 1) for part in np.broadcast_arrays(rows, columns, values))
        if len(rows):
            self.mat.setValuesRCV(
                rows.astype(PETSc.IntType), columns.astype(PETSc.IntType), values, addv=True
            )
        self.mat.assemble()

    def add(self, other: "Matrix", factor: float = 1.0) -> None:
        """Adds a multiple of a matrix that has no entry outside this one's pattern."""
        self.mat.axpy(factor, other.mat, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)

    def set_from_cells(self, dofs: Indices, blocks: Array) -> None:
        """Overwrites the matrix with the sum of element matrices `blocks`, on each cell's local `dofs`."""
        self.mat.zeroEntries()
        if len(dofs):
            self.mat.setValuesLocalRCV(dofs, dofs, blocks.reshape(len(dofs), -1), addv=True)
        self.mat.assemble()

    def diagonal(self) -> Array:
        self.mat.getDiagonal(self._output)
        return np.array(self._output.array_r)

    def copy(self) -> "Matrix":
        return Matrix(self.mat.copy(), self._resources)

    def decouple(self, nodes: Indices, diagonal: float) -> None:
        """Zeroes the nodes' rows and columns, with `diagonal` on the diagonal. The sparsity pattern stays."""
        self.mat.zeroRowsColumns(nodes + self.mat.getOwnershipRange()[0], diagonal)
