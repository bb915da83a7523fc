"""The solution of a problem without modes by an integrator of the audit's own, checked by refinement.

It solves the integral equation U = U(0) + J^alpha F(t, U) - sum of weight * J^(alpha - order) (U - U(0)),
with F and U polynomials on each step. The solver works on the differential equation and its residual, so
the two share neither formulas nor step control.
"""

import math
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev, legendre, polynomial
from scipy.special import gamma, roots_jacobi

from scripts.audit import profiles
from scripts.audit.coupled import CoupledSystem
from scripts.audit.description import Array, Draw
from scripts.audit.reference import NoReference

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

    def __init__(self, system: CoupledSystem, share: float = 1.0) -> None:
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


class _Derivative:
    """D U of one species, as `matrix` @ (U - U(0)) - `past` at the points of the step that is prepared."""

    def __init__(self, species: Draw, shortest: float, nodes: slice) -> None:
        self.nodes, self._alpha = nodes, species.alpha
        self._to_forces = np.linalg.inv(_integrals(species.alpha))
        memory = partial(
            _Memory, shortest=shortest, longest=species.final_time, size=nodes.stop - nodes.start
        )
        self._memory = memory(species.alpha)
        self._lower = [
            (species.alpha - order, weight, memory(species.alpha - order)) for order, weight in species.terms
        ]

    def prepare(self, width: float) -> None:
        base, lag = self._memory.at_stages(width), np.eye(_STAGES)
        for power, weight, memory in self._lower:
            base = base - weight * memory.at_stages(width)
            lag = lag + weight * width**power * _integrals(power)
        self.matrix, self.past = (self._to_forces @ one / width**self._alpha for one in (lag, base))

    def __call__(self, changes: Array) -> Array:
        return self.matrix @ changes[:, self.nodes] - self.past

    def advance(self, width: float, changes: Array) -> None:
        self._memory.advance(width, self(changes))
        for *_, memory in self._lower:
            memory.advance(width, changes[:, self.nodes])


class _Run:
    """One integration, in which the last Chebyshev coefficient of each step is below `allowed`."""

    def __init__(self, system: CoupledSystem, allowed: float) -> None:
        self._system, self._problem, self._allowed = system, system.problem, allowed
        problem, free = system.problem, system.free
        self._alpha = min(one.alpha for one in problem.species)
        inverse = np.linalg.inv(system.on_free(system.mass))
        self._operator = inverse @ system.on_free(system.stiffness)
        self._changes = [(one, inverse @ system.on_free(system.added_by(one))) for one in problem.changes]
        self._projection = inverse @ system.plain_mass[free]
        self._sources = [(switch, inverse @ load[free]) for switch, load in system.sources]
        self._initial = inverse @ system.initial_load[free]
        self._shortest = problem.final_time * 1e-20 ** (1 / self._alpha)
        counts = np.cumsum([0, *(one.free.sum() for one in system.each)])
        self._derivatives = [
            _Derivative(one, self._shortest, slice(*ends))
            for one, ends in zip(problem.species, pairwise(counts), strict=True)
        ]
        self._latest, self._trials = self._initial, 0
        times = {0.0, problem.final_time, *(switch.time for switch, _ in self._sources)}
        times.update(*(change.jumps for change in problem.changes))
        with np.errstate(all="ignore"):
            self._pieces = [self._piece(start, end - start) for start, end in pairwise(sorted(times))]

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
        alpha, ends, steps = self._alpha, [0.0], []
        width = self._problem.final_time * (self._allowed / self._problem.size) ** (1 / alpha)
        while ends[-1] < duration:
            self._trials += 1
            if self._trials > _MOST_TRIALS or width < max(self._shortest, 1e-13 * ends[-1]):
                raise NoReference("the integrator needs too many steps")
            end = min(ends[-1] + min(width, self._longest_step(origin + ends[-1])), duration)
            width = end - ends[-1]
            for derivative in self._derivatives:
                derivative.prepare(width)
            stages = self._stages(origin, (ends[-1] + width * _POINTS)[:, None])
            if stages is None or self._skips_feature(path := np.vstack([self._latest, stages])):
                width *= 0.4
                continue
            coefficients = _TO_CHEBYSHEV @ path
            excess = max(np.abs(coefficients[-1]).max() / self._allowed, 1e-9)
            if excess <= 1:
                for derivative in self._derivatives:
                    derivative.advance(width, stages - self._initial)
                self._latest = stages[-1]
                ends.append(end)
                steps.append(coefficients)
            # A first step's error falls only as width^alpha.
            width *= min(0.85 * excess ** (-1 / (_STAGES if steps else alpha)), 4)
        return _Piece(origin, np.array(ends), np.array(steps))

    def _stages(self, origin: float, offsets: Array) -> Array | None:
        """The values at the step's points, by Newton's method; None if that does not converge."""
        final_time, size, each = self._problem.final_time, len(self._initial), np.arange(_STAGES)
        source, operators = np.zeros((_STAGES, size)), np.tile(self._operator, (_STAGES, 1, 1))
        for switch, shape in self._sources:
            if switch.time <= origin:
                source += (
                    switch.size * ((origin - switch.time + offsets) / final_time) ** switch.power * shape
                )
        for change, added in self._changes:
            operators += change.shares(origin, offsets, final_time)[..., None] * added
        jacobian, stages = np.zeros((_STAGES, size, _STAGES, size)), np.tile(self._latest, (_STAGES, 1))
        for derivative in self._derivatives:
            nodes = np.arange(size)[derivative.nodes]
            jacobian[:, nodes, :, nodes] = derivative.matrix
        linear = jacobian[each, :, each] + operators
        for _ in range(8):
            g, slopes = self._reactions(origin + offsets, stages)
            defect = np.hstack([derivative(stages - self._initial) for derivative in self._derivatives])
            defect += np.einsum("sij,sj->si", operators, stages) + g - source
            jacobian[each, :, each] = linear + slopes
            update = np.linalg.solve(jacobian.reshape(defect.size, -1), defect.ravel())
            stages -= update.reshape(stages.shape)
            if np.abs(update).max() <= self._allowed or not (g.any() or slopes.any()):
                return stages
        return None

    def _reactions(self, times: Array, stages: Array) -> tuple[Array, Array]:
        """Their share of D U, and its Jacobians. An imaginary nudge gives slopes without cancellation."""
        system, nudge = self._system, 1e-30 * self._problem.size
        nudges = 1j * nudge * np.eye(len(system.free))[system.free, None]
        g = system.reactions(times, self._whole(stages) + nudges) @ self._projection.T
        return g[0].real, g.imag.transpose(1, 2, 0) / nudge

    def _longest_step(self, time: float) -> float:
        """No step may pass over a spell or a wave."""
        term, final_time = self._problem.nonlinear, self._problem.final_time
        if not term or term.profile != "spell":
            return min([final_time, *(one.length / 4 for one, _ in self._changes if one.course == "wave")])
        return final_time * max(term.width, abs(time / final_time - term.centre) / 2)

    def _skips_feature(self, path: Array) -> bool:
        """Whether a node moves too far near a narrow feature for the step's points to see it."""
        term = self._problem.nonlinear
        if not term or term.profile not in profiles.NARROW:
            return False
        near = (path / self._problem.size - term.centre) / term.width
        low, high = near.min(axis=0), near.max(axis=0)
        return bool(((low < 5) & (high > -5) & (high - low > 2)).any())

    def _whole(self, rows: Array) -> Array:
        whole = np.zeros((len(rows), len(self._system.free)))
        whole[:, self._system.free] = rows
        return whole
