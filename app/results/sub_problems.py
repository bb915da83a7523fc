"""The accepted steps of a sub-problem. A solution is one sub-problem, or with `split` the sum of several."""

import math
from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

from app.linear_algebra import by_species
from app.problem.derivative import Derivative
from app.problem.times import Array
from app.results.flows import FlowHistory, Flows
from app.stepping.growth import error_bound
from app.stepping.steps import Residuals, Step, Term


class Vectors(NamedTuple):
    """The vectors of one step, as rows: U at its start, the increments Y, and (for resuming) L U at its end.

    With a reduced `basis` the rows are coordinates in its first vectors, and else this rank's coefficients.
    """

    rows: Array
    basis: Array | None = None

    def by_species(self, count: int) -> "list[Vectors]":
        return [self] if count == 1 else [Vectors(part.copy()) for part in by_species(self.whole(), count)]

    def whole(self) -> Array:
        return self._expanded(self.rows)

    def combined(self, weights: Array) -> Array:
        """This rank's finite element coefficients of weights @ (U at the step's start, the increments)."""
        return self._expanded(weights @ self.rows[:-1])

    def _expanded(self, rows: Array) -> Array:
        return rows if self.basis is None else rows @ self.basis[: rows.shape[-1]]


class Entry(NamedTuple):
    """An accepted step and what is kept of it: residuals, probes and totals, and a reader of its vectors."""

    step: Step
    residuals: Residuals | None
    observed: Array | None
    read_vectors: Callable[[], Vectors] | None
    flows: Flows | None = None  # until `SubProblem.append` packs them


class SubProblem:
    """The accepted steps of one pass of the integrator from the time `start`, with their barrier terms."""

    def __init__(self, start: float) -> None:
        self.start = start
        self.entries: list[Entry] = []
        self.terms: list[Term] = []
        self.flows = FlowHistory()
        self._first_entries: list[int] = []  # of each term

    def append(self, entry: Entry) -> None:
        if not self.terms or entry.step.term != self.terms[-1]:
            self.terms.append(entry.step.term)
            self._first_entries.append(len(self.entries))
        if entry.flows:
            self.flows.append(entry.step, entry.flows)
        self.entries.append(entry._replace(flows=None))

    def reach(self, final_time: float) -> float:
        if not self.entries:
            return self.start
        last = self.entries[-1].step
        return final_time if last.end == final_time - last.breakpoint else last.breakpoint + last.end

    def locate(self, t: float, offset: float) -> tuple[Entry, float] | None:
        """The entry whose step holds t + offset, and the fraction of the step; None before the start.

        A breakpoint belongs to the step that ends there.
        """
        piece = self._piece(t, offset)
        if piece < 0:
            return (self.entries[0], 0.0) if self.start == 0 and self.entries else None
        first = self._first_entries[piece]
        last = self._first_entries[piece + 1] if piece + 1 < len(self.terms) else len(self.entries)
        local = (t - self.terms[piece].time) + offset
        entry = self.entries[bisect_left(self.entries, local, first, last - 1, key=lambda one: one.step.end)]
        return entry, min((local - entry.step.start) / entry.step.width, 1.0)

    def bound(self, derivative: Derivative, t: float, offset: float) -> float:
        """The bound on the time error at t + offset: 0 before the start, and infinite if not certified."""
        if (found := self.locate(t, offset)) is None:
            return 0.0
        if not found[0].step.is_certified:
            return math.inf
        if found[0].step.bound is not None:
            return found[0].step.bound
        return error_bound(derivative, self.terms[: max(self._piece(t, offset), 0) + 1], t, offset)

    def _piece(self, t: float, offset: float) -> int:
        return bisect_left(self.terms, 0.0, key=lambda term: (term.time - t) - offset) - 1


def all_steps(sub_problems: list[SubProblem]) -> list[Step]:
    """The steps of all sub-problems in one list, one sub-problem after the other."""
    return [entry.step for sub_problem in sub_problems for entry in sub_problem.entries]
