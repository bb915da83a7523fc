"""Comparison functions, by which the maximum-norm bound makes use of diffusion.

If psi >= 1 and L psi >= mu psi, then psi E is above the error wherever (D + mu) E >= B. With psi = 1,
mu is the least reaction. A psi that bulges away from the boundary buys a mu up to the least eigenvalue.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.errors import ToleranceError
from app.parallel import Resources, greatest, least
from app.problem.derivative import Derivative
from app.problem.times import Array
from app.space.assembly.operators import Operators
from app.space.measures.norms import MaxNorm
from app.space.solvers.resolvents import Resolvents, solve_accurately
from app.space.stability import spectrum
from app.space.stability.drift import Drift
from app.stepping.barriers.parameters import Comparison
from app.stepping.growth import acting_order, usable_residual

# psi lowers the barrier at early times, so it has to raise it by this factor at late ones.
_WORTHWHILE = 10.0
# The least eigenvalue of diffusion in a box is at most this times diffusion / (its shortest side)^2.
_BOX_EIGENVALUE = 30.0
_INVERSE_ITERATIONS, _TRIES = 8, 4
# The continuous psi is at least 1. A discrete one that dips below this is not resolved, or mu is too high.
_LEAST_PSI = 0.5


@dataclass(frozen=True)
class Comparisons:
    """Finds and verifies the comparison function psi that gives the highest barrier at the final time."""

    operators: Operators
    resolvents: Resolvents
    drift: Drift
    norm: MaxNorm
    derivative: Derivative
    final_time: float

    def best(self, lam: float, slope: float) -> Comparison:
        """The gain over `lam` and the cost max psi, of a psi for L + slope; psi = 1 if none is worthwhile."""
        needed = _WORTHWHILE * self._usable(lam + slope)
        if not self._usable(self._eigenvalue_ceiling() + slope) > needed:
            return Comparison()
        with suppress(ToleranceError):  # a solve has failed, so nothing is verified
            rate = self._least_eigenvalue + slope
            margin = max(rate / 2, self._margin_for_growth(rate))
            for _ in range(_TRIES):
                if not self._usable(rate - margin) > needed:
                    break
                mu, cost = self._verified(rate - margin - slope)
                if self._usable(mu + slope) / cost > needed:
                    return Comparison(mu - lam, cost)
                margin = min(2 * margin, (margin + rate) / 2) if rate > 1.1 * margin else 4 * margin
        return Comparison()

    def _usable(self, lam: float) -> float:
        return usable_residual(self.derivative, self.final_time, lam)

    def _margin_for_growth(self, rate: float) -> float:
        """How far to stay below the eigenvalue, so that the bound grows only a few times more than errors."""
        symbol = max(-rate, self.derivative.symbol_at(self.final_time))
        time = max(self.derivative.time_of(symbol), 1e-40 * self.final_time)
        return acting_order(self.derivative, time) * symbol * time / self.final_time

    def _eigenvalue_ceiling(self) -> float:
        """A generous guess of the least eigenvalue of L, which costs no solve."""
        operators, domain = self.operators, self.operators.elements.domain
        scales, shortest = operators.scales, float((domain.upper - domain.lower).min())
        diffusive = _BOX_EIGENVALUE * scales.most_diffusion / shortest**2
        return diffusive + scales.drift_rate + greatest(operators.comm, operators.coefficients.rates())

    @cached_property
    def _least_eigenvalue(self) -> float:
        """The least eigenvalue of L; under a drift, a guess by inverse iteration. No bound rests on it."""
        operators = self.operators
        if operators.is_symmetric:
            return spectrum.least_eigenvalue(operators)
        shift = max(self.derivative.symbol_at(self.final_time), 1e-13 * operators.largest_eigenvalue)
        shift -= operators.scales.least_reaction
        vector: Array = np.ones((1, operators.elements.size))
        ratio = 1.0
        with Resources() as resources:
            solver = self.resolvents.solver(shift, resources)
            for _ in range(_INVERSE_ITERATIONS):
                vector[:, operators.boundaries.fixed] = 0
                vector = solver(operators.mass(vector / ratio))
                ratio = max(greatest(operators.comm, np.abs(vector)), 1e-300)
        return min(1 / ratio - shift, operators.largest_eigenvalue)

    def _verified(self, mu: float) -> tuple[float, float]:
        """Solves for a psi with the rate mu. Returns its verified rate and its cost, infinite on failure.

        psi = 1 + phi, where (L - mu) phi >= max(mu - reaction, 0) and phi vanishes at the Dirichlet nodes.
        """
        operators, comm = self.operators, self.operators.comm
        shortfall = mu - operators.coefficients.rates()
        loads = np.array([self._load(np.maximum(sign * shortfall, 0.0)) for sign in (1, -1)])
        with Resources() as resources:
            parts = solve_accurately(self.resolvents.solver(-mu, resources), loads)
        parts[:, operators.boundaries.fixed] = 0
        # Where phi drops steeply into a region that needs none, the elements undershoot. The second part
        # is near 1 in such a region, and fills it up.
        filling = 0.0 if 1 + least(comm, parts[0]) >= _LEAST_PSI else max(greatest(comm, parts[0]), 0.0)
        phi, load = (np.array([[1.0, filling]]) @ rows for rows in (parts, loads))
        lowest = min(1 + least(comm, phi), 1.0)
        defect = operators.as_functions(load + mu * operators.mass(phi) - operators.stiffness(phi))
        if not lowest >= _LEAST_PSI or not math.isfinite(largest := greatest(comm, np.abs(defect))):
            return mu, math.inf
        mu -= largest / lowest
        if self.drift.least_rate(mu) < mu:
            return mu, math.inf
        return mu, (1 + float(self.norm.peaks(phi, np.ones(1))[0])) / lowest

    def _load(self, values: Array) -> Array:
        """The load vector of values per capacity at the quadrature points, with 0 at the Dirichlet nodes."""
        operators = self.operators
        load = operators.load(operators.elements.cells, values * operators.coefficients.capacities)
        load[operators.boundaries.fixed] = 0
        return load
