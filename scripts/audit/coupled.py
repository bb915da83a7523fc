"""The system of all species, with the nodes of one after those of the other."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from scripts.audit import profiles
from scripts.audit.description import Array, Change, Draw, Switch
from scripts.audit.system import System


class CoupledSystem:
    """M D U + A U + plain_mass G(t, U) = F. Transfers that are linear are part of A."""

    def __init__(self, problem: Draw) -> None:
        self.problem, self.each = problem, [System(one) for one in problem.species]
        self.first = first = self.each[0]
        self.mass = block_diag(*(one.mass for one in self.each))
        self.plain_mass = block_diag(*(one.plain_mass for one in self.each))
        rates, added_in_part = np.zeros((2, len(self.each), len(self.each)))
        for transfer in (one for one in problem.transfers if len(one.factors) == 1):
            rates[transfer.row, transfer.factors[0]] += transfer.rate
            added_in_part[transfer.row, transfer.factors[0]] += transfer.rate * (transfer.contrast - 1)
        self.stiffness = block_diag(*(one.stiffness for one in self.each)) + np.kron(rates, first.plain_mass)
        self.stiffness += np.kron(added_in_part, first.part_mass)
        self.free = np.concatenate([one.free for one in self.each])
        self.initial_load = np.concatenate([one.initial_load for one in self.each])
        self.on_left = self._of_species(0, first.on_left)
        self.norm_of_one = max(one.norm_of_one for one in self.each)

    @property
    def sources(self) -> list[tuple[Switch, Array]]:
        """Each with its load. Only the first species has boundary data."""
        return [
            (switch, self._of_species(number, one.loads[switch.shape]))
            for number, one in enumerate(self.each)
            for switch in one.problem.sources
        ]

    def on_free(self, matrix: Array) -> Array:
        return matrix[np.ix_(self.free, self.free)]

    def norms(self, rows: Array) -> Array:
        """The largest of the species'."""
        parts = np.split(rows, len(self.each), axis=1)
        return np.max([one.norms(part) for one, part in zip(self.each, parts, strict=True)], axis=0)

    def added_by(self, change: Change) -> Array:
        """What the whole change adds to A."""
        problem = self.problem
        if change.name == "speed":
            assert problem.drift
            changed = replace(
                problem, drift=replace(problem.drift, speed=problem.drift.speed + change.amount)
            )
        else:
            changed = replace(problem, **{change.name: getattr(problem, change.name) + change.amount})
        added = System(changed).stiffness - self.first.stiffness
        return np.pad(added, (0, len(self.free) - len(added)))

    def reactions(self, times: Array, rows: Array) -> Array:
        """G at the nodes, for a column of times."""
        problem = self.problem
        if problem.nonlinear:
            return profiles.values(problem, times, rows)
        total = np.zeros_like(rows)
        u, g = np.split(rows, len(self.each), axis=-1), np.split(total, len(self.each), axis=-1)
        for transfer in (one for one in problem.transfers if len(one.factors) == 2):
            g[transfer.row] += transfer.rate / problem.size * u[transfer.factors[0]] * u[transfer.factors[1]]
        return total

    def _of_species(self, number: int, values: Array) -> Array:
        return np.pad(values, (number * len(values), (len(self.each) - 1 - number) * len(values)))
