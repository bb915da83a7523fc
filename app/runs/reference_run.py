"""Estimates a run's time error by a tighter run that goes beside it, step by step."""

import time
from dataclasses import replace

import numpy as np

from app.problem.times import Array
from app.runs.progress import Integration
from app.stepping import failures
from app.stepping.collocation import value_weights
from app.stepping.engine import Engine
from app.stepping.protocols import System
from app.stepping.settings import IntegrationSettings
from app.stepping.steps import Accepted, Step

_TIGHTER = 30.0
REASON = "Each step is repeated more accurately, and the difference estimates the error."
# For the reference run's own error, and for peaks between the instants compared.
_MARGIN = 1.3
# A reference that is this much larger than the run has blown up first, and following it would take long.
_RUNAWAY = 1e4
# The very end may be a breakpoint, where either side could be meant.
_FRACTIONS = np.array([0.02, 0.1, 0.25, 0.45, 0.65, 0.85, 0.999])
# A first step errs most far to the left, at these fractions to the power 1 / alpha.
_FIRST_FRACTIONS = np.array([0.005, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7])


class ReferenceRun:
    """Repeats a run's steps two orders higher and under a lower barrier, and splits those that fail it."""

    def __init__(self, system: System, settings: IntegrationSettings, entry: Integration) -> None:
        self._space, self._method, self._entry = system.space, settings.method, entry
        self._order = settings.method.order + 2
        tighter = replace(
            settings.assuming(tightening=settings.parameters.tightening / _TIGHTER),
            method=settings.method.with_order(self._order),
            options=settings.options.model_copy(update={"controller": "predictive"}),
            is_reference=True,
        )
        self._engine = Engine(system, tighter)
        self._steps = enumerate(self._engine.run(), 1)
        self._current: Accepted | None = None
        self.estimate, self._most_size = 0.0, _RUNAWAY * settings.parameters.tolerance

    def compare(self, step: Step, vectors: Array) -> None:
        """Raises `estimate` to the difference on the run's next step, which has those vectors."""
        theta, started = _FRACTIONS, time.perf_counter()
        self._engine.repeat(step, vectors)
        self._most_size = max(self._most_size, _RUNAWAY * step.size)
        if step.start == 0:
            theta = np.union1d(theta, self._method.first_step_fractions(_FIRST_FRACTIONS))
        differences = value_weights(theta, self._method.order) @ vectors[:-1]
        for row, offset in zip(differences, step.start + step.width * theta, strict=True):
            row -= self._at(step.breakpoint, max(offset, 1e-305))
        largest = float(self._space.norms(differences, np.ones(len(theta))).max())
        self.estimate = max(self.estimate, _MARGIN * largest)
        self._entry.seconds += time.perf_counter() - started

    def _at(self, origin: float, offset: float) -> Array:
        """The reference solution at origin + offset, to which it is stepped if need be."""
        while not self._current or (origin - self._current.step.breakpoint) + offset > self._current.step.end:
            if (later := next(self._steps, None)) is None:
                break
            self._entry.steps, self._current = later
            if (own := self._current.step).size > self._most_size:
                raise failures.blow_up(own.breakpoint + own.end, own.size, True)
        assert self._current
        step, vectors, _ = self._current
        self._entry.reached_time = step.breakpoint + step.end
        theta = np.clip(((origin - step.breakpoint) + offset - step.start) / step.width, 0, 1)
        return value_weights(np.array([theta]), self._order)[0] @ vectors[:-1]
