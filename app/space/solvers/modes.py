"""Finds the growing modes of the linearised problem by Arnoldi's method with shift and invert (Saad 2011)."""

import numpy as np

from app.errors import ToleranceError
from app.linear_algebra import orthogonalise
from app.parallel import Resources, summed
from app.problem.times import Array
from app.space.algebra.linear_solvers import LinearSolver
from app.space.algebra.matrix import Matrix
from app.space.algebra.pencil import Pencil
from app.space.solvers.resolvents import Resolvents, solve_accurately
from app.stepping.protocols import Linearisation, Mode

# So many vectors tell a rate from 0 down to about the shift over the second number.
_VECTORS, _REACH = 14, 24.0
_SOLVED_TO = 1e-6
# Of a new vector's length: with less than this outside the others, the space is invariant.
_NOTHING_NEW = 1e-10


class ArnoldiModes:
    """The modes on a mesh. Diffusion holds down most of the growth that g alone would allow. Collective."""

    def __init__(self, pencil: Pencil, resolvents: Resolvents) -> None:
        self._pencil, self._resolvents = pencil, resolvents
        self._jacobian: Matrix | None = None

    def __call__(self, linearisation: Linearisation) -> list[Mode]:
        """The fastest modes, from ever lower shifts. A mode far above a shift would look like a stiff one."""
        pencil, (slope, symbols, is_moving, lowest, highest) = self._pencil, linearisation
        if slope is not None:
            self._jacobian = self._jacobian or pencil.stiffness.empty_like()
            self._jacobian.set_entries(slope)
        factors = self._resolvents.grouping.by_column(symbols) * is_moving
        factors[pencil.fixed] = 0
        shift = 2 * highest
        while True:
            try:
                with Resources() as resources:
                    solver = self._resolvents.solver(
                        shift * symbols, resources, {-1: self._jacobian} if self._jacobian else None
                    )
                    modes = self._ritz_modes(solver, shift, factors)
            except ToleranceError:  # the matrix is singular or indefinite, so a mode is about that fast
                return [Mode(shift, (factors > 0).astype(float))]
            shift /= _REACH
            if shift < lowest or any(abs(mode.rate) > 2 * shift for mode in modes):
                return modes

    def _ritz_modes(self, solver: LinearSolver, shift: float, factors: Array) -> list[Mode]:
        """The Ritz pairs of (shift S + L + slope)^-1 S whose rate is positive beyond their own error."""
        pencil, comm = self._pencil, self._pencil.comm
        basis, hessenberg = np.zeros((_VECTORS + 1, pencil.size)), np.zeros((_VECTORS + 1, _VECTORS + 1))
        # The fastest mode of a single species has one sign.
        vector, count = np.random.default_rng(comm.rank).uniform(-0.5, 1.5, pencil.size), 0
        for count in range(_VECTORS + 1):
            vector = solve_accurately(solver, pencil.mass((factors * vector)[None]), _SOLVED_TO)[0]
            vector *= factors > 0
            whole, known = self._length(vector), basis[:count]
            orthogonalise(
                vector,
                known,
                lambda row, known=known: summed(comm, known @ pencil.mass(row[None])[0]),  # type: ignore[misc]
                hessenberg[:count, count],
            )
            hessenberg[count, count] = length = self._length(vector)
            if not length > _NOTHING_NEW * whole:
                break
            basis[count] = vector = vector / length
        # The first solve has only smoothed the start.
        if not (count and np.isfinite(hessenberg).all()):
            return []
        values, vectors = comm.bcast(np.linalg.eig(hessenberg[:count, 1 : count + 1]))
        rates = shift - 1 / values
        errors = hessenberg[count, count] * np.abs(vectors[-1]) / np.abs(values) ** 2
        growing = np.flatnonzero((rates.real > errors) & (rates.imag >= 0))
        return [Mode(complex(rates[one]), np.abs(vectors[:, one] @ basis[:count])) for one in growing]

    def _length(self, vector: Array) -> float:
        return float(np.sqrt(summed(self._pencil.comm, self._pencil.mass(vector[None]) @ vector)[0]))
