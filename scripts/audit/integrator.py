"""The solution of a nonlinear problem by an integrator of the audit's own, checked by refinement.

It solves the integral equation U = U(0) + J^alpha F(t, U) - sum of weight * J^(alpha - order) (U - U(0)),
with F and U polynomials on each step. The solver works on the differential equation and its residual, so
the two share neither formulas nor step control.
"""

import math
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev, legendre, polynomial
from scipy.special import gamma, roots_jacobi

from scripts.audit import profiles
from scripts.audit.description import Array
from scripts.audit.reference import NoReference
from scripts.audit.system import System

_STAGES = 6
_POINTS = np.append((roots_jacobi(_STAGES - 1, 1, 0)[0] + 1) / 2, 1.0)  # Radau's, on [0, 1]
_TO_POWERS = np.linalg.inv(np.vander(_POINTS, increasing=True))
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * np.append(0, _POINTS) - 1, _STAGES))
_MOST_TRIALS = 4000
# Errors allowed in a step, as shares of the tolerance. Two runs in a row have to agree to _AGREEMENT of it.
_REFINEMENTS = (1e-2, 5e-4, 2e-5, 1e-6)
_AGREEMENT = 0.03


class IntegratedSolution:
    """Accurate enough to judge an error of that share of the problem's tolerance."""

    def __init__(self, system: System, share: float = 1.0) -> None:
        self._system, problem = system, system.problem
        nodal_tolerance = share * problem.relative_tolerance * problem.size
        self.tolerance = nodal_tolerance * system.norm_of_one
        runs = (_Run(system, part * nodal_tolerance) for part in _REFINEMENTS)
        for coarse, self._fine in pairwise(runs):
            origins, offsets = coarse.sample_instants()
            gaps = system.norms(coarse(origins, offsets) - self._fine(origins, offsets))
            if gaps.max() <= _AGREEMENT * self.tolerance:
                self._times, self._errors = origins + offsets, np.maximum.accumulate(gaps)
                return
        raise NoReference("the integrator's refinements disagree")

    def __call__(self, origins: Array, offsets: Array) -> tuple[Array, Array]:
        later = np.searchsorted(self._times, origins + offsets, side="right")
        return self._fine(origins, offsets), self._errors[np.minimum(later, len(self._times) - 1)]


@dataclass(frozen=True)
class _Piece:
    """The steps from one switch to the next, in the time since the first."""

    origin: float
    ends: Array  # with a leading 0
    coefficients: Array  # Chebyshev's, with the axes step, degree, node


class _Memory:
    """J^alpha of the steps so far, with the kernel as a sum of exponentials that is good to 1e-10."""

    _SPACING = 0.4
    _NODES, _WEIGHTS = legendre.leggauss(24)
    _SAMPLED = (_WEIGHTS[:, None] / 2) * np.vander((_NODES + 1) / 2, _STAGES, increasing=True) @ _TO_POWERS
    # The derivatives of the Lagrange polynomials at 0 and 1, with the axes end, order, polynomial.
    _AT_ENDS = np.array(
        [polynomial.polyval([0, 1], polynomial.polyder(_TO_POWERS, order)) for order in range(_STAGES)]
    ).transpose(2, 0, 1)

    def __init__(self, alpha: float, shortest: float, longest: float, size: int) -> None:
        logs = np.arange(math.log(1e-10 / longest), math.log(40 / (_POINTS[0] * shortest)), self._SPACING)
        self._rates = np.exp(logs)
        self._weights = self._SPACING * math.sin(math.pi * alpha) / math.pi * self._rates ** (1 - alpha)
        if alpha == 1:
            self._rates, self._weights = np.zeros(1), np.ones(1)
        else:
            self._weights[0] /= -math.expm1(-self._SPACING * (1 - alpha))  # stands for all slower ones too
        self._states = np.zeros((len(self._rates), size))

    def at_stages(self, width: float) -> Array:
        return (self._weights * np.exp(-np.outer(_POINTS * width, self._rates))) @ self._states

    def advance(self, width: float, forces: Array) -> None:
        z = self._rates * width
        slow, fast = z[z < 20, None], z[z >= 20, None]
        powers = -np.cumprod(np.repeat(-1 / fast, _STAGES, axis=1), axis=1)
        by_parts = powers @ self._AT_ENDS[1] - np.exp(-fast) * (powers @ self._AT_ENDS[0])
        moments = np.vstack([np.exp(slow * (self._NODES - 1) / 2) @ self._SAMPLED, by_parts])
        self._states = np.exp(-z)[:, None] * self._states + width * moments @ forces


@cache
def _integrals(power: float) -> Array:
    """J^power on a step of unit length, from values at the points to values there."""
    orders = np.arange(_STAGES)
    return _POINTS[:, None] ** (orders + power) * gamma(orders + 1) / gamma(orders + 1 + power) @ _TO_POWERS


class _Run:
    """One integration, in which the last Chebyshev coefficient of each step is below `allowed`."""

    def __init__(self, system: System, allowed: float) -> None:
        self._system, self._problem, self._allowed = system, system.problem, allowed
        problem, free, alpha = system.problem, system.free, system.problem.alpha
        inverse = np.linalg.inv(system.on_free(system.mass))
        self._operator = inverse @ system.on_free(system.stiffness)
        self._projection = inverse @ system.plain_mass[free]
        self._sources = [inverse @ system.loads[switch.shape][free] for switch in problem.switches]
        self._initial = inverse @ system.initial_load[free]
        self._to_forces, self._switches = np.linalg.inv(_integrals(alpha)), problem.sources
        self._shortest = problem.final_time * 1e-20 ** (1 / alpha)
        self._memory = _Memory(alpha, self._shortest, problem.final_time, free.sum())
        self._lower = [
            (alpha - order, weight, _Memory(alpha - order, self._shortest, problem.final_time, free.sum()))
            for order, weight in problem.terms
        ]
        self._latest, self._trials = self._initial, 0
        times = sorted({0.0, problem.final_time, *(switch.time for switch in problem.switches)})
        with np.errstate(all="ignore"):
            self._pieces = [self._piece(start, end - start) for start, end in pairwise(times)]

    def __call__(self, origins: Array, offsets: Array) -> Array:
        values = np.tile(self._initial, (len(origins), 1))
        for piece in self._pieces:
            elapsed = (origins - piece.origin) + offsets
            is_begun = elapsed > 0
            elapsed = np.minimum(elapsed[is_begun], piece.ends[-1])
            steps = np.searchsorted(piece.ends, elapsed) - 1
            fractions = (elapsed - piece.ends[steps]) / np.diff(piece.ends)[steps]
            basis = chebyshev.chebvander(2 * fractions - 1, _STAGES)
            values[is_begun] = np.einsum("tk,tkn->tn", basis, piece.coefficients[steps])
        return self._whole(values)

    def sample_instants(self) -> tuple[Array, Array]:
        """Three in each step, in order."""
        offsets = [
            (piece.ends[:-1, None] + np.outer(np.diff(piece.ends), [0.01, 0.55, 1])).ravel()
            for piece in self._pieces
        ]
        origins = np.repeat([piece.origin for piece in self._pieces], [len(some) for some in offsets])
        return origins, np.concatenate(offsets)

    def _piece(self, origin: float, duration: float) -> _Piece:
        alpha, ends, steps = self._problem.alpha, [0.0], []
        width = self._problem.final_time * (self._allowed / self._problem.size) ** (1 / alpha)
        while ends[-1] < duration:
            self._trials += 1
            if self._trials > _MOST_TRIALS or width < max(self._shortest, 1e-13 * ends[-1]):
                raise NoReference("the integrator needs too many steps")
            end = min(ends[-1] + min(width, self._longest_step(origin + ends[-1])), duration)
            width = end - ends[-1]
            base, lag = self._memory.at_stages(width), np.eye(_STAGES)
            for power, weight, memory in self._lower:
                base, lag = (
                    base - weight * memory.at_stages(width),
                    lag + weight * width**power * _integrals(power),
                )
            stages = self._stages(origin, ends[-1], width, base, lag)
            if stages is None or self._skips_feature(path := np.vstack([self._latest, stages])):
                width *= 0.4
                continue
            coefficients = _TO_CHEBYSHEV @ path
            excess = max(np.abs(coefficients[-1]).max() / self._allowed, 1e-9)
            if excess <= 1:
                self._memory.advance(
                    width, self._to_forces @ (lag @ (stages - self._initial) - base) / width**alpha
                )
                for *_, memory in self._lower:
                    memory.advance(width, stages - self._initial)
                self._latest = stages[-1]
                ends.append(end)
                steps.append(coefficients)
            # A first step's error falls only as width^alpha.
            width *= min(0.85 * excess ** (-1 / (_STAGES if steps else alpha)), 4)
        return _Piece(origin, np.array(ends), np.array(steps))

    def _stages(self, origin: float, start: float, width: float, base: Array, lag: Array) -> Array | None:
        """The values at the step's points, by Newton's method; None if that does not converge."""
        problem, free, size = self._problem, self._system.free, len(self._initial)
        offsets = (start + width * _POINTS)[:, None]
        source = np.zeros(base.shape)
        for switch, shape in zip(self._switches, self._sources, strict=True):
            if switch.time <= origin:
                elapsed = (origin - switch.time + offsets) / problem.final_time
                source += switch.size * elapsed**switch.power * shape
        derivative, stages = self._to_forces / width**problem.alpha, np.tile(self._latest, (_STAGES, 1))
        jacobian, each = np.zeros((_STAGES, size, _STAGES, size)), np.arange(_STAGES)
        jacobian[:, np.arange(size), :, np.arange(size)] = derivative @ lag
        linear, nudge = jacobian[each, :, each] + self._operator, 1e-30 * problem.size
        for _ in range(8):
            # The imaginary part gives the slope of g without cancellation.
            g = profiles.values(problem, origin + offsets, self._whole(stages) + 1j * nudge)
            defect = derivative @ (lag @ (stages - self._initial) - base) + stages @ self._operator.T - source
            defect += g.real @ self._projection.T
            jacobian[each, :, each] = linear + self._projection[:, free] * g.imag[:, None, free] / nudge
            change = np.linalg.solve(jacobian.reshape(defect.size, -1), defect.ravel())
            stages -= change.reshape(stages.shape)
            if np.abs(change).max() <= self._allowed:
                return stages
        return None

    def _longest_step(self, time: float) -> float:
        """No step may pass over a spell."""
        term, final_time = self._problem.nonlinear, self._problem.final_time
        assert term
        if term.profile != "spell":
            return final_time
        return final_time * max(term.width, abs(time / final_time - term.centre) / 2)

    def _skips_feature(self, path: Array) -> bool:
        """Whether a node moves too far near a narrow feature for the step's points to see it."""
        term = self._problem.nonlinear
        assert term
        if term.profile not in profiles.NARROW:
            return False
        near = (path / self._problem.size - term.centre) / term.width
        low, high = near.min(axis=0), near.max(axis=0)
        return bool(((low < 5) & (high > -5) & (high - low > 2)).any())

    def _whole(self, rows: Array) -> Array:
        whole = np.zeros((len(rows), len(self._system.free)))
        whole[:, self._system.free] = rows
        return whole
