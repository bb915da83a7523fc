"""Solves a nonlinear step by the blended iteration (Brugnano and Magherini 2002), with one real matrix.

The step's equations are sum_j V_j A_j Y + g = load, where M is one of the A_j, and each V_j is a small matrix
in time whose eigenvalues are about as large as its symbol s_j. With R = (sum_j s_j A_j + Jacobian)^-1, the
correction for a defect F is

    R (sum_j s_j^2 V_j^-1 A_j) R F.

That is exact wherever one term outweighs the others. Anderson's mixing makes up for the rest, and for the
change of the Jacobian along the step. All this works on load vectors, and so needs no solve with M.
"""

import math

import numpy as np

from app.errors import ToleranceError
from app.linear_algebra import accumulate
from app.parallel import Resources
from app.problem.times import Array
from app.space.algebra.linear_solvers import LinearSolver
from app.space.algebra.pencil import Pencil
from app.space.assembly.nonlinearity import Nonlinearity
from app.space.measures.norms import Norm
from app.space.solvers.anderson import AndersonMixing
from app.space.solvers.resolvents import Resolvents
from app.stepping.protocols import Iterate
from app.stepping.step_equations import StepEquations, StepTerm

_DEPTH, _MOST_ITERATIONS, _PATIENCE = 12, 40, 6
# Whatever is far below the targets may yet grow, so it must not stay as it was guessed.
_FEWEST_ITERATIONS = 2
# A factorisation serves symbols within this factor of its own.
_NEAR = 2.5
# By dimension: about so many iterations cost as much as a factorisation.
_WORTH_A_FACTORISATION = {1: 4, 2: 5, 3: 20}
# An iteration that leaves more than this share of the defect is slow.
_SLOW = 0.35
# Multigrid need not solve more closely than one iteration gains.
_ROUGHLY = 0.03


class BlendedIteration:
    """The stepping's `Iteration`. It keeps its factorisation from step to step. Collective."""

    def __init__(self, pencil: Pencil, resolvents: Resolvents, g: Nonlinearity, norm: Norm) -> None:
        self._pencil, self._resolvents, self._g, self._norm = pencil, resolvents, g, norm
        self._resources = pencil.resources.enter_context(Resources())
        self._solver: LinearSolver | None = None
        self._symbols: Array = np.empty(0)  # of the factorised matrix: the derivatives', then the memories'
        self._jacobians = {index: pencil.stiffness.empty_like() for index in (-1, *g.remembered)}
        self._since_factorising = 0  # iterations

    def correction(
        self, step: StepEquations, at: Iterate, targets: Array, radius: float, guess: Array | None
    ) -> Array:
        """What to add to the unknowns of that iterate, for a defect within a target per row, if it can."""
        pencil, increments = self._pencil, np.zeros_like(at.u)
        weights = 1 / np.outer(targets, pencil.mass_diagonal * self._norm.shares)
        mixing, defect = AndersonMixing(pencil.comm, _DEPTH, weights), pencil.defects(pencil.mass(at.defect))
        loads = defect + self._g.loads(at.times, at.u, at.w)
        excesses, best, least, solves = [self._excess(defect, targets)], increments, math.inf, 0
        mixing.add(increments, defect)
        for iteration in range(_MOST_ITERATIONS):
            if iteration or guess is None:
                increments, defect = mixing.best()
                try:
                    if self._is_outdated(step, excesses):
                        self._factorise(step, at, increments, radius)
                    increments, solves = increments + self._blended(step, defect), solves + 1
                except ToleranceError:  # a trial that is singular, or overflows, is merely rejected
                    break
            else:
                increments = guess
            u, w = step.moved(at.u, at.w, increments)
            defect = self._less_left_side(loads - self._g.loads(at.times, u, w), step, increments)
            excesses.append(excess := self._excess(defect, targets))
            if solves and excess <= max(least, 1.0):
                best, least = increments, excess
            if excess < 1e100:
                mixing.add(increments, defect)
            elif solves:
                break
            has_stalled = np.argmin(excesses) < len(excesses) - _PATIENCE
            if solves >= _FEWEST_ITERATIONS and (excess <= 1 or has_stalled):
                break
        return np.vstack([best, pencil.images(best)])

    def _excess(self, defect: Array, targets: Array) -> float:
        """About the largest ratio of M^-1 defect to its target."""
        return float((self._norm.quick(defect / self._pencil.mass_diagonal) / targets).max())

    def _less_left_side(self, loads: Array, step: StepEquations, increments: Array) -> Array:
        for term, part in zip(step.memories, self._pencil.parts, strict=True):
            accumulate(loads, term.at(), part(increments), -1.0)
        matrices = [term.at() for term in step.derivatives]
        return self._pencil.defects(loads, step.grouping.applied(matrices, increments))

    def _is_outdated(self, step: StepEquations, excesses: list[float]) -> bool:
        """Whether the factorisation is for another width, or its Jacobian has long been a poor one."""
        if not self._solver or np.abs(np.log(_symbols(step) / self._symbols)).max() > math.log(_NEAR):
            return True
        is_slow = len(excesses) > 2 and excesses[-1] > max(_SLOW * excesses[-2], _SLOW**-3)
        dimension = self._pencil.elements.domain.dimension
        return is_slow and self._since_factorising >= _WORTH_A_FACTORISATION[dimension]

    def _factorise(self, step: StepEquations, at: Iterate, increments: Array, radius: float) -> None:
        """Takes the Jacobian in the middle of the step, for the mean of u."""
        (u, w), middle = step.moved(at.u, at.w, increments), slice(step.order // 2, step.order // 2 + 1)
        w = {index: rows[middle] for index, rows in w.items()}
        slopes = self._g.jacobians(at.times.select(middle), u.mean(axis=0, keepdims=True), radius, w)
        for index, entries in slopes.items():
            self._jacobians[index].set_entries(entries[0])
        self._resources.close()
        self._solver, self._symbols, self._since_factorising = None, _symbols(step), 0
        self._solver = self._resolvents.steered(step.shifts, self._resources, self._jacobians)

    def _blended(self, step: StepEquations, defect: Array) -> Array:
        """The correction to Y. The formula is applied to V Y, where a term with no memory drops out of it."""
        pencil, (of_derivatives, of_memories) = self._pencil, np.split(self._symbols, [len(step.derivatives)])

        def beyond_symbol(term: StepTerm, symbol: float) -> Array:
            return symbol * (symbol / term.scale * term.unit.on_values_inverse - np.eye(step.order))

        def resolved(loads: Array) -> Array:
            assert self._solver
            solutions = self._solver(loads / of_memories[0], np.full(len(loads), _ROUGHLY))
            solutions[:, pencil.fixed] = 0  # multigrid leaves traces there
            return solutions

        self._since_factorising += 1
        first = resolved(defect)
        loads = pencil.mass(
            step.grouping.applied(map(beyond_symbol, step.derivatives, of_derivatives), first)
        )
        for index, (term, symbol) in enumerate(zip(step.memories, of_memories, strict=True)):
            if not term.is_instant:
                acted = pencil.parts[index](first)
                acted += self._jacobians[index](first) if index in self._jacobians else 0.0
                accumulate(loads, beyond_symbol(term, symbol), acted)
        return step.from_values @ (first + resolved(loads))


def _symbols(step: StepEquations) -> Array:
    return np.array([term.symbol for term in step.derivatives + step.memories])
