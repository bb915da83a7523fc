"""Solves a linear step in 1D directly, with a banded matrix for each eigenvalue of its matrix in time."""

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import zgbsv
from scipy.sparse.csgraph import reverse_cuthill_mckee

from app.problem.times import Array
from app.space.algebra.pencil import Pencil
from app.space.measures.norms import Norm
from app.stepping.step_equations import StepEquations

# The eigenvectors cost up to five digits, which solving again for the residual brings back.
_MOST_SOLVES = 3


class BandedSolver:
    """The stepping's `Space` for one derivative and one operator, on one rank, by Butcher's transformation.

    It serves where a drift dominates. A travelling pulse has no small subspace to be projected on.
    """

    def __init__(self, pencil: Pencil, norm: Norm) -> None:
        self._pencil, self.row_length = pencil, pencil.dofs
        self.norms, self.quick_norms = norm.sharp, norm.quick
        self.ceilings, self.sizes = norm.ceilings, norm.sizes
        offsets, nodes = pencil.stiffness.pattern
        pattern = sparse.csr_array((np.ones(len(nodes)), nodes, offsets))
        self._order = reverse_cuthill_mckee(pattern + pattern.T, symmetric_mode=True)
        places = np.argsort(self._order)
        rows, columns = np.repeat(places, np.diff(offsets)), places[nodes]
        self._width = int(np.abs(rows - columns).max())
        # LAPACK's band storage, transposed, with room for the fill of pivoting.
        self._mass, self._stiffness = np.zeros((2, pencil.size, 3 * self._width + 1))
        for band, matrix in ((self._mass, pencil.padded_mass), (self._stiffness, pencil.stiffness)):
            band[columns, 2 * self._width + rows - columns] = matrix.entries

    def solve(self, step: StepEquations, load: Array, targets: Array) -> Array:
        unknowns, residual = np.zeros((2 * step.order, load.shape[1])), load
        for _ in range(_MOST_SOLVES):
            if not np.isfinite(increments := self._increments(step, residual)).all():
                return np.full_like(unknowns, np.nan)  # the trial is then rejected
            unknowns += np.vstack([increments, self._pencil.images(increments)])
            step.subtract_from(residual := load.copy(), unknowns)
            if (self.quick_norms(residual) <= np.abs(targets)).all():
                break
        return unknowns

    def _increments(self, step: StepEquations, load: Array) -> Array:
        (derivative,), pencil, width = step.derivatives, self._pencil, self._width
        rates, vectors = np.linalg.eig(step.from_values @ derivative.unit.at_points)
        is_solved = rates.imag >= 0  # the others are conjugates
        mixing = np.linalg.solve(vectors, step.from_values)[is_solved]
        loads = mixing @ pencil.mass(load / derivative.scale)[:, self._order]
        bands = rates[is_solved, None, None] * self._mass + self._stiffness / derivative.scale
        stacked = bands.reshape(-1, bands.shape[2]).T
        solutions = zgbsv(width, width, stacked, loads.ravel(), overwrite_ab=True)[2].reshape(loads.shape)
        increments = np.empty(load.shape)
        increments[:, self._order] = ((vectors * (1 + (rates.imag > 0)))[:, is_solved] @ solutions).real
        increments[:, pencil.fixed] = 0
        return increments
