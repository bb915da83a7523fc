"""Integrates the steps' flows in time, for the amount that has left through each boundary and its rate."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from app.problem.derivative import Derivative
from app.problem.times import Array
from app.results.sub_problems import SubProblem
from app.stepping.piecewise import FractionalIntegral


class SubProblemOutflows:
    """The outflows of one sub-problem at any time, from its flows. With the Riemann-Liouville integral J,

    outflow = J^alpha flow + J^1 supplied - held - sum_i weight_i J^(alpha - alpha_i) held.
    """

    def __init__(self, sub_problem: SubProblem, derivatives: Sequence[Derivative]) -> None:
        """`derivatives` has, for each outflow, the time derivative of its species."""
        self._sub_problem, self._count = sub_problem, len(derivatives)
        self._terms: list[tuple[slice, float, list[FractionalIntegral]]] = []
        held, flow, supplied = sub_problem.flows.functions()
        for derivative, group in groupby(range(self._count), derivatives.__getitem__):
            alpha, numbers = derivative.alpha, list(group)
            lower = tuple((1 - (alpha - order), weight) for order, weight in derivative.lower)
            kinds = Derivative(1.0, lower), Derivative(1 - alpha), Derivative(0.0)
            columns = slice(numbers[0], numbers[-1] + 1)
            for sign, function, kind in zip((-1, 1, 1), (held, flow, supplied), kinds, strict=True):
                if function and (values := function.coefficients[..., columns]).any():
                    own = function._replace(coefficients=values)
                    integrals = [FractionalIntegral(own, kind, as_rate) for as_rate in (False, True)]
                    self._terms.append((columns, sign, integrals))

    def __call__(self, origin: float, offsets: Array) -> Array:
        """A row per instant origin + offset: each outflow, then each rate. All are 0 until the start."""
        values = np.zeros((len(offsets), 2, self._count))
        has_begun = (origin - self._sub_problem.start) + offsets > 0
        for columns, sign, integrals in self._terms:
            for index, integral in enumerate(integrals):
                values[has_begun, index, columns] += sign * integral(origin, offsets[has_begun])
        return values.reshape(len(offsets), -1)
