"""The one stepping engine: it walks from breakpoint to breakpoint and yields the steps it accepts."""

import math
from bisect import bisect_left, insort
from collections.abc import Iterator
from functools import partial

import numpy as np

from app.errors import ToleranceError
from app.problem.times import Array, Times
from app.stepping import failures
from app.stepping.barriers.estimating import EstimatingBarrier
from app.stepping.barriers.restarting import RestartingBarrier
from app.stepping.collocation import value_weights
from app.stepping.controllers import Controller, Predictive, Search
from app.stepping.detection import locate_jump
from app.stepping.protocols import ROUNDING, System
from app.stepping.scan import Scanner
from app.stepping.settings import IntegrationSettings
from app.stepping.steps import Accepted, Step, Term
from app.stepping.trial import IntegratorState, Trial
from app.stepping.watchdog import STEP_RATE_WINDOW, Watchdog
from app.stepping.weights import Weights, count_restart_terms, equal_weights

_SHORTEST_STEP = 1e-290
_MOST_RESTARTS = 2000
# Of the residual, relative to L u. Steps crawl once that is as large as the barrier.
_NOISE = 2e-15
_NO_OFFSETS = np.empty(0)
# Of the bound, for rounding errors in the solution.
ROUNDING_SHARE = 0.05
# The same for rounding errors that are measured.
_GATHERED_SHARE = 0.5
# Of the solution's size: what any mesh may gather of them.
_USUALLY_GATHERED = 1e-11
# So many steps, for less than this factor in the time since the breakpoint, are a crawl.
_STEEPNESS_WINDOW, _CRAWLING = 50, 10.0
# A step this much shorter than its offset is not merely one of the first after a breakpoint.
_SLIVER = 1e-3
# Black-box data are searched for a jump of this share of the barrier, once a step misses by that ratio.
_LEAST_JUMP, _CLEAR_REJECTION = 0.01, 1.5
_SIZE_SAMPLES = np.linspace(0, 1, 4)


class _PieceChanged(Exception):
    """A breakpoint was found, so the step has to be chosen afresh."""


class Engine:
    """Chooses steps whose residual is under the barrier of the course."""

    def __init__(self, system: System, settings: IntegrationSettings) -> None:
        self._system, self._settings = system, settings
        options, method = settings.options, settings.method
        self._options = options
        self._barrier, weights = settings.barrier(), settings.weights
        if isinstance(self._barrier, RestartingBarrier) and weights in ("normalized", "unit"):
            count = count_restart_terms(
                settings.barrier(), [*settings.breakpoints, settings.final_time], _MOST_RESTARTS
            )
            if count == _MOST_RESTARTS + len(settings.breakpoints):
                raise failures.restarts_exhausted(settings.breakpoints[0])
            weights = equal_weights(count, settings.hides_jumps) if weights == "normalized" else weights
        self._weights = Weights(weights, len(settings.breakpoints), settings.hides_jumps)
        scanner = Scanner(
            method, system.forcing, settings.final_time, settings.switches, settings.hides_jumps
        )
        self._state = IntegratorState(system, method, self._barrier, scanner)
        self._controller: Controller = Predictive(method.alpha, method.order)
        if options.controller == "search":
            self._controller = Search(method.alpha, options.q)
        # Breakpoints not yet reached, negated so that the next one is last.
        self._ahead = sorted(-time for time in settings.breakpoints)
        self._detected: set[float] = set()
        self._origin, self._offset, self._last_width = settings.breakpoints[0], 0.0, 0.0
        self._steps = self._trials = self._undefined_trials = self._restarts = 0
        self._is_certified = True
        self._may_estimate = settings.is_nonlinear and not settings.parameters.is_estimate
        # One species can be the seed of an instability, however far another moves.
        self._seeks_seeds = not settings.is_pilot and (settings.is_nonlinear or system.lam < 0)
        self._steepness_mark = (math.nan, 0.0)
        self._size_weights = value_weights(_SIZE_SAMPLES, method.order)
        self._watchdog = Watchdog(method.alpha, method.order)

    def replay(self, step: Step, vectors: Array) -> None:
        """Takes over a step that an earlier run accepted."""
        if not self._barrier.terms or step.term != self._barrier.terms[-1]:
            while self._ahead and -self._ahead[-1] <= step.breakpoint:
                self._ahead.pop()
            self._begin(step.term)
        self._is_certified = step.is_certified
        self._barrier.advance(step.width, step.breakpoint + step.end, step.lam, step.size)
        self._move(step, self._system.forcing.without_lift(vectors[1:-1]), vectors[-1].copy())

    def run(self) -> Iterator[Accepted]:
        while True:
            if self._barrier.terms:
                self._plan_restart()
                while self._offset < self._piece.end - self._origin:
                    try:
                        trial = self._choose_step()
                    except _PieceChanged:
                        continue
                    yield self._accept(trial)
            if not self._ahead:
                return
            time = -self._ahead.pop()
            is_detected = time in self._detected
            self._detected.discard(time)
            weight = self._weights.next(len(self._ahead) - len(self._detected), is_detected)
            self._begin(self._barrier.term(time, weight, is_detected))

    @property
    def level(self) -> float:
        """The error that the barrier now allows where nothing grows."""
        return self._barrier.level

    @property
    def _piece(self) -> Times:
        return Times(
            self._origin, _NO_OFFSETS, -self._ahead[-1] if self._ahead else self._settings.final_time
        )

    @property
    def _time(self) -> float:
        return self._origin + self._offset

    def _begin(self, term: Term) -> None:
        self._barrier.add(term)
        self._weights.spend(term.weight, term.is_detected)
        self._origin, self._offset = term.time, 0.0

    def _plan_restart(self) -> None:
        offset = self._barrier.runs_out(self._piece.end - self._origin)
        if offset is not None:
            self._restarts += 1
            if self._restarts > _MOST_RESTARTS or offset < 1e-9 * self._origin or offset < _SHORTEST_STEP:
                raise failures.restarts_exhausted(self._time)
            if self._origin + offset < self._piece.end:
                insort(self._ahead, -(self._origin + offset))

    def _choose_step(self) -> Trial:
        limit = min(self._piece.end - self._origin - self._offset, self._options.max_step or math.inf)
        # An overflow in a trial that is far too long only rejects it.
        with np.errstate(all="ignore"):
            if isinstance(self._barrier, EstimatingBarrier):
                self._barrier.note_movement(
                    *self._state.movement(self._piece, self._offset, self._seeks_seeds)
                )
            if self._offset == 0:
                guess = partial(self._state.first_step_guess, self._piece)
                return self._controller.first_step(self._attempt, limit, guess)
            return self._controller.next_step(self._attempt, limit, self._offset, self._last_width)

    def _attempt(self, width: float) -> Trial:
        options, piece, start = self._options, self._piece, self._offset
        length = piece.end - piece.origin
        is_absolute = options.strategy in ("barrier", "classical")
        shortest = max(4 * math.ulp(self._time if is_absolute else start), options.min_step or _SHORTEST_STEP)
        end = start + max(width, shortest)
        if is_absolute:
            end = (piece.origin + end) - piece.origin
        if end > length * (1 - 1e-15):
            end = length
        trial = self._state.attempt(piece, start, end)
        self._trials += 1
        self._undefined_trials += not math.isfinite(trial.ratio)
        if trial.ratio <= 1:
            return trial
        if options.strategy != "classical":
            self._look_for_breakpoint(trial)
        if width <= shortest or trial.width <= shortest:
            if not (options.min_step and math.isfinite(trial.ratio)):
                raise self._stuck(trial, is_absolute)
            trial.is_forced = True
        return trial

    def _look_for_breakpoint(self, rejected: Trial) -> None:
        options, piece, final_time = self._options, self._piece, self._settings.final_time
        collapses = (
            rejected.width < options.detect_step * final_time and rejected.width < _SLIVER * rejected.start
        )
        if not (collapses or (self._settings.hides_jumps and rejected.ratio > _CLEAR_REJECTION)):
            return
        # The start of a piece is singular already, and would draw the search to itself.
        low = piece.origin + max(rejected.start, _SLIVER * rejected.end)
        high = piece.origin + rejected.end
        low = max(low - 2 * math.ulp(low), math.nextafter(piece.origin, math.inf))
        high = min(high + 2 * math.ulp(high), math.nextafter(piece.end, -math.inf))
        barrier = abs(float(rejected.residuals.barrier.min()))
        data = partial(self._state.watched_for_jumps, barrier=barrier)
        time = locate_jump(
            data, self._system.space.quick_norms, (low, high), piece.end, _LEAST_JUMP * barrier
        )
        if time is not None:
            time = self._snapped(time)
        elif collapses and rejected.start > options.detect_distance * final_time:
            time = self._time
        if time is not None and piece.origin < time < piece.end:
            insort(self._ahead, -time)
            self._detected.add(time)
            raise _PieceChanged

    def _snapped(self, time: float) -> float:
        """A formula is evaluated in local time, so its own switch is the only double that fits."""
        switches = self._settings.switches
        index = bisect_left(switches, time - 2 * math.ulp(time))
        is_near = index < len(switches) and switches[index] <= time + 2 * math.ulp(time)
        return switches[index] if is_near else time

    def _stuck(self, trial: Trial, is_absolute: bool) -> ToleranceError:
        if blow_up := self._blow_up():
            return blow_up
        if not math.isfinite(trial.ratio):
            return failures.not_finite(self._time)
        if is_absolute and self._time > 0:
            return failures.precision_limit(self._time, self._options.strategy)
        if trial.start == 0:
            needed = 2 * trial.ratio * self._settings.parameters.tolerance
            return failures.underflow(self._time, self._settings.method.alpha, min(needed, 1e200))
        has_tiny_cells = bool((gathered := self._system.gathered_rounding) and gathered.may_swamp_solution)
        return failures.collapse(self._time, self._settings.is_nonlinear, self._may_estimate, has_tiny_cells)

    def _blow_up(self) -> ToleranceError | None:
        if self._offset > 0 and self._watchdog.is_explosive(self._origin, self._offset):
            return failures.blow_up(self._time, self._size(), self._system.nonlinearity is not None)
        return None

    def _accept(self, trial: Trial) -> Accepted:
        if self._steps >= self._options.max_steps:
            raise self._too_many_steps()
        vectors = self._state.vectors(trial.increments, trial.L_y, trial.lift)
        size = float(self._system.space.sizes(self._size_weights @ vectors[:-1]).max())
        bound = self._barrier.advance(trial.width, self._origin + trial.end, trial.lam, size)
        self._is_certified &= self._barrier.holds and not trial.is_forced
        term, trials, self._trials = self._barrier.terms[-1], self._trials, 0
        step = Step(term, trial.start, trial.end, trials, trial.lam, self._is_certified, bound, size)
        self._move(step, trial.increments, vectors[-1].copy())
        self._check_rounding()
        self._check_gathered_rounding()
        if self._settings.is_nonlinear and self._steps % _STEEPNESS_WINDOW == 0:
            self._check_steepness()
        if self._steps % STEP_RATE_WINDOW == 0:
            self._check_step_rate(float(trial.residuals.barrier.min()))
        return Accepted(step, vectors, trial.residuals)

    def _move(self, step: Step, increments: Array, L_u_end: Array) -> None:
        self._offset, self._last_width = step.end, step.width
        self._steps += 1
        elapsed = (self._origin - self._settings.breakpoints[0]) + step.end
        size = self._state.advance(increments, L_u_end, step.width, elapsed, step.lam)
        self._watchdog.note(self._time, size)

    def _check_rounding(self) -> None:
        system, size = self._system, self._watchdog.size
        rounding = ROUNDING + (system.rounding - ROUNDING) * self._share_so_far()
        if rounding * size <= ROUNDING_SHARE * self._barrier.level:
            return
        allowed = ROUNDING_SHARE * self._barrier.bound(self._offset)
        if rounding * size > allowed and system.sharp_rounding() * size > allowed:
            raise self._below_rounding()

    def _check_gathered_rounding(self) -> None:
        gathered = self._system.gathered_rounding
        if gathered and gathered.ceiling * self._watchdog.size > _GATHERED_SHARE * self._barrier.level:
            effect = self._share_so_far() * gathered.effect(self._state.u, self._state.L_u)
            # The passes of an estimate are far tighter than the tolerance, and claim no bound of their own.
            parameters = self._settings.parameters
            bound = parameters.tolerance if parameters.is_estimate else self._barrier.bound(self._offset)
            if (excess := effect / (_GATHERED_SHARE * bound)) > 1:
                if effect < _USUALLY_GATHERED * self._watchdog.size:
                    raise self._below_rounding()
                raise failures.tiny_cells(self._time, parameters.tolerance * excess)

    def _share_so_far(self) -> float:
        """Of what rounding in L does by the end. A species with a small share may be large at first."""
        system, settings = self._system, self._settings
        if not system.weighing:
            return 1.0
        at_end, now = (
            settings.method.least_symbol(time) + max(system.lam, 0.0)
            for time in (settings.final_time, (self._origin - settings.breakpoints[0]) + self._offset)
        )
        return at_end / now

    def _check_steepness(self) -> None:
        """The steps crawl along the edge of g's domain, or where g magnifies rounding in u without limit."""
        origin, earlier = self._steepness_mark
        self._steepness_mark = self._origin, self._offset
        crawls = origin == self._origin and self._offset < _CRAWLING * earlier
        has_left_domain, self._undefined_trials = self._undefined_trials > _STEEPNESS_WINDOW / 4, 0
        if crawls and has_left_domain:
            raise failures.not_finite(self._time)
        if crawls and self._may_estimate and self._state.is_steep(self._piece, self._offset):
            raise failures.steep(self._time)

    def _check_step_rate(self, barrier: float) -> None:
        to_go = self._watchdog.steps_to_go(self._piece, self._offset, self._steps)
        noise = _NOISE * float(self._system.space.quick_norms(self._state.L_u[None])[0])
        if noise > barrier and to_go > STEP_RATE_WINDOW:
            raise self._below_rounding()
        if self._steps + to_go > self._options.max_steps:
            raise self._blow_up() or self._too_many_steps()

    def _size(self) -> float:
        """Of u as the user sees it, with no weights on the species."""
        return float(self._system.space.sizes(self._state.u[None])[0])

    def _too_many_steps(self) -> ToleranceError:
        return failures.too_many_steps(self._time, self._options.max_steps)

    def _below_rounding(self) -> ToleranceError:
        return self._blow_up() or failures.below_rounding(self._time, self._size())
