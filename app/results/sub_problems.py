"""The accepted steps of a sub-problem. A solution is one sub-problem, or with `split` the sum of several."""

import math
from array import array
from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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
        self._spans = array("d")  # the start and the end of each step

    def append(self, entry: Entry) -> None:
        if not self.terms or entry.step.term != self.terms[-1]:
            self.terms.append(entry.step.term)
            self._first_entries.append(len(self.entries))
        if entry.flows:
            self.flows.append(entry.step, entry.flows)
        self._spans.extend((entry.step.start, entry.step.end))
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
        (index,), (theta,) = self.locate_all(np.array([t], dtype=float), np.array([offset], dtype=float))
        return None if index < 0 else (self.entries[index], float(theta))

    def locate_all(self, times: Array, offsets: Array) -> tuple[NDArray[np.intp], Array]:
        """As `locate` for each instant, with the entry's index, or -1 before the start."""
        pieces = np.array(
            [self._piece(*instant) for instant in zip(times.tolist(), offsets.tolist(), strict=True)]
        )
        indices, theta = (
            np.full(len(times), (self.start == 0 and len(self.entries) > 0) - 1),
            np.zeros(len(times)),
        )
        starts, ends = np.frombuffer(self._spans).reshape(-1, 2).T
        bounds = [*self._first_entries, len(self.entries)]
        for piece in set(pieces[pieces >= 0].tolist()):
            first, last, here = bounds[piece], bounds[piece + 1], pieces == piece
            local = (times[here] - self.terms[piece].time) + offsets[here]
            found = indices[here] = first + ends[first : last - 1].searchsorted(local)
            theta[here] = np.minimum((local - starts[found]) / (ends[found] - starts[found]), 1.0)
        return indices, theta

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
