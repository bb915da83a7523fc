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
from app.space.solvers.galerkin import Projection, projection
from app.space.solvers.resolvents import Resolvents
from app.stepping.step_equations import StepEquations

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
    is left of its defect is counted in the residual. With several operators, Q takes in each L_i w.
    """

    def __init__(self, basis: Basis, pencil: Pencil, resolvents: Resolvents, norm: BasisNorm) -> None:
        self._basis, self._pencil, self._resolvents, self._norm = basis, pencil, resolvents, norm
        self._projected: Projection | None = None
        self._allowed_defect = 0.0  # for a vector of unit length
        self._set_aside: dict[Pencil, tuple[Array, Array, int]] = {}  # W, L W and their number
        if not basis.is_checked:
            self._verify_all(np.arange(self.count), np.inf)
            basis.is_checked = True

    @property
    def count(self) -> int:
        return self._basis.trial_count

    def switch(self, pencil: Pencil, resolvents: Resolvents) -> None:
        """Sets W aside, and goes on with that of another operator, which at first is empty."""
        basis = self._basis
        self._set_aside[self._pencil] = basis.trials, basis.L_w, basis.trial_count
        empty = np.zeros_like(basis.trials), np.zeros_like(basis.L_w), 0
        basis.trials, basis.L_w, basis.trial_count = self._set_aside.get(pencil, empty)
        self._pencil, self._resolvents, self._projected = pencil, resolvents, None

    def prepare(self, data: Array, shifts: Array, level: float, rate: float) -> None:
        """Builds W greedily for all the data at once, for a barrier of level * (s + rate) at each shift s.

        `shifts` has rising rows, as `StepEquations.shifts`. The steps enlarge W where it falls short.
        """
        data = data[np.abs(data).max(axis=1) > 0]
        if not len(data):
            return
        count, by_column = len(shifts), self._basis.grouping.by_column
        row_shifts, loads = np.repeat(shifts, len(data), axis=0), np.tile(data, (len(shifts), 1))
        on_mass = self._basis.grouping.factors(row_shifts)[0]
        barriers = level * (on_mass.min(axis=1) + rate)
        self._recheck(row_shifts, loads, barriers)
        best, stalled = math.inf, 0
        for _ in range(_MOST_ROUNDS):
            errors = self._residuals(row_shifts, loads) / by_column(on_mass + rate)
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

    def begin(self, step: StepEquations) -> None:
        """Does nothing, as W keeps no record of its solves."""

    def project_on_all(self) -> None:
        """Does nothing, as every correction projects on all of W."""

    def note_stall(self) -> None:
        """Hands over to full order: extreme stiffness drowns the slow modes of a W that is never cut back."""
        raise NeedsFullOrder

    def correct(self, step: StepEquations, residual: Array, unknowns: Array) -> None:
        """Adds the Galerkin correction for the residual to the increments Y and to their images."""
        coordinates, L_w = self._operator().solve(step, self._products(residual)), self._L_w
        for rows, vectors in zip(np.split(unknowns, 1 + len(L_w)), [self._trials, *L_w], strict=True):
            accumulate(rows, coordinates, vectors)

    def enlarge(self, shifts: Array, directions: Array, powers: int) -> bool:
        """Adds powers of a resolvent near `shifts`, applied to the directions. False if nothing is new."""
        basis, old, mass = self._basis, self.count, self._pencil.whole_mass
        directions = directions / np.abs(directions[:, : basis.count]).max(axis=1, keepdims=True)
        directions[:, basis.count :] = 0
        shift, vectors = self._resolvents(shifts, basis.expanded(directions), powers)
        rows = basis.coordinates(vectors, mass, accuracy=_LEAST_NEW**1.5)
        try:
            sources = np.concatenate([directions, rows])[: len(rows)]
            if len(basis.L_w) == 1:
                L_w = (basis.grouping.by_column(shift) * (sources - rows))[None]
            else:
                images = self._resolvents.images(shift, basis.expanded(sources), basis.expanded(rows))
                L_w = np.array([basis.coordinates(own, mass) for own in images])
            self._append(rows, L_w)
            if self.count == old:
                self._append(directions, np.zeros((len(L_w), *directions.shape)))
            self._verify_all(np.arange(old, self.count), self._allowed_defect)
        except BaseException:
            basis.trial_count, self._projected = old, None  # a later run must not meet unchecked vectors
            raise
        return self.count > old

    @property
    def _trials(self) -> Array:
        return self._basis.trials[: self.count]

    @property
    def _L_w(self) -> Array:
        """The images of W, with the axes (operator, vector, coordinate)."""
        return self._basis.L_w[:, : self.count]

    def _products(self, loads: Array) -> Array:
        return np.array([loads[:, own] @ self._trials[:, own].T for own in self._basis.grouping.columns])

    def _residuals(self, shifts: Array, loads: Array) -> Array:
        """The residual of the Galerkin solution of (shift + L) y = load, for each row of shifts and loads."""
        residuals, grouping = loads.copy(), self._basis.grouping
        if self.count:
            solutions = self._operator().resolvents(shifts, self._products(loads))
            on_mass, factors = grouping.factors(shifts)
            residuals -= grouping.by_column(on_mass) * (solutions @ self._trials)
            for images, factor in zip(self._L_w, factors.T, strict=True):
                accumulate(residuals, factor[:, None] * solutions, images, -1.0)
        return residuals

    def _recheck(self, shifts: Array, loads: Array, barriers: Array) -> None:
        """Mends L W where its defects would matter, against the barriers, in solving (shift + L) y = load."""
        if self.count:
            solutions = np.abs(self._operator().resolvents(shifts, self._products(loads)))
            for operator, factor in enumerate(self._basis.grouping.factors(shifts)[1].T):
                allowed = _DEFECT_SHARE / (solutions * (factor / barriers)[:, None]).max(axis=0)
                poor = np.flatnonzero(self._norm.defects(self._L_w[operator]) > 3 * allowed)
                self._verify(operator, poor, allowed[poor])

    def _operator(self) -> Projection:
        if self._projected is None:
            terms = np.array([self._products(rows) for rows in (self._trials, *self._L_w)]).transpose(
                1, 0, 3, 2
            )
            unchanged, is_symmetric = np.eye(self.count), self._pencil.is_symmetric
            self._projected = projection(terms, unchanged, self._basis.grouping, is_symmetric)
        return self._projected

    def _append(self, rows: Array, L_w: Array) -> None:
        """Extends the orthonormal W by what is new in the rows, given guesses `L_w` of their images."""
        basis = self._basis
        for row, images in zip(rows.copy(), L_w.swapaxes(0, 1).copy(), strict=True):
            whole, trials, removed = np.linalg.norm(row), self._trials, np.zeros(self.count)
            orthogonalise(row, trials, partial(np.matmul, trials), removed)
            if (length := np.linalg.norm(row)) > _LEAST_NEW * whole:
                if self.count == len(basis.trials):
                    raise NeedsFullOrder
                basis.trials[self.count] = row / length
                basis.L_w[:, self.count] = (images - removed @ self._L_w) / length
                basis.trial_count += 1

    def _verify_all(self, indices: NDArray[np.intp], allowed: float) -> None:
        for operator in range(len(self._basis.L_w)):
            self._verify(operator, indices, np.full(len(indices), allowed))

    def _verify(self, operator: int, indices: NDArray[np.intp], allowed: Array) -> None:
        """Checks L w against A and M for these vectors, mends defects above `allowed`, and notes the rest."""
        if not len(indices):
            return
        basis, pencil, L_w, self._projected = self._basis, self._pencil, self._basis.L_w[operator], None
        was_checked, basis.is_checked = basis.is_checked, False  # for a later run, should this one stop here
        L_w[indices, basis.capacity :] = 0
        vectors, images = np.split(basis.expanded(np.concatenate([basis.trials[indices], L_w[indices]])), 2)
        loads = pencil.parts[operator](vectors)
        errors, defects = self._defects(vectors, images, loads)
        if (is_poor := defects > allowed).any():
            reductions = 0.2 * allowed[is_poor] / defects[is_poor]
            corrections = pencil.as_functions(errors[is_poor], reductions)
            L_w[indices[is_poor]] += basis.coordinates(corrections, pencil.whole_mass)
            images = basis.expanded(L_w[indices[is_poor]])
            defects[is_poor] = self._defects(vectors[is_poor], images, loads[is_poor])[1]
        L_w[indices, basis.capacity + operator * len(L_w) + indices] = (
            self._norm.as_coordinates(1.0) * defects
        )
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
