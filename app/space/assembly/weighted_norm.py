"""The weighted norm that joins the errors of several species, and the lambda that it gives.

Let J be the Jacobian of the coupling, and rho the shares. The errors e_i lie below the solution
of a cooperative system, whose matrix has J_ii and -|J_ij|. In the largest |e_i| / rho_i, the transfer
|J_ij| rho_j / rho_i is a loss to row i. In the sum of these, which needs equal derivatives, it is one to
column j. So exchanges that conserve the total let nothing grow.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from app.parallel import Comm, least, maximum, together
from app.problem.times import Array

# By the species of the equation and that of the unknown: the slopes per capacity, at the same points.
type Jacobian = Mapping[tuple[int, int], Array]

# Of a species' own rate: what rounding may leave of transfers that cancel it.
_ROUNDING = 1e-15


@dataclass(frozen=True)
class WeightedNorm:
    """The largest, or the sum, of |e_i| / shares[i] over the species' errors e_i. The largest share is 1."""

    shares: tuple[float, ...] = (1.0,)
    is_summed: bool = False

    def __str__(self) -> str:
        shares = ", ".join(f"{share:.5g}" for share in self.shares)
        return f"{'sum' if self.is_summed else 'largest'} over {shares}" * (len(self.shares) > 1)

    @property
    def of_ones(self) -> float:
        """The weighted norm of an error whose norm is 1 in every species."""
        return float(self.norms(np.ones((len(self.shares), 1)))[0])

    def norms(self, by_species: Array) -> Array:
        weighed = by_species / np.array(self.shares)[:, None]
        return weighed.sum(axis=0) if self.is_summed else weighed.max(axis=0)

    def sharp_norms(self, by_species: Array, scales: Array) -> Array:
        """As `norms`, where only each species' largest norm / scale is exact; so is the result's largest."""
        norms = self.norms(by_species)
        if self.is_summed:
            worst = int((norms / scales).argmax())
            norms[worst] = scales[worst] * self.norms((by_species / scales).max(axis=1, keepdims=True))[0]
        return norms

    def least_rate(self, comm: Comm, jacobians: Iterable[Jacobian], own: Array, has_space: bool) -> float:
        """lambda in this norm: the least over all ranks' Jacobians, with each species' `own` rate added."""
        if not (self.is_summed and has_space):
            with together(comm):
                rates = [self._least_rate(one, own) for one in jacobians]
            return least(comm, np.array(rates))
        # The species' largest errors lie at different places.
        worst = least_entries(comm, jacobians, len(own))
        return self._least_rate({(i, j): worst[i, j] for i, j in np.ndindex(worst.shape)}, own)

    def _least_rate(self, jacobian: Jacobian, own: Array) -> float:
        rates, losses = list(own), [np.zeros(()) for _ in own]
        for (row, column), slopes in jacobian.items():
            if row == column:
                rates[row] = rates[row] + slopes
            else:
                loser = column if self.is_summed else row
                losses[loser] = losses[loser] + np.abs(slopes) * (self.shares[column] / self.shares[row])
        left = (
            np.where(np.abs(rate - loss) < _ROUNDING * loss, 0.0, rate - loss)
            for rate, loss in zip(rates, losses, strict=True)
        )
        # Outside its domain g is NaN, and no solution goes there.
        return min(float(np.fmin.reduce(rate, axis=None, initial=np.inf)) for rate in left)


def least_entries(comm: Comm, jacobians: Iterable[Jacobian], count: int) -> Array:
    """The entrywise minimum, over all ranks' points, of the cooperative matrix with J_ii and -|J_ij|."""
    with together(comm):
        worst = np.array([_least_entries(one, count) for one in jacobians]).min(axis=0)
    return -maximum(comm, -worst)


def _least_entries(jacobian: Jacobian, count: int) -> Array:
    matrix = np.zeros((count, count))
    for (row, column), slopes in jacobian.items():
        entries = slopes if row == column else -np.abs(slopes)
        matrix[row, column] = np.fmin.reduce(entries, axis=None, initial=1e300)
    return matrix
