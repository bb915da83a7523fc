"""Anderson's acceleration of an iteration (Walker and Ni 2011, doi:10.1137/10078356X)."""

import numpy as np

from app.parallel import Comm, summed
from app.problem.times import Array

# Directions in which the defects differ by less than this share of their largest difference are noise.
_RESOLVED = 1e-6


class AndersonMixing:
    """Combines the latest few iterates so that their defects, taken as linear, cancel best. Collective."""

    def __init__(self, comm: Comm, depth: int, weights: Array) -> None:
        """The defects are compared by least squares, after multiplying them by the `weights`."""
        self._comm, self._weights, self._count = comm, weights, 0
        self._iterates, self._defects = np.empty((2, depth, weights.size))
        self._gram = np.zeros((depth, depth))

    def add(self, iterate: Array, defect: Array) -> None:
        """Takes in an iterate, in place of the oldest."""
        slot, self._count = self._count % len(self._gram), self._count + 1
        self._iterates[slot], self._defects[slot] = iterate.ravel(), (self._weights * defect).ravel()
        products = summed(self._comm, self._defects[: self._count] @ self._defects[slot])
        self._gram[slot, : self._count] = self._gram[: self._count, slot] = products

    def best(self) -> tuple[Array, Array]:
        """The combined iterate, and the defect to expect of it."""
        gram = self._gram[: self._count, : self._count]
        scales = np.maximum(gram.diagonal(), 1e-300) ** -0.5
        regular = gram * np.outer(scales, scales) + _RESOLVED**2 * np.eye(len(gram))
        shares = scales * np.linalg.solve(regular, scales / scales.max())
        shares = self._comm.bcast(shares / shares.sum()) if self._comm.size > 1 else shares / shares.sum()
        iterate, defect = (
            (shares @ rows[: self._count]).reshape(self._weights.shape)
            for rows in (self._iterates, self._defects)
        )
        return iterate, defect / self._weights
