"""Integrates the steps' flows in time, for the amount that has left through each boundary and its rate."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from app.problem.derivative import Derivative
from app.problem.memory import Memory
from app.problem.times import Array
from app.results.sub_problems import SubProblem
from app.stepping.piecewise import FractionalIntegral


class SubProblemOutflows:
    """The outflows of one sub-problem at any time, from its flows. With the Riemann-Liouville integral J,

    outflow = J^alpha flow + J^1 supplied - held - sum_i weight_i J^(alpha - alpha_i) held,

    plus the convolution of each further kind with its memory.
    """

    def __init__(
        self, sub_problem: SubProblem, derivatives: Sequence[Derivative], memories: Sequence[Memory]
    ) -> None:
        """`derivatives` has, for each column, the time derivative of its species."""
        self._sub_problem, self._count = sub_problem, len(derivatives)
        self._terms: list[tuple[slice, float, list[FractionalIntegral]]] = []
        functions = sub_problem.flows.functions()
        for derivative, group in groupby(range(self._count), derivatives.__getitem__):
            alpha, numbers = derivative.alpha, list(group)
            lower = tuple((1 - (alpha - order), weight) for order, weight in derivative.lower)
            kinds: list[Derivative | Memory] = [
                Derivative(1.0, lower),
                Derivative(1 - alpha),
                Derivative(0.0),
                *memories,
            ]
            columns = slice(numbers[0], numbers[-1] + 1)
            for number, (function, kind) in enumerate(zip(functions, kinds, strict=True)):
                if function and (values := function.coefficients[..., columns]).any():
                    own = function._replace(coefficients=values)
                    integrals = [FractionalIntegral(own, kind, as_rate) for as_rate in (False, True)]
                    self._terms.append((columns, 1 if number else -1, integrals))

    def __call__(self, origin: float, offsets: Array) -> Array:
        """The amounts and their rates at origin + offsets, as (instant, 2, column); 0 until the start."""
        values = np.zeros((len(offsets), 2, self._count))
        has_begun = (origin - self._sub_problem.start) + offsets > 0
        for columns, sign, integrals in self._terms:
            for index, integral in enumerate(integrals):
                values[has_begun, index, columns] += sign * integral(origin, offsets[has_begun])
        return values
