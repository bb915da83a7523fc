"""What the outflows need of the steps."""

from array import array
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from app.problem.times import Array
from app.stepping.piecewise import COEFFICIENTS, Piecewise
from app.stepping.steps import Step


class Flows(NamedTuple):
    """Polynomials on the parts of one step, which start at those fractions of it.

    The axes are (part, Legendre degree, column). The columns are what each boundary's test function holds
    beyond its initial amount, then the flows, then the supplies.
    """

    fractions: tuple[float, ...]
    coefficients: Array


class FlowHistory:
    """Those of consecutive steps, packed: a long run keeps little else. Zeros at the end take no room."""

    def __init__(self) -> None:
        self._intervals, self._kinds = array("d"), [array("d") for _ in range(3)]
        self._length = 0  # of each kind, with its zeros

    def append(self, step: Step, flows: Flows) -> None:
        starts = [step.start + step.width * fraction for fraction in flows.fractions]
        for start, end in pairwise([*starts, step.end]):
            self._intervals.extend((step.breakpoint, start, end))
        for packed, own in zip(self._kinds, np.split(flows.coefficients, 3, axis=2), strict=True):
            if own.any():
                self._pad(packed)
                packed.frombytes(own.tobytes())
        self._length += flows.coefficients.size // 3

    def functions(self) -> list[Piecewise | None]:
        """What is held, what flows and what is supplied; None for 0. No step can be added while they last."""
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
