"""Holds the piecewise polynomials in time (held, flow, supplied) from which outflows are integrated."""

from array import array
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from app.problem.times import Array
from app.stepping.piecewise import COEFFICIENTS, Piecewise
from app.stepping.steps import Step


class Flows(NamedTuple):
    """The terms of the outflows on one step, as polynomials on parts that start at `fractions` of the step.

    `coefficients` has the axes (part, Legendre degree, column). The columns are, for all boundaries in turn:
    what the test function holds beyond its initial amount, then the flow, then the supply. In the balance
    form the sinks follow the boundaries, and further `kinds` follow, one for each memory.
    """

    fractions: tuple[float, ...]
    coefficients: Array
    kinds: int = 3


class FlowHistory:
    """The `Flows` of consecutive steps, packed into flat buffers in which trailing zeros take no memory."""

    def __init__(self) -> None:
        self._intervals, self._kinds = array("d"), list["array[float]"]()
        self._length = 0  # of each kind, with its zeros

    def append(self, step: Step, flows: Flows) -> None:
        self._kinds = self._kinds or [array("d") for _ in range(flows.kinds)]
        starts = [step.start + step.width * fraction for fraction in flows.fractions]
        for start, end in pairwise([*starts, step.end]):
            self._intervals.extend((step.breakpoint, start, end))
        for packed, own in zip(self._kinds, np.split(flows.coefficients, flows.kinds, axis=2), strict=True):
            if own.any():
                self._pad(packed)
                packed.frombytes(own.tobytes())
        self._length += flows.coefficients.size // flows.kinds

    def functions(self) -> list[Piecewise | None]:
        """Each kind as a function of time; None for 0. `append` fails while these views live."""
        origins, starts, ends = np.frombuffer(self._intervals).reshape(-1, 3).T
        for packed in filter(None, self._kinds):
            self._pad(packed)
        shape = len(origins), COEFFICIENTS, -1
        return [
            Piecewise(origins, starts, ends, np.frombuffer(packed).reshape(shape)) if packed else None
            for packed in self._kinds
        ]

    def _pad(self, packed: "array[float]") -> None:
        if missing := self._length - len(packed):
            packed.frombytes(bytes(missing * packed.itemsize))
