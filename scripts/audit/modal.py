"""The solution of a linear problem, from eigenvectors and each one's response in time."""

import math

import numpy as np
import scipy.linalg

from scripts.audit.coupled import CoupledSystem
from scripts.audit.description import Array
from scripts.audit.reference import NoReference
from scripts.audit.relaxation import Relaxation

_MOST_GROWTH = 2e6
_SHORTEST_STEP = 1e-290
# The tolerance is at least this many times the reference's error, which is at least the rounding error.
_MARGIN = 300


class ModalSolution:
    def __init__(self, system: CoupledSystem) -> None:
        self._system, self._problem = system, system.problem
        problem = system.problem
        factor = np.linalg.cholesky(system.on_free(system.mass))
        inverse = scipy.linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
        operator = inverse @ system.on_free(system.stiffness) @ inverse.T
        self._rates: Array
        is_symmetric = not (problem.drift or problem.partners)
        self._rates, modes = np.linalg.eigh(operator) if is_symmetric else np.linalg.eig(operator)
        condition = 1.0 if is_symmetric else float(np.linalg.cond(modes))
        if condition > 1e11:
            raise NoReference("the eigenvectors are nearly dependent")
        self._modes, self._to_modes = inverse.T @ modes, np.linalg.solve(modes, inverse)
        self._relaxation = Relaxation(problem.all_terms, self._rates)
        growth = self._growth()
        fastest, slowest = np.abs(self._rates).max(), max(np.abs(self._rates).min(), problem.rate)
        rounding = condition * (1e-13 + 2e-16 * fastest / slowest)
        self._accuracy = max(rounding, self._resolvent_error(slowest, fastest))
        self._accuracy *= 1 + math.log(growth) / min(problem.all_terms)[0]
        # No method in doubles can follow what happens before the shortest step.
        unresolved = max(fastest, problem.rate) * _SHORTEST_STEP**problem.alpha
        relative = max(problem.relative_tolerance, _MARGIN * max(self._accuracy, unresolved))
        if not relative <= 0.1:
            raise NoReference("the eigenvalues span too much for double precision")
        self._unit = problem.size * system.norm_of_one
        sizes = system.norms(self._values(np.zeros(12), problem.final_time * np.geomspace(1e-3, 1, 12)))
        if problem.solver["growth"] == "relative":  # the bound then grows from the tolerance
            sizes /= growth
        self.tolerance = float(relative * max(sizes.max(), self._unit))

    def __call__(self, origins: Array, offsets: Array) -> tuple[Array, Array]:
        values = self._values(origins, offsets)
        sizes = np.abs(values).max(axis=1) * self._system.norm_of_one
        if self._problem.solver["norm"] == "l2":
            sizes = self._system.norms(values)
        return values, self._accuracy * np.maximum(sizes, self._unit)

    def _growth(self) -> float:
        """The most that a mode grows, which only a pocket may take beyond what is reasonable."""
        problem = self._problem
        with np.errstate(all="ignore"):
            growth = float(np.abs(self._relaxation(np.array([problem.final_time]), 0, True)).max())
        if not growth < (1e100 if problem.pocket else _MOST_GROWTH):
            raise NoReference("the drift or the coupling makes the discrete problem grow by over 1e6")
        return max(growth, 1.0)

    def _resolvent_error(self, slowest: float, fastest: float) -> float:
        """The relative error of the modes in (s M + A)^-1 M 1 against direct solves, for s of each scale."""
        system, worst = self._system, 0.0
        mass, stiffness = system.on_free(system.mass), system.on_free(system.stiffness)
        load = system.plain_mass.sum(axis=1)[system.free]
        for shift in np.geomspace(slowest, max(fastest, slowest), 3) - 2 * min(self._rates.real.min(), 0):
            direct = np.linalg.solve(shift * mass + stiffness, load)
            modal = self._modes @ (self._to_modes @ load / (shift + self._rates))
            worst = max(worst, float(np.abs(modal - direct).max() / np.abs(direct).max()))
        return worst

    def _values(self, origins: Array, offsets: Array) -> Array:
        problem, system, free = self._problem, self._system, self._system.free
        u = np.zeros((len(origins), len(free)))
        if system.initial_load.any():
            u[:, free] += self._response(origins + offsets, 0, system.initial_load, is_held=True)
        for switch, load in system.sources:
            elapsed = (origins - switch.time) + offsets
            is_on, power = elapsed > 0, switch.power
            part = np.zeros((is_on.sum(), len(free)))
            if switch.shape == "boundary" and problem.left == "dirichlet":
                # The boundary nodes act through A and, by their own fractional derivative, through M.
                load = -system.stiffness @ system.on_left
                part[:, free] = self._response(elapsed[is_on], power, -system.mass @ system.on_left, True)
                part[:, system.on_left] = elapsed[is_on, None] ** power / math.gamma(power + 1)
            part[:, free] += self._response(elapsed[is_on], power, load)
            u[is_on] += switch.size * problem.final_time**-power * math.gamma(power + 1) * part
        return u

    def _response(self, elapsed: Array, power: float, load: Array, is_held: bool = False) -> Array:
        """To the load times t^power / power!, or if it `is_held` to the derivative D of that."""
        factors = self._relaxation(np.maximum(elapsed, 1e-305), power, is_held)
        return ((factors * (self._to_modes @ load[self._system.free])) @ self._modes.T).real
