"""The reduced basis Q: a growing M-orthonormal set of finite element functions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from app.linear_algebra import accumulate, orthogonalise, row_maxima
from app.parallel import Comm, maximum, summed
from app.problem.times import Array
from app.stepping.step_equations import Columns, Grouping

MOST_VECTORS, MOST_TRIALS = 400, 200
# What is left of a function below this share of its peak is rounding.
EXACT = 2e-14
# A Gram matrix gives directions reliably down to this share of its largest eigenvalue.
_GRAM_RANGE = 1e-9
_MOST_ROUNDS = 4
# Departures of Q M Q^T from the identity: one to leave, and one beyond repair.
_ORTHONORMAL, _MENDABLE = 1e-12, 1e-3
# Operators that differ by more than this share are not worth mending L W for.
_SAME_OPERATOR = 1e-13

type Mass = Callable[[Array], Array]


class NeedsFullOrder(Exception):
    """The reduced basis cannot serve this run, which has to go on with full-order vectors."""


class GrowingGrouping(Grouping):
    """Which derivative acts on each reduced coordinate. Unused places point to a last column that stays 0."""

    def __init__(self, full: Grouping, capacity: int, row_length: int) -> None:
        super().__init__(full.of_species.tolist())
        self.of_columns = np.zeros(row_length, dtype=np.intp)
        self._own = np.full((len(self.columns), capacity), row_length - 1)
        if len(self.columns) > 1:
            self.columns = list(self._own)

    def assign(self, added: slice, derivative: int) -> None:
        """Records that the newly `added` basis vectors, which are the last ones, belong to `derivative`."""
        self.of_columns[added] = derivative
        own = np.flatnonzero(self.of_columns[: added.stop] == derivative)
        self._own[derivative, : len(own)] = own


class Basis:
    """The reduced basis Q, with a trial space W and each L_i W in its coordinates, which growth keeps valid.

    A row holds a coordinate for each vector of Q, and then one for each vector of each L_i W. The latter
    stand for the error in that vector, and so carry it through every sum into the residual.
    Each vector of Q holds species of one derivative only, so each coordinate has its own memory.
    """

    def __init__(
        self, comm: Comm, size: int, dofs: int, full: Grouping | None = None, operators: int = 1
    ) -> None:
        """Vectors have `size` entries on this rank and `dofs` in all, and `full` is their grouping."""
        self._comm, self._full = comm, full or Grouping()
        self.capacity, most_trials = min(dofs, MOST_VECTORS), min(dofs, MOST_TRIALS)
        self.row_length = self.capacity + operators * most_trials + 1
        self.grouping = GrowingGrouping(self._full, self.capacity, self.row_length)
        self._is_complete_when_full = dofs <= MOST_VECTORS
        self._vectors = np.empty((self.capacity, size))
        # Lifts of Dirichlet data are orthogonal to all the functions that vanish at the Dirichlet nodes.
        self.is_lift = np.zeros(self.row_length, dtype=bool)
        self.count = 0
        self.trials: Array = np.zeros((most_trials, self.row_length))
        self.L_w: Array = np.zeros((operators, most_trials, self.row_length))
        self.trial_count = 0
        self.is_checked = True  # whether L W has been compared with the present matrices
        # The species' shares in the present `Norm`: one that is far smaller than another may matter as much.
        self.shares: Array | float = 1.0
        # Restores any ties between nodes. Growth magnifies rounding, and no residual shows a broken tie.
        self.tied_up: Callable[[Array], Array] | None = None

    @property
    def vectors(self) -> Array:
        return self._vectors[: self.count]

    def expanded(self, rows: Array) -> Array:
        """The full-order vectors of rows of reduced coordinates."""
        return rows[:, : self.count] @ self.vectors

    def coordinates(
        self, functions: Array, mass: Mass, is_lift: bool = False, accuracy: float = EXACT
    ) -> Array:
        """Reduced coordinates of full-order functions, to `accuracy` times each one's peak. Q may grow."""
        peaks = np.maximum(self._peaks(functions, slice(None)), 1e-300)
        rows, rest = np.zeros((len(functions), self.row_length)), functions / peaks[:, None]
        inner_products = partial(self._inner_products, mass=mass, is_lift=is_lift)
        for _ in range(_MOST_ROUNDS):
            orthogonalise(rest, self.vectors, inner_products, rows[:, : self.count])
            self._tie_up(rest)
            are_whole = [
                self._absorb(rest, rows, derivative, mass, is_lift, accuracy)
                for derivative in range(len(self._full.columns))
            ]
            if all(are_whole):
                break
        return peaks[:, None] * rows

    def _inner_products(self, functions: Array, mass: Mass, is_lift: bool) -> Array:
        """functions M Q^T, with exact zeros between lifts and other functions."""
        products = summed(self._comm, mass(functions) @ self.vectors.T)
        products[:, self.is_lift[: self.count] != is_lift] = 0
        return products

    def _peaks(self, functions: Array, columns: Columns) -> Array:
        weighed = functions if np.isscalar(self.shares) else functions / self.shares
        return maximum(self._comm, row_maxima(weighed[:, columns]))

    def _absorb(
        self, rest: Array, rows: Array, derivative: int, mass: Mass, is_lift: bool, accuracy: float
    ) -> bool:
        """Moves one derivative's columns of `rest` into Q and `rows`. Returns whether nothing is left."""
        columns = self._full.columns[derivative]
        is_left = self._peaks(rest, columns) > accuracy
        if not is_left.any() or (self.count == self.capacity and self._is_complete_when_full):
            return True
        first, own = self.count, np.zeros((is_left.sum(), rest.shape[1]))
        for source, target in zip(np.flatnonzero(is_left), own, strict=True):
            target[columns] = rest[source, columns]
        parts = self._grow(own, mass, is_lift)
        self.grouping.assign(slice(first, self.count), derivative)
        rows[is_left, : self.count] += parts
        is_whole = self.count - first == len(own)
        for target, source in zip(np.flatnonzero(is_left), own, strict=True):
            rest[target, columns] = 0 if is_whole else source[columns]
        return is_whole

    def _grow(self, rest: Array, mass: Mass, is_lift: bool) -> Array:
        """Extends Q by the main directions of `rest`, which is orthogonal to Q, and returns its coordinates.

        SVQB (Stathopoulos and Wu 2002). If directions are dropped, `rest` is overwritten by what is left.
        """
        gram = summed(self._comm, mass(rest) @ rest.T)
        lengths = np.sqrt(gram.diagonal())
        squares, directions = np.linalg.eigh(gram / np.outer(lengths, lengths))
        count = int(np.count_nonzero(squares > _GRAM_RANGE * squares[-1]))
        if self.count + count > self.capacity and not self._is_complete_when_full:
            raise NeedsFullOrder
        count = min(count, self.capacity - self.count)
        roots, directions = np.sqrt(squares[-count:]), directions[:, -count:]
        added = slice(self.count, self.count + count)
        np.matmul((directions / roots).T / lengths, rest, out=self._vectors[added])
        self.is_lift[added], self.count = is_lift, added.stop
        parts = lengths[:, None] * directions * roots
        if count < len(rest):
            accumulate(rest, parts, self._vectors[added], -1.0)
        former = self._reorthonormalise(added, mass, is_lift)
        self._tie_up(self._vectors[added])
        return parts @ former

    def _tie_up(self, functions: Array) -> None:
        if self.tied_up:
            functions[:] = self.tied_up(functions)

    def _reorthonormalise(self, added: slice, mass: Mass, is_lift: bool) -> Array:
        """Makes the `added` vectors orthonormal by Cholesky QR, and returns the coordinates of the old ones.

        Nearly dependent functions leave a skew, which the next small remainder would magnify.
        """
        new = self._vectors[added]
        former, identity = self._inner_products(new, mass, is_lift), np.eye(self.count)[added]
        skew = np.abs(former - identity).max()
        if skew <= _ORTHONORMAL:
            return identity
        if not skew < _MENDABLE:
            self.count = added.start
            raise NeedsFullOrder
        on_old = former[:, : added.start]
        former[:, added] = np.linalg.cholesky(former[:, added] - on_old @ on_old.T)
        new[:] = np.linalg.inv(former[:, added]) @ (new - on_old @ self._vectors[: added.start])
        return former


@dataclass
class SharedBasis:
    """Hands a reduced basis from run to run, while M stays the same and A changes by a factor at most."""

    _mass_digest: bytes = b""
    _digest: bytes | None = None
    _sketch: Array = field(default_factory=lambda: np.empty(0))
    _basis: Basis | None = None
    # The latest test functions of the outflows, with their shift, by the operator's digest and their number.
    adjoints: dict[tuple[bytes, int], tuple[float, Array]] = field(default_factory=dict)

    def take(self, comm: Comm, mass_digest: bytes, digest: bytes | None, sketch: Array, new: Basis) -> Basis:
        """The kept basis, or `new` if the operator differs or other data have half filled the kept one.

        `sketch` is roughly M^-1 A times a fixed random vector. L W needs no new check if the `digest` of
        M and A is given, and equals that of the run before.
        """
        basis, old = self._basis, self._sketch
        self._basis, self._sketch = new, sketch
        mass_digest += new.grouping.of_species.tobytes()
        if basis and mass_digest == self._mass_digest and basis.count <= MOST_VECTORS // 2:
            before, after = maximum(comm, row_maxima(np.array([old, sketch]))).tolist()
            factor = after / before if before else 0.0
            gap = maximum(comm, row_maxima((sketch - factor * old)[None]))[0] if factor else np.inf
            if factor and gap <= _SAME_OPERATOR * after:
                basis.L_w *= factor
                basis.is_checked &= digest is not None and digest == self._digest
                self._basis = basis
        self._mass_digest, self._digest = mass_digest, digest
        return self._basis
