"""Integrals of a tempered power law against Legendre polynomials, for steps of any length."""

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from app.problem.derivative import Derivative
from app.problem.memory import Memory, Power
from app.problem.times import Array
from app.stepping.kernel import Kernel, shifted_legendre

# After so many of its decay times, a kernel has reached its limit to rounding.
_REACH = 38.0
# The further nodes of a Gauss rule that integrate a decay by so many e-folds to rounding.
_NODES_BY_REACH = {1e-4: 2, 0.5: 6, 5.0: 11, _REACH: 22}


class TemperedKernel(Kernel):
    """The weights of a `Memory` with decay or tempering. Unlike a power law's, they depend on the width."""

    def __init__(self, memory: Memory, order: int) -> None:
        super().__init__(memory.power_law, order)
        self._memory = memory
        # The polynomials are evaluated only at so many nodes, among which each rule shares out its weights.
        self._nodes = _rule(order, 0.0)[0]
        to_lagrange = np.linalg.inv(shifted_legendre(self._nodes, order))
        self._gauss_rules = {}
        for exponent in {0.0, *(power.order for power in memory.powers)}:
            for reach, more in _NODES_BY_REACH.items():
                nodes, weights = _rule(order // 2 + 1 + more, exponent)
                self._gauss_rules[exponent, reach] = (
                    nodes,
                    weights[:, None] * shifted_legendre(nodes, order) @ to_lagrange,
                )
        self._antiderivatives = legendre.legint(np.eye(order), scl=0.5)

    def values(self, ages: Array) -> Array:
        return self._memory.kernel(ages)

    def on_step(self, theta: Array, width: float) -> Array:
        return self._integrals(theta, theta, np.full(len(theta), width))

    def _just_after(self, distances: Array, widths: Array) -> Array:
        # The step's polynomial is continued over the distance, and that part is taken away again.
        ends = np.tile(1 + distances, 2)
        whole, excess = np.split(
            self._integrals(np.r_[1 + distances, distances], ends, np.tile(widths, 2)), 2
        )
        return whole - excess

    def _integrals(self, lengths: Array, ends: Array, widths: Array) -> Array:
        """The integrals of k(width * s) P_l(end - s) over 0 < s < length; axes (integral, l)."""
        return sum(
            (self._of_power(power, lengths, ends, widths) for power in self._memory.powers),
            np.zeros((len(lengths), self.order)),
        )

    def _of_power(self, power: Power, lengths: Array, ends: Array, widths: Array) -> Array:
        memory, rates = self._memory, (self._memory.decay + power.tempering) * widths
        cuts = np.minimum(lengths, _REACH / np.maximum(rates, 1e-300))
        most = float((cuts * rates).max())
        reach = next((one for one in _NODES_BY_REACH if most <= one), _REACH)

        spans = np.maximum(cuts * widths, 1e-307)[:, None]
        nodes, shares = self._gauss_rules[power.order, reach]
        masses = spans**-power.order * memory.singular(power, spans * nodes) @ shares
        if power.tempering:
            nodes, shares = self._gauss_rules[0.0, reach]
            masses += (memory.smooth(power, spans * nodes) * np.ones(len(nodes))) @ shares
        polynomials = shifted_legendre(ends[:, None] - cuts[:, None] * self._nodes, self.order)
        total = cuts[:, None] * (masses[:, None] @ polynomials)[:, 0]
        if (cuts < lengths).any():
            at_cut, at_end = shifted_legendre(np.array([ends - cuts, ends - lengths]), self.order + 1)
            total += memory.limit(power) * (at_cut - at_end) @ self._antiderivatives
        return total


def _rule(count: int, exponent: float) -> tuple[Array, Array]:
    """Gauss-Jacobi nodes and weights for the weight s^-exponent on [0, 1]."""
    nodes, weights = roots_jacobi(count, 0, -exponent)
    return (nodes + 1) / 2, weights / ((1 - exponent) * weights.sum())


def kernel_of(operator: Derivative | Memory, order: int) -> Kernel:
    """The kernel of a Caputo derivative or of a memory, for polynomials of that order."""
    if isinstance(operator, Derivative):
        return Kernel(operator, order)
    return TemperedKernel(operator, order) if operator.is_tempered else Kernel(operator.power_law, order)
