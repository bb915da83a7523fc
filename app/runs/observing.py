"""Takes from each accepted step what the probes, the totals and the outflows need."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from app.problem.times import Array, Times
from app.results.tracks import Flows, Vectors
from app.space.discretisation import Discretisation
from app.stepping.collocation import value_weights
from app.stepping.course import Course
from app.stepping.piecewise import FIT, FIT_NODES, tail
from app.stepping.splitting import Share
from app.stepping.steps import Step

# Of the data's peak times the final time: the amount by which a polynomial may miss the data.
_ACCURACY = 1e-8
_MOST_HALVINGS = 8

type Part = tuple[float, float]  # of a step, as fractions


@lru_cache(maxsize=256)
def _weights(part: Part, order: int) -> Array:
    return value_weights(part[0] + (part[1] - part[0]) * FIT_NODES, order)


def _times(step: Step, theta: Array) -> Times:
    end = step.breakpoint + step.end
    return Times(step.breakpoint, step.start + step.width * theta, end + 2 * math.ulp(end))


class Observer:
    """For the steps of one pass over the time, in one basis or none. All methods are collective."""

    def __init__(self, discretisation: Discretisation, course: Course) -> None:
        self._discretisation, self._course = discretisation, course
        self._width = discretisation.probe_count + len(discretisation.total_names)
        self._outflows = discretisation.outflows
        self._of_basis: Array | None = None
        self._peak = 0.0

    def __call__(
        self, track: int, step: Step, vectors: Vectors, is_wanted: bool
    ) -> tuple[Array | None, Flows | None]:
        """The probes and totals as polynomials on the step, if they are wanted, and its flows."""
        if not (is_wanted or self._outflows):
            return None, None
        linear = self._linear(vectors)
        flows = self._flows(track, step, vectors, linear)
        if not is_wanted:
            return None, flows
        observed, method = linear[:, : self._width].copy(), self._course.method
        prescribed = self._own(self._discretisation.prescribed, track, _times(step, method.inner_nodes))
        if prescribed is not None:
            observed += method.interpolation @ prescribed
        return observed, flows

    def _linear(self, vectors: Vectors) -> Array:
        observe = self._discretisation.observe
        if vectors.basis is None:
            return observe(vectors.rows[:-1])
        known = [] if self._of_basis is None else [self._of_basis]
        if len(added := vectors.basis[sum(map(len, known)) :]):
            self._of_basis = np.concatenate([*known, observe(added)])
        if self._of_basis is None:  # a solution that is 0 has no basis
            return observe(vectors.whole()[:-1])
        return vectors.rows[:-1] @ self._of_basis[: vectors.rows.shape[1]]

    def _own(self, data: Callable[[Times], Array | None], track: int, times: Times) -> Array | None:
        """The track's share of the data."""
        is_split = self._course.options.strategy == "split"
        return Share(self._course, track)(data, times) if is_split else data(times)

    def _flows(self, track: int, step: Step, vectors: Vectors, linear: Array) -> Flows | None:
        if not (outflows := self._outflows):
            return None
        count, parts = len(outflows.names), self._data_by_part(track, step)
        coefficients = np.zeros((len(parts), len(FIT), 3 * count))
        for fitted, (part, data) in zip(coefficients, parts.items(), strict=True):
            weights = _weights(part, self._course.method.order)
            fitted[:, : 2 * count] = FIT @ weights @ linear[:, -2 * count :]
            fitted[0, :count] -= outflows.held_at_first * (track == 0)
            fitted[:, count:] += data
            if outflows.is_nonlinear:
                taken = outflows.of_nonlinear_term(_times(step, weights[:, 1]), vectors.combined(weights))
                fitted[:, count : 2 * count] += FIT @ taken
        return Flows(tuple(start for start, _ in parts), coefficients)

    def _data_by_part(self, track: int, step: Step) -> dict[Part, Array]:
        """The data as polynomials. They need not be as smooth on a step as the solution is."""

        def fitted(part: Part) -> Array:
            assert self._outflows
            times = _times(step, _weights(part, self._course.method.order)[:, 1])
            values = self._own(self._outflows.of_data, track, times)
            assert values is not None
            self._peak = max(self._peak, float(np.abs(values).max()))
            return FIT @ values

        def doubt(part: Part) -> float:
            return tail(parts[part]) * (part[1] - part[0]) * step.width

        parts = {(0.0, 1.0): fitted((0.0, 1.0))}
        for _ in range(_MOST_HALVINGS):
            start, end = worst = max(parts, key=doubt)
            if (
                doubt(worst) <= _ACCURACY * self._peak * self._course.final_time
                or step.width < 1e-9 * step.end
            ):
                break
            del parts[worst]
            parts |= {half: fitted(half) for half in ((start, (start + end) / 2), ((start + end) / 2, end))}
        return dict(sorted(parts.items()))
