"""The memory of a term of the equation: recent steps exactly, older ones merged into panels.

A panel replaces U' on an interval by point masses at Chebyshev nodes, which is interpolation of the kernel.
Merging keeps the moments exactly, so errors do not pile up. The kernel is a Stieltjes function, so at a
distance d from a panel of width w its relative interpolation error is at most 1 / T_n(1 + 2 d / w).
A tempered kernel errs less than its power law does: the error is a mean of the n-th derivative, which
tempering only makes smaller.
Positions are ages, counted back from the present: sums of step lengths, in which nothing cancels.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from app.linear_algebra import accumulate
from app.problem.times import Array
from app.stepping.kernel import GAUSS_NODES, PANEL_NODES, Kernel, panel_shares
from app.stepping.step_equations import Columns

_NODES = len(PANEL_NODES)


class _Blocks:
    """Equal blocks of coefficient vectors, kept contiguous so that one matrix product sums them."""

    def __init__(self, rows: int, size: int) -> None:
        self.count = 0
        self.vectors = np.empty((6, rows, size))
        self._spans = np.empty((3, 6))

    @property
    def spans(self) -> Array:
        """Three rows: the age of each block's recent end, its width, and a bound on U's variation in it."""
        return self._spans[:, : self.count]

    @property
    def rows(self) -> Array:
        _, rows, size = self.vectors.shape
        return self.vectors[: self.count].reshape(self.count * rows, size)

    def append(self, vectors: Array, age: float, width: float, variation: float) -> None:
        if self.count == len(self.vectors):
            larger = np.empty((2 * self.count, *self.vectors.shape[1:]))
            larger[: self.count] = self.vectors
            self.vectors, self._spans = larger, np.tile(self._spans, 2)
        self.vectors[self.count] = vectors
        self._spans[:, self.count] = age, width, variation
        self.count += 1

    def remove(self, indices: list[int]) -> None:
        for index in sorted(indices, reverse=True):
            self.count -= 1
            if index != self.count:
                self.vectors[index] = self.vectors[self.count]
                self._spans[:, index] = self._spans[:, self.count]


class _Member(NamedTuple):
    """A step or a panel, as a candidate for merging."""

    age: float
    width: float
    variation: float
    is_panel: bool
    slot: int


def _interpolation_error(age: float, width: float) -> float:
    return 2 * math.exp(-_NODES * math.acosh(1 + 2 * age / width))


class History:
    """What the past steps add to k * dU at any later time, for a kernel k. A jump is a step of width 0."""

    def __init__(self, kernel: Kernel, size: int, merge_every: int) -> None:
        self._kernel = kernel
        self._steps, self._panels = _Blocks(kernel.order, size), _Blocks(_NODES, size)
        self._merge_every = merge_every
        self._appended = 0
        self._panel_errors = np.empty(0)

    def subtract_from(self, load: Array, ahead: Array) -> Array | float:
        """Subtracts the past's share of D U, at times `ahead` of the present. Returns bounds on its error."""
        kernel = self._kernel
        if self._steps.count:
            ages, widths, _ = self._steps.spans
            weights = kernel.after(ahead[:, None] + ages, widths)
            accumulate(load, weights.reshape(len(ahead), -1), self._steps.rows, -1.0)
        if not self._panels.count:
            return 0.0
        ages, widths, _ = self._panels.spans
        nodes = (ages[:, None] + widths[:, None] * PANEL_NODES).ravel()
        accumulate(load, kernel.values(ahead[:, None] + nodes), self._panels.rows, -1.0)
        return kernel.derivative.kernel(ahead[:, None] + ages) @ self._panel_errors

    def append(
        self, increments: Array, width: float, variation: float, allowed: Callable[[float], float]
    ) -> None:
        """Adds a step, and merges old ones. `allowed(age)` limits a panel's variation times kernel error."""
        if not self._kernel.derivative.memory:
            return
        self._steps.spans[0] += width
        self._panels.spans[0] += width
        self._steps.append(increments, 0.0, width, variation)
        self._appended += 1
        if self._appended % self._merge_every == 0:
            self._merge([group for group in self._groups(allowed) if len(group) > 1])

    def _groups(self, allowed: Callable[[float], float]) -> list[list[_Member]]:
        members = [
            _Member(age, width, variation, blocks is self._panels, slot)
            for blocks in (self._steps, self._panels)
            for slot, (age, width, variation) in enumerate(blocks.spans.T.tolist())
        ]
        groups: list[list[_Member]] = []
        for member in sorted(members):
            if groups:
                age, width, variation = _hull([*groups[-1], member])
                if width <= 3 * age and variation * _interpolation_error(age, width) <= allowed(age):
                    groups[-1].append(member)
                    continue
            groups.append([member])
        return groups

    def _merge(self, groups: list[list[_Member]]) -> None:
        merged = [(self._masses(group), *_hull(group)) for group in groups]
        members = [member for group in groups for member in group]
        self._steps.remove([member.slot for member in members if not member.is_panel])
        self._panels.remove([member.slot for member in members if member.is_panel])
        for panel in merged:
            self._panels.append(*panel)
        errors = [
            total * _interpolation_error(age, width) for age, width, total in self._panels.spans.T.tolist()
        ]
        self._panel_errors = np.array(errors)

    def _masses(self, group: list[_Member]) -> Array:
        age, width, _ = _hull(group)
        masses = np.zeros(self._panels.vectors.shape[1:])
        for member in group:
            nodes = PANEL_NODES if member.is_panel else 1 - GAUSS_NODES
            shares = panel_shares(((member.age - age) + member.width * nodes) / width)
            if member.is_panel:
                accumulate(masses, shares, self._panels.vectors[member.slot])
            else:
                accumulate(masses, shares @ self._kernel.masses, self._steps.vectors[member.slot])
        return masses


def _hull(group: list[_Member]) -> tuple[float, float, float]:
    age = group[0].age
    width = max((member.age - age) + member.width for member in group)
    # A panel far narrower than its age would have its nodes blurred by rounding.
    return age, max(width, 1e-3 * age), sum(member.variation for member in group)


class RememberedTerm(NamedTuple):
    """A term of the equation that has a memory: its kernel, and the part of the unknowns that it acts on."""

    kernel: Kernel
    rows: slice  # Y, or its image under one operator
    columns: Columns
    derivative: int  # whose barrier the error of its history counts against


class Histories:
    """A `History` for each term that has a memory."""

    def __init__(
        self, terms: Sequence[RememberedTerm], row: Array, derivatives: int, merge_every: int
    ) -> None:
        self._each = [(term, History(term.kernel, len(row[term.columns]), merge_every)) for term in terms]
        self._derivatives = derivatives

    def subtract_from(self, load: Array, ahead: Array) -> list[Array | float]:
        """Subtracts the past's share of all terms from the load. Returns error bounds, by derivative."""
        errors: list[Array | float] = [0.0] * self._derivatives
        for term, history in self._each:
            own = np.ascontiguousarray(load[:, term.columns])
            errors[term.derivative] += history.subtract_from(own, ahead)
            if own.shape != load.shape:
                load[:, term.columns] = own
        return errors

    def append(
        self,
        unknowns: Array,
        width: float,
        ceilings: Callable[[Array], Array],
        allowed: Callable[[RememberedTerm, float], float],
    ) -> None:
        """Adds a step. `ceilings` bounds the norms of rows, and `allowed(term, age)` the error of a panel."""
        for term, history in self._each:
            rows = unknowns[term.rows]
            own, variation = np.ascontiguousarray(rows[:, term.columns]), float(ceilings(rows).sum())
            history.append(own, width, variation, partial(allowed, term))
