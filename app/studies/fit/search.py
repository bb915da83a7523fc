"""Minimises the misfit: trust-region descents from one or more starts, then tighter Gauss-Newton steps."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from app.errors import InputError, ToleranceError
from app.problem.times import Array
from app.studies.fit.misfit import Differences, Evaluation, Misfit
from app.studies.fit.noise import Noise
from app.studies.fit.uncertainty import serial_correlation
from app.studies.fit.unknowns import VAST

# In standard errors: a step that ends the descent; the most that may be left at the end; and the same for a
# model so small that more digits are free.
_NEARLY_THERE, _CONVERGED, _POLISHED = 1.5, 0.1, 1e-5
_FEW_UNKNOWNS = 10
# The confirming solves are this much tighter than the descent's, and more so for such a small model.
_TIGHTER, _TIGHTER_IF_SMALL = 10.0, 1e4
# An increment moves the weighted residuals by this much, within these limits on the unknown's scale.
# The upper one is a share of the standard error, if that is above 1.
_MOVE, _LEAST_INCREMENT, _FIRST_INCREMENT, _MOST_INCREMENT = 2.0, 1e-7, 1e-3, 5e-3
# One-sided differences are good enough for standard errors up to this condition number.
_WELL_CONDITIONED = 30.0
_TRIALS_PER_UNKNOWN, _MOST_ROUNDS, _MOST_CONFIRMATIONS = 40, 4, 25
# The shares of a Gauss-Newton step that are tried, and a step across which the model is all but linear.
_BACKTRACKING, _SHORT = (1.0, 0.3, 0.1, 0.03), 0.01
# Other starts: so many are looked at for each unknown, and the best few are followed.
_SCANNED_PER_UNKNOWN, _RESTARTS = 8, 3
# A minimum may be a false one if residuals that are no noise have this share of the data's variation.
_POOR = 0.15


class Outcome(NamedTuple):
    """The best evaluation with its Jacobian, and the length of its Gauss-Newton step in standard errors."""

    best: Evaluation
    left: float

    @property
    def has_converged(self) -> bool:
        return self.left <= _CONVERGED


class _StopDescent(Exception):
    """Raised to end SciPy's least_squares, whose own tests cannot tell the solver's error from progress."""


class Search:
    """The least-squares minimiser. It calls `announce` with each new best point. Methods are collective."""

    def __init__(self, misfit: Misfit, noise: Noise, announce: Callable[[Evaluation], None]) -> None:
        self._misfit, self._noise, self._announce = misfit, noise, announce
        self._unknowns, self._tables = misfit.inverse.unknowns, misfit.inverse.tables
        self._increments = np.full(len(self._unknowns), _FIRST_INCREMENT)
        self._best: Evaluation | None = None

    def run(self, start: Array | Evaluation) -> Outcome:
        """Finds and confirms the minimum from `start`, with more starts if the first result is doubtful."""
        best, first = None, start if isinstance(start, Evaluation) else None
        self._best = None
        try:
            best = self._descended(
                start if isinstance(start, Evaluation) else self._misfit.evaluate(start, None, None)
            )
        except ToleranceError as refusal:
            if not (best := self._multistart(None, first)):
                raise ToleranceError(f"the solver refuses the start and other points: {refusal}") from None
        else:
            best = self._multistart(best, best) if self._is_doubtful(best) else best
        assert best
        for _ in range(_MOST_ROUNDS):
            if (outcome := self._confirmed(best)).has_converged:
                break
            best = self._descended(outcome.best)
        return outcome

    def step(self, evaluation: Evaluation, residuals: Array | None = None) -> tuple[Array, float]:
        """The Gauss-Newton step from an evaluation, and its length in standard errors.

        `residuals` replace the evaluation's own, if given.
        """
        residuals = evaluation.residuals if residuals is None else residuals
        linear, room = self._noise.linearisation(evaluation), self._unknowns.room(evaluation.point)
        return linear.newton_step(residuals / self._noise.deviations(evaluation), *room)

    def _cost(self, evaluation: Evaluation) -> float:
        return float(np.sum((evaluation.residuals / self._noise.levels) ** 2))

    def _differentiated(self, evaluation: Evaluation, is_central: bool = False) -> Evaluation:
        if evaluation.jacobian is None:
            evaluation = self._misfit.differentiated(evaluation, Differences(self._increments, is_central))
        linear = self._noise.linearisation(evaluation)
        errors = 1 / np.maximum(np.linalg.norm(linear.jacobian, axis=0), 1 / linear.vast)
        self._increments = np.clip(_MOVE * errors, _LEAST_INCREMENT, _MOST_INCREMENT * np.maximum(errors, 1))
        return evaluation

    def _descended(self, first: Evaluation) -> Evaluation:
        """Runs SciPy's least_squares to within a few standard errors of a minimum, if the trials last."""
        unknowns, noise, current, latest = self._unknowns, self._noise, first, first
        # SciPy's first trust region is as large as its start.
        origin, started = first.point - 1, False

        def residuals(y: Array) -> Array:
            nonlocal latest, started
            if started:
                try:
                    ahead = Differences(self._increments, False)
                    point = np.clip(origin + y, unknowns.low, unknowns.high)
                    latest = self._misfit.evaluate(point, noise.tolerances(current), current, ahead)
                except (InputError, ToleranceError):
                    return np.full(len(noise.levels), np.inf)  # SciPy then tries a shorter step
            started = True
            return latest.residuals / noise.levels

        def jacobian(y: Array) -> Array:
            nonlocal current
            current = self._differentiated(latest)
            if self._best is None or self._cost(current) < self._cost(self._best):
                self._best = current
                self._announce(current)
            if self.step(current)[1] < _NEARLY_THERE and self._is_nearly_linear(current):
                raise _StopDescent
            assert current.jacobian is not None
            return current.jacobian / noise.levels[:, None]

        with suppress(_StopDescent):
            bounds = unknowns.low - origin, unknowns.high - origin
            start, most = np.clip(1.0, *bounds), _TRIALS_PER_UNKNOWN * len(unknowns)
            least_squares(residuals, start, jacobian, bounds, ftol=1e-6, xtol=1e-7, gtol=None, max_nfev=most)
        return current

    def _is_nearly_linear(self, evaluation: Evaluation) -> bool:
        """Whether the next Gauss-Newton step is short enough for the linearised model to be trusted."""
        step, length = self.step(evaluation)
        is_short = np.abs(step).max() < 0.1 and length**2 < 0.1 * len(evaluation.residuals)
        return length < _CONVERGED or is_short

    def _is_doubtful(self, found: Evaluation) -> bool:
        # Where the search's own scale is flat, a descent may have stopped for that reason.
        if (self._noise.linearisation(found).uncertainty().errors > VAST).any():
            return True
        for index, table in enumerate(self._tables):
            own = found.residuals[self._noise.table_of == index]
            is_noise = len(own) > 20 and not serial_correlation(table.times, own)
            if np.sqrt(np.mean(own**2)) > _POOR * table.variation and not is_noise:
                return True
        return False

    def _multistart(self, best: Evaluation | None, base: Evaluation | None) -> Evaluation | None:
        """Descends from the best Halton points in the ranges. Returns the best result, `best` included."""
        from scipy.stats import qmc  # which takes most of a second

        low, high = self._unknowns.low, self._unknowns.high
        points = low + (high - low) * qmc.Halton(len(low), seed=0).random(_SCANNED_PER_UNKNOWN * len(low))
        for start in sorted(self._misfit.scan(points, base), key=self._cost)[:_RESTARTS]:
            with suppress(ToleranceError):
                found = self._descended(start)
                best = min(best or found, found, key=self._cost)
                if best is found and not self._is_doubtful(found):
                    break
        return best

    def _stepped(
        self, current: Evaluation, step: Array, tolerances: list[float], ahead: Differences | None
    ) -> Evaluation:
        """The evaluation after the step, or after a part of it if the whole leaves a curved valley."""
        clearly_worse = self._cost(current) + self._noise.unit(current.residuals) ** 2
        for share in _BACKTRACKING:
            point = self._unknowns.moved(current.point, share * step)
            found = self._misfit.evaluate(point, tolerances, current, ahead)
            if self._cost(found) < clearly_worse or np.abs(share * step).max() < _SHORT:
                break
        return found

    def _confirmed(self, current: Evaluation) -> Outcome:
        """Takes Gauss-Newton steps with tighter solves, for as long as they shrink and are not negligible."""
        is_small = max(solved.unknowns for solved in current.solved) <= _FEW_UNKNOWNS
        is_central = (
            is_small or self._noise.linearisation(current).uncertainty().condition > _WELL_CONDITIONED
        )
        outcome = None
        for _ in range(_MOST_CONFIRMATIONS):
            self._noise.update(current.residuals)
            step, length = self.step(current)
            tolerances = self._noise.tolerances(current, _TIGHTER_IF_SMALL if is_small else _TIGHTER)
            self._increments = np.minimum(self._increments, _FIRST_INCREMENT if is_small else np.inf)
            # So short a step hardly changes the derivatives.
            keeps_jacobian = not is_central and np.abs(step).max() < _SHORT
            try:
                ahead = None if keeps_jacobian else Differences(self._increments, is_central)
                tight = self._stepped(current, step, tolerances, ahead)
            except (InputError, ToleranceError):
                if outcome:
                    break
                tight = self._misfit.evaluate(current.point, tolerances, current)
            if keeps_jacobian:
                tight = replace(tight, jacobian=current.jacobian)
            current = self._differentiated(tight, is_central)
            self._noise.update(current.residuals)
            left = self.step(current)[1]
            if outcome and left >= outcome.left:
                break
            outcome = Outcome(current, left)
            if left <= (_POLISHED if is_small else _CONVERGED) or left > 2 * max(length, _NEARLY_THERE):
                break
        assert outcome
        self._noise.update(outcome.best.residuals)
        self._announce(outcome.best)
        return outcome
