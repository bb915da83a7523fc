"""Ends a hopeless integration early and with its cause: rounding errors, a blow-up, or steps that crawl."""

import math

import numpy as np

from app.errors import ToleranceError
from app.problem.times import Times
from app.stepping import failures
from app.stepping.protocols import ROUNDING
from app.stepping.state import IntegratorState
from app.stepping.trial import Trial

# Of the bound: what is left for rounding errors that are predicted, and for those that are measured.
_ROUNDING_SHARE, _GATHERED_SHARE = 0.05, 0.5
# Of the solution's size: the rounding errors that any mesh may gather.
_USUALLY_GATHERED = 1e-11
# Of the residual, relative to L u. Steps crawl once that is as large as the barrier.
_NOISE = 2e-15
# So many steps, for less than this factor in the time since the breakpoint, are a crawl.
_STEEPNESS_WINDOW, _CRAWLING = 50, 10.0
# The rate of steps is measured over so many. It is extrapolated only once a run has proved to be a long one.
_STEP_RATE_WINDOW, _LONG_RUN = 400, 8000


class Watchdog:
    """Watches the integrator's state. Its checks raise a ToleranceError that names the remedy."""

    def __init__(self, state: IntegratorState) -> None:
        self._state, self._system, self._settings = state, state.system, state.settings
        self._may_estimate = state.settings.is_nonlinear and not state.settings.parameters.is_estimate
        self._doublings: list[tuple[float, float]] = []  # each time and size at which the size had doubled
        self._undefined_trials = 0
        self._steepness_mark = (math.nan, 0.0)  # breakpoint and offset
        self._rate_mark = (0.0, 0.0, math.inf)  # breakpoint, offset, and steps per e-fold of the offset

    def note_trial(self, trial: Trial) -> None:
        self._undefined_trials += not math.isfinite(trial.ratio)

    def note_step(self) -> None:
        if not self._doublings or self._state.size > 2 * self._doublings[-1][1]:
            self._doublings.append((self._state.time, self._state.size))

    def require_steps_left(self) -> None:
        if self._state.steps >= self._settings.options.max_steps:
            raise self._too_many_steps()

    def check(self, piece: Times, accepted: Trial) -> None:
        """Raises if, after the step just accepted, the bound is void or the final time is out of reach."""
        if not self._settings.is_reference:  # whose own level is no promise
            self._check_predicted_rounding()
        self._check_gathered_rounding()
        if self._settings.is_nonlinear and self._state.steps % _STEEPNESS_WINDOW == 0:
            self._check_steepness(piece)
        if self._state.steps % _STEP_RATE_WINDOW == 0:
            self._check_step_rate(piece, float(accepted.residuals.barrier.min()))

    def cause_of_collapse(self, trial: Trial) -> ToleranceError:
        """The error that explains why even the shortest possible trial was rejected."""
        settings, time, gathered = self._settings, self._state.time, self._system.gathered_rounding
        if blow_up := self._blow_up():
            return blow_up
        if not math.isfinite(trial.ratio):
            return failures.not_finite(time)
        if settings.is_in_absolute_time and time > 0:
            return failures.precision_limit(time, settings.options.strategy)
        if trial.start == 0:
            needed = 2 * trial.ratio * settings.parameters.tolerance
            return failures.underflow(time, settings.method.alpha, min(needed, 1e200))
        has_tiny_cells = bool(gathered and gathered.may_swamp_solution)
        return failures.collapse(time, settings.is_nonlinear, self._may_estimate, has_tiny_cells)

    def _check_predicted_rounding(self) -> None:
        system, state = self._system, self._state
        rounding = ROUNDING + (system.rounding - ROUNDING) * self._share_so_far()
        if rounding * state.size <= _ROUNDING_SHARE * state.barrier.level:
            return
        allowed = _ROUNDING_SHARE * state.barrier.bound(state.offset)
        if rounding * state.size > allowed and system.sharp_rounding() * state.size > allowed:
            raise self._below_rounding()

    def _check_gathered_rounding(self) -> None:
        state, gathered, parameters = self._state, self._system.gathered_rounding, self._settings.parameters
        if gathered and gathered.ceiling * state.size > _GATHERED_SHARE * state.barrier.level:
            effect = self._share_so_far() * gathered.effect(state.u, state.L_u)
            # The attempts of an estimate are far tighter than the tolerance, and claim no bound of their own.
            bound = parameters.tolerance if parameters.is_estimate else state.barrier.bound(state.offset)
            if (excess := effect / (_GATHERED_SHARE * bound)) > 1:
                if effect < _USUALLY_GATHERED * state.size:
                    raise self._below_rounding()
                raise failures.tiny_cells(state.time, parameters.tolerance * excess)

    def _share_so_far(self) -> float:
        """The share of the final effect of rounding in L that counts by now; below 1 only for species."""
        if not self._system.weighing:
            return 1.0
        # A species with a small weight in the norm may be large at first.
        symbol, lam = self._settings.method.least_symbol, max(self._system.lam, 0.0)
        return (symbol(self._settings.final_time) + lam) / (symbol(self._state.elapsed) + lam)

    def _check_steepness(self, piece: Times) -> None:
        """Raises if the steps crawl along the edge of g's domain, or where g is infinitely steep in u."""
        state, (origin, earlier) = self._state, self._steepness_mark
        self._steepness_mark = state.origin, state.offset
        crawls = origin == state.origin and state.offset < _CRAWLING * earlier
        has_left_domain, self._undefined_trials = self._undefined_trials > _STEEPNESS_WINDOW / 4, 0
        if crawls and has_left_domain:
            raise failures.not_finite(state.time)
        if crawls and self._may_estimate and state.newton:
            now = piece._replace(offsets=np.array([state.offset]))
            u = state.held(now, state.system.forcing.lift(now))
            if state.newton.is_steep(now, u, state.barrier.radius):
                raise failures.steep(state.time)

    def _check_step_rate(self, piece: Times, barrier: float) -> None:
        to_go = self._steps_to_go(piece)
        noise = _NOISE * float(self._system.space.quick_norms(self._state.L_u[None])[0])
        if noise > barrier and to_go > _STEP_RATE_WINDOW:
            raise self._below_rounding()
        if self._state.steps + to_go > self._settings.options.max_steps:
            raise self._blow_up() or self._too_many_steps()

    def _steps_to_go(self, piece: Times) -> float:
        """An estimate of the steps to the end of the piece, from the rate of steps since the last call."""
        offset, method = self._state.offset, self._state.method
        (origin, earlier, earlier_rate) = self._rate_mark
        if origin != piece.origin or not 0 < earlier < offset:
            self._rate_mark = piece.origin, offset, math.inf
            return 0.0
        folds, to_go = math.log1p((offset - earlier) / earlier), math.log((piece.end - piece.origin) / offset)
        rate = _STEP_RATE_WINDOW / folds
        self._rate_mark = origin, offset, rate
        if self._state.steps < _LONG_RUN or rate <= earlier_rate:
            return rate * to_go
        # After a jump, the steps per e-fold grow like at most this power of the offset.
        slowing = min(math.log(rate / earlier_rate) / folds, method.alpha / (method.order + 1 - method.alpha))
        return rate * math.expm1(min(slowing * to_go, 50)) / slowing

    def _blow_up(self) -> ToleranceError | None:
        """A blow-up, if the size has doubled in the last hundredth of the time, and not just after a jump."""
        state = self._state
        if state.offset > 0 and len(self._doublings) > 2:
            doubled = self._doublings[-2][0]
            if doubled > 0.99 * state.time and not 0 <= doubled - state.origin < 0.9 * state.offset:
                return failures.blow_up(state.time, self._users_size(), self._settings.is_nonlinear)
        return None

    def _users_size(self) -> float:
        """The norm of u with no weights on the species."""
        return float(self._system.space.sizes(self._state.u[None])[0])

    def _too_many_steps(self) -> ToleranceError:
        return failures.too_many_steps(self._state.time, self._settings.options.max_steps)

    def _below_rounding(self) -> ToleranceError:
        return self._blow_up() or failures.below_rounding(self._state.time, self._users_size())
