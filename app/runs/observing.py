"""Takes from each accepted step what the probes, the totals and the outflows need."""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from app.problem.times import Array, Times
from app.results.flows import Flows
from app.results.sub_problems import Vectors
from app.space.discretisation import Discretisation
from app.stepping.collocation import value_weights
from app.stepping.convolutions import ConvolvedSteps
from app.stepping.piecewise import AT_ENDS, FIT, FIT_NODES, tail
from app.stepping.settings import IntegrationSettings
from app.stepping.splitting import Share
from app.stepping.steps import Step

# Of the data's peak times the final time: the amount by which a polynomial may miss the data.
_ACCURACY = 1e-8
_MOST_HALVINGS = 8
# J^alpha hardly averages for a small alpha. So halving goes on, as towards the start of a power of t, while
# the error of an outflow exceeds both these shares: of the tolerance's amount, and of the flows.
_OF_THE_TOLERANCE, _OF_THE_FLOWS, _MOST_FURTHER_HALVINGS = 0.03, 1e-10, 200
# Right at the start of a low power of t, a polynomial is off by this many times its last coefficients.
_AT_AN_ONSET = 50.0
# So many doubles inside a step, a callable has not yet made the jump that ends it.
_ULPS = 4

type Part = tuple[float, float]  # of a step, as fractions


@lru_cache(maxsize=256)
def _weights(part: Part, order: int) -> Array:
    return value_weights(part[0] + (part[1] - part[0]) * FIT_NODES, order)


def _times(step: Step, theta: Array) -> Times:
    end = step.breakpoint + step.end
    return Times(step.breakpoint, step.start + step.width * theta, end + 2 * math.ulp(end))


class Observer:
    """Evaluates the probes, totals and flows on the steps of one attempt. All methods are collective."""

    def __init__(self, discretisation: Discretisation, settings: IntegrationSettings) -> None:
        self._discretisation, self._settings = discretisation, settings
        self._width = discretisation.probe_count + len(discretisation.total_names)
        self._measurements = discretisation.measurements
        self._of_basis: Array | None = None
        self._peak = 0.0
        system, kernels = discretisation.systems.full, settings.method.memory_kernels
        self._remembered = system.nonlinearity.remembered if system.nonlinearity else []
        self._convolved = ConvolvedSteps(
            {index: kernels[index] for index in self._remembered}, len(system.initial)
        )
        self._latest_end: Array = np.zeros(self._width)  # the probes and totals there
        self._of_samples: Array | float = 0.0  # what they have added to the held terms

    def __call__(
        self, sub_problem: int, step: Step, vectors: Vectors, is_wanted: bool
    ) -> tuple[Array | None, Flows | None]:
        """The step's probes and totals as coefficients (U(0), Y), if they are wanted, and its flows."""
        if not (is_wanted or self._discretisation.has_outflows):
            return None, None
        linear = self._linear(vectors)
        flows = self._flows(sub_problem, step, vectors, linear)
        if not is_wanted:
            return None, flows
        observed, method = linear[:, : self._width].copy(), self._settings.method
        if measurements := self._measurements:
            times = _times(step, method.inner_nodes)
            if (prescribed := self._own(measurements.prescribed, sub_problem, times)) is not None:
                observed += method.interpolation @ prescribed
            if measurements.has_changes:
                rows = vectors.combined(value_weights(method.inner_nodes, method.order))
                observed += method.interpolation @ measurements.of_changes(times, rows)
        return observed, flows

    def _linear(self, vectors: Vectors) -> Array:
        observe = self._discretisation.observe
        if vectors.basis is None:
            return observe(vectors.rows[:-1])
        known = [] if self._of_basis is None else [self._of_basis]
        if len(added := vectors.basis[sum(map(len, known)) :]):
            self._of_basis = np.concatenate([*known, observe(added)])
        assert self._of_basis is not None
        return vectors.rows[:-1] @ self._of_basis[: vectors.rows.shape[1]]

    @property
    def _amount_of_tolerance(self) -> float:
        """The amount in the body of a uniform u whose norm is the tolerance."""
        is_l2, each = self._settings.options.norm == "l2", self._discretisation.operators
        return self._settings.parameters.time_tolerance * min(
            one.volume / (one.l2_norm_of_one if is_l2 else 1) for one in each
        )

    def _own(self, data: Callable[[Times], Array | None], sub_problem: int, times: Times) -> Array | None:
        """The sub-problem's part of the data at those times; all of them without `split`."""
        is_split = self._settings.options.strategy == "split"
        return Share(self._settings, sub_problem)(data, times) if is_split else data(times)

    def _flows(self, sub_problem: int, step: Step, vectors: Vectors, linear: Array) -> Flows | None:
        if not ((measurements := self._measurements) and measurements.has_outflows):
            return None
        (kinds, count), order = measurements.flow_shape, self._settings.method.order
        for times, column, held in measurements.samples if step.start == 0 else ():
            self._of_samples += held * self._latest_end[column] * (step.breakpoint in times)
        self._latest_end = linear[:2].sum(axis=0)
        if self._remembered:
            self._convolved.take(step, vectors.whole()[:-1])
        parts = self._data_by_part(sub_problem, step, vectors)
        coefficients = np.array(list(parts.values()))
        for fitted, part in zip(coefficients, parts, strict=True):
            weights = _weights(part, order)
            fitted += FIT @ weights @ linear[:, self._width :]
            fitted[0, :count] += self._of_samples - measurements.held_at_first * (sub_problem == 0)
            if self._settings.is_nonlinear:
                instants, rows = _times(step, weights[:, 1]), vectors.combined(weights)
                taken = measurements.flows_of_g(instants, rows)
                if measurements.has_changes and not self._remembered:
                    taken += measurements.flows_of_changes(instants, rows, {})
                fitted[:, count : 2 * count] += FIT @ taken
        return Flows(tuple(start for start, _ in parts), coefficients, kinds)

    def _data_by_part(self, sub_problem: int, step: Step, vectors: Vectors) -> dict[Part, Array]:
        """The flows that need not be as smooth as u is, as polynomials on parts of the step.

        They are those of the data, and of changing coefficients that act through a memory.
        """
        measurements = self._measurements
        assert measurements
        flow = slice(measurements.flow_shape[1], 2 * measurements.flow_shape[1])

        def data(theta: Array) -> Array:
            values = self._own(measurements.flows_of_data, sub_problem, times := _times(step, theta))
            assert values is not None
            if self._remembered:
                rows = vectors.combined(value_weights(theta, self._settings.method.order))
                values[:, flow] += measurements.flows_of_changes(times, rows, self._convolved.at(theta))
            return values

        def fitted(part: Part) -> Array:
            values = data(_weights(part, self._settings.method.order)[:, 1])
            self._peak = max(self._peak, float(np.abs(values).max()))
            return FIT @ values

        @cache
        def misfit(part: Part) -> float:
            """The error of the sources' polynomial. A jump may hide beyond its outer nodes."""
            found = tail(parts[part][:, flow])
            inset = _ULPS * math.ulp(step.breakpoint + step.end) / step.width
            if (self._settings.hides_jumps or self._settings.switches) and part[1] - part[0] > 100 * inset:
                gaps = AT_ENDS @ parts[part] - data(np.array([part[0] + inset, part[1] - inset]))
                found = max(found, float(np.abs(gaps[:, flow]).max()))
            return found * (_AT_AN_ONSET if part[0] == step.start == 0 else 1.0)

        def doubt_of_amount(part: Part) -> float:
            return tail(parts[part]) * (part[1] - part[0]) * step.width

        def integral(width: float) -> float:
            """About J^alpha of 1 over that time."""
            return max(float(width**derivative.alpha) for derivative in self._settings.method.derivatives)

        def doubt_of_flow(part: Part) -> float:
            return misfit(part) * integral((part[1] - part[0]) * step.width)

        def halve_while(doubt: Callable[[Part], float], allowed: Callable[[], float], most: int) -> None:
            for _ in range(most):
                start, end = worst = max(parts, key=doubt)
                width = (end - start) * step.width
                if doubt(worst) <= allowed() or width < max(2e-13 * (step.start + end * step.width), 1e-290):
                    break
                del parts[worst]
                parts.update(
                    {half: fitted(half) for half in ((start, (start + end) / 2), ((start + end) / 2, end))}
                )

        parts, settings = {(0.0, 1.0): fitted((0.0, 1.0))}, self._settings
        halve_while(doubt_of_amount, lambda: _ACCURACY * self._peak * settings.final_time, _MOST_HALVINGS)
        allowed = max(
            _OF_THE_TOLERANCE * self._amount_of_tolerance, _OF_THE_FLOWS * self._peak * integral(step.width)
        )
        halve_while(doubt_of_flow, lambda: allowed, _MOST_FURTHER_HALVINGS)
        return dict(sorted(parts.items()))
