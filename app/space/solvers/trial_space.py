"""The trial space W of a reduced basis: a rational Krylov subspace (Ruhe 1984) of data and residuals."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from app.linear_algebra import accumulate, orthogonalise
from app.problem.times import Array
from app.space.algebra.pencil import Pencil
from app.space.solvers.basis import MOST_TRIALS, Basis, NeedsFullOrder
from app.space.solvers.basis_norms import BasisNorm
from app.space.solvers.resolvents import Resolvents
from app.space.solvers.trial_operators import OneDerivative, SeveralDerivatives
from app.stepping.collocation import StepEquations

# The residual that W leaves at the shift s is held to this share of the barrier's level times s.
_RESIDUAL_SHARE = 0.2
_MOST_ROUNDS, _PATIENCE = 80, 8
_MOST_PREPARED = 3 * MOST_TRIALS // 4
# A function adds to W if this share of it is new.
_LEAST_NEW = 1e-9
# Of the least barrier: the error that the defect of one vector of L W may cause.
_DEFECT_SHARE = 1e-3
# Of the barrier's level: the coordinate to expect of a vector that the steps add.
_LEAST_COORDINATE = 10.0
# M^-1 is at most this far above the inverse of its diagonal, in either norm, for all the elements there are.
_BEYOND_LUMPING = 100.0


class TrialSpace:
    """Builds and checks W, and solves steps in it. After w = (s + L)^-1 r, L w = r - s w lies in Q already.

    The bound rests on that relation, so it is checked against A and M, mended where it is poor, and what
    is left of its defect is counted in the residual.
    """

    def __init__(self, basis: Basis, pencil: Pencil, resolvents: Resolvents, norm: BasisNorm) -> None:
        self._basis, self._pencil, self._resolvents, self._norm = basis, pencil, resolvents, norm
        self._projected: OneDerivative | SeveralDerivatives | None = None
        self._allowed_defect = 0.0  # for a vector of unit length
        if not basis.is_checked:
            self._verify(np.arange(self.count), np.full(self.count, np.inf))
            basis.is_checked = True

    @property
    def count(self) -> int:
        return self._basis.trial_count

    def prepare(self, data: Array, shifts: Array, level: float, rate: float) -> None:
        """Builds W greedily for all the data at once, for a barrier of level * (s + rate) at each shift s.

        `shifts` has rising rows of a shift per derivative. The steps enlarge W where it falls short.
        """
        data = data[np.abs(data).max(axis=1) > 0]
        if not len(data):
            return
        count, by_column = len(shifts), self._basis.grouping.by_column
        row_shifts, loads = np.repeat(shifts, len(data), axis=0), np.tile(data, (len(shifts), 1))
        barriers = level * (row_shifts.min(axis=1) + rate)
        self._recheck(row_shifts, loads, barriers)
        best, stalled = math.inf, 0
        for _ in range(_MOST_ROUNDS):
            errors = self._residuals(row_shifts, loads) / by_column(row_shifts + rate)
            # No further vector can have a larger coordinate than the error that is left.
            expected = _LEAST_COORDINATE * self._norm.as_coordinates(level)
            longest = max(float(self._norm.lengths(errors).max()), expected)
            self._allowed_defect = _DEFECT_SHARE * float(barriers[0]) / longest
            excess = (self._norm.quick(errors) / (_RESIDUAL_SHARE * level)).reshape(count, -1)
            worst, total = int(excess.max(axis=1).argmax()), float(np.log(np.maximum(excess, 1.0)).sum())
            best, stalled = (total, 0) if total < best - 0.5 else (best, stalled + 1)
            if not 0 < total < math.inf or stalled == _PATIENCE or self.count > _MOST_PREPARED:
                break
            block = errors.reshape(count, len(data), -1)[worst, excess[worst] > 1]
            if not self.enlarge(shifts[worst], block, 1):
                break
        self._recheck(row_shifts, loads, barriers)

    def begin(self, step: StepEquations, slope: Array | None) -> None:
        assert slope is None

    def times_slope(self, rows: Array) -> Array:
        return np.zeros_like(rows)

    def project_on_all(self) -> None:
        """Does nothing, as every correction projects on all of W."""

    def note_stall(self) -> None:
        """Hands over to full order: extreme stiffness drowns the slow modes of a W that is never cut back."""
        raise NeedsFullOrder

    def correct(self, step: StepEquations, residual: Array, increments: Array, L_y: Array) -> None:
        """Adds the Galerkin correction for the residual to the increments Y and to L Y."""
        coordinates = self._operator().solve(step, residual)
        accumulate(increments, coordinates, self._trials)
        accumulate(L_y, coordinates, self._basis.L_w[: self.count])

    def enlarge(self, shifts: Array, directions: Array, powers: int) -> bool:
        """Adds powers of a resolvent near `shifts`, applied to the directions. False if nothing is new."""
        basis, old = self._basis, self.count
        directions = directions / np.abs(directions[:, : basis.count]).max(axis=1, keepdims=True)
        directions[:, basis.count :] = 0
        shift, vectors = self._resolvents(shifts, basis.expanded(directions), powers)
        rows = basis.coordinates(vectors, self._pencil.whole_mass, accuracy=_LEAST_NEW**1.5)
        try:
            L_w = basis.grouping.by_column(shift) * (np.concatenate([directions, rows])[: len(rows)] - rows)
            self._append(rows, L_w)
            if self.count == old:
                self._append(directions, np.zeros_like(directions))
            self._verify(np.arange(old, self.count), np.full(self.count - old, self._allowed_defect))
        except BaseException:
            basis.trial_count, self._projected = old, None  # a later run must not meet unchecked vectors
            raise
        return self.count > old

    @property
    def _trials(self) -> Array:
        return self._basis.trials[: self.count]

    def _residuals(self, shifts: Array, loads: Array) -> Array:
        """The residual of the Galerkin solution of (shift + L) y = load, for each row of shifts and loads."""
        residuals = loads.copy()
        if self.count:
            solutions = self._operator().resolvents(shifts, loads)
            residuals -= self._basis.grouping.by_column(shifts) * (solutions @ self._trials)
            accumulate(residuals, solutions, self._basis.L_w[: self.count], -1.0)
        return residuals

    def _recheck(self, shifts: Array, loads: Array, barriers: Array) -> None:
        """Mends L W where its defects would matter, against the barriers, in solving (shift + L) y = load."""
        if self.count:
            solutions = self._operator().resolvents(shifts, loads)
            allowed = _DEFECT_SHARE / (np.abs(solutions) / barriers[:, None]).max(axis=0)
            poor = np.flatnonzero(self._norm.defects(self._basis.L_w[: self.count]) > 3 * allowed)
            self._verify(poor, allowed[poor])

    def _operator(self) -> OneDerivative | SeveralDerivatives:
        if self._projected is None:
            grouping, L_w = self._basis.grouping, self._basis.L_w[: self.count]
            if len(grouping.columns) == 1:
                self._projected = OneDerivative(self._trials, L_w, self._pencil.is_symmetric)
            else:
                self._projected = SeveralDerivatives(self._trials, L_w, grouping)
        return self._projected

    def _append(self, rows: Array, L_w: Array) -> None:
        """Extends the orthonormal W by what is new in the rows, given a guess `L_w` of L times them."""
        basis = self._basis
        for row, image in zip(rows.copy(), L_w.copy(), strict=True):
            whole, trials = np.linalg.norm(row), self._trials
            orthogonalise(row, trials, partial(np.matmul, trials), images=(image, basis.L_w[: self.count]))
            if (length := np.linalg.norm(row)) > _LEAST_NEW * whole:
                if self.count == len(basis.trials):
                    raise NeedsFullOrder
                basis.trials[self.count], basis.L_w[self.count] = row / length, image / length
                basis.trial_count += 1

    def _verify(self, indices: NDArray[np.intp], allowed: Array) -> None:
        """Checks L w against A and M for these vectors, mends defects above `allowed`, and notes the rest."""
        if not len(indices):
            return
        basis, pencil, self._projected = self._basis, self._pencil, None
        was_checked, basis.is_checked = basis.is_checked, False  # for a later run, should this one stop here
        basis.L_w[indices, basis.capacity :] = 0
        rows = np.concatenate([basis.trials[indices], basis.L_w[indices]])
        vectors, images = np.split(basis.expanded(rows), 2)
        loads = pencil.stiffness(vectors)
        errors, defects = self._defects(vectors, images, loads)
        if (is_poor := defects > allowed).any():
            reductions = 0.2 * allowed[is_poor] / defects[is_poor]
            corrections = pencil.as_functions(errors[is_poor], reductions)
            basis.L_w[indices[is_poor]] += basis.coordinates(corrections, pencil.whole_mass)
            images = basis.expanded(basis.L_w[indices[is_poor]])
            defects[is_poor] = self._defects(vectors[is_poor], images, loads[is_poor])[1]
        basis.L_w[indices, basis.capacity + indices] = self._norm.as_coordinates(1.0) * defects
        basis.is_checked = was_checked

    def _defects(self, vectors: Array, images: Array, loads: Array) -> tuple[Array, Array]:
        """A w - M z for vectors w and images z, and a bound on the norm of M^-1 times it, less rounding."""
        pencil = self._pencil
        errors = pencil.defects(loads, images)
        # In the norm's units, or the rounding of a large species would hide the defect of a small one.
        unit = self._basis.shares / self._norm.of_one
        peaks, beyond = map(self._norm.of_nodal_peaks, (vectors, images)), np.empty_like(errors)
        # Row by row, since temporaries as large as the basis cost more than the products do.
        for row, error, of_vector, of_image in zip(beyond, errors, *peaks, strict=True):
            rounding = unit * pencil.nodal_rounding(of_vector, of_image)
            np.maximum(np.abs(error) / pencil.mass_diagonal - rounding, 0.0, out=row)
        return errors, _BEYOND_LUMPING * self._norm.of_nodal_peaks(beyond)
