"""The coordinates that a run steps in: a reduced basis where the problem allows, else full-order vectors."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from app.problem.times import Array
from app.results.sub_problems import Vectors
from app.space.discretisation import Systems
from app.space.solvers.basis import NeedsFullOrder
from app.stepping.settings import IntegrationSettings

if TYPE_CHECKING:
    from app.space.reduced_system import ReducedSystem


class Coordinates:
    """The `system` for the engine, with the conversions between its rows and a step's stored vectors."""

    def __init__(self, systems: Systems, is_reduced: bool) -> None:
        self._reduced: ReducedSystem | None = systems.reduced() if is_reduced and systems.reduced else None
        self._systems = systems
        self.system = self._reduced.system if self._reduced else systems.full
        self._transfers: dict[int, tuple[Array, Array]] = {}

    def prepare(self, settings: IntegrationSettings, share: float = 1.0) -> None:
        """Builds any reduced basis, for steps solved to that share of the settings' barrier."""
        if self._reduced:
            self._reduced.prepare(settings, share)

    def vectors(self, rows: Array) -> Vectors:
        if not self._reduced:
            return Vectors(rows)
        basis = self._reduced.basis
        if not basis.count:  # all data are 0
            return Vectors(np.zeros((len(rows), basis.vectors.shape[1])))
        return Vectors(rows[:, : basis.count].copy(), basis.vectors)

    def rows(self, stored: Vectors, is_last: bool) -> Array:
        """A stored step as rows of this system; the last with a fresh L U, to go on from. Collective."""
        rows = self._transferred(stored)
        if is_last and (stored.basis is not None or self._systems.is_switched):
            L_u = self._systems.L_u_end(stored.whole() if self._reduced else rows)
            rows[-1] = self._reduced.coordinates(L_u[None])[0] if self._reduced else L_u
        return rows

    def _transferred(self, stored: Vectors) -> Array:
        """A stored step in these coordinates. Each stored basis is projected onto this one only once."""
        if not self._reduced:
            return stored.whole()
        if stored.basis is None or self._systems.has_memories or self._systems.is_switched:
            # The images under those operators are found only in full order.
            raise NeedsFullOrder
        if id(stored.basis) not in self._transfers:
            projection = self._reduced.coordinates(np.array(stored.basis))
            self._transfers[id(stored.basis)] = stored.basis, projection
        return stored.rows @ self._transfers[id(stored.basis)][1][: stored.rows.shape[1]]


def in_best_coordinates[T](work: Callable[[bool], T]) -> T:
    """`work(is_reduced)`, first in a reduced basis, and again in full order if that does not suffice."""
    try:
        return work(True)
    except NeedsFullOrder:
        return work(False)
