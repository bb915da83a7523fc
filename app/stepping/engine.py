"""Adaptive time stepping: Algorithm 1 of Franz and Kopteva (arXiv:2401.01586), called "the paper" here."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from app.problem.times import Array
from app.stepping.breakpoints import SHORTEST_STEP, Breakpoints
from app.stepping.collocation import value_weights
from app.stepping.controllers import Controller, Predictive, Search
from app.stepping.protocols import System
from app.stepping.settings import IntegrationSettings
from app.stepping.state import IntegratorState
from app.stepping.steps import Accepted, Step
from app.stepping.trial import Stepper, Trial
from app.stepping.watchdog import Watchdog

_SIZE_SAMPLES = np.linspace(0, 1, 4)
_NEARLY_ALL = 0.99  # of a step that is repeated


class _PieceChanged(Exception):
    """A breakpoint was found, so the step has to be chosen afresh."""


class Engine:
    """Integrates a system with steps whose residual is under the barrier, which bounds their error."""

    def __init__(self, system: System, settings: IntegrationSettings) -> None:
        self._system, self._options, method = system, settings.options, settings.method
        self.barrier = settings.barrier()
        self._state = IntegratorState(system, settings, self.barrier)
        self._breakpoints = Breakpoints(self._state)
        self._stepper = Stepper(self._state)
        self._watchdog = Watchdog(self._state)
        self._controller: Controller = Predictive(method.alpha, method.order)
        if self._options.controller == "search":
            self._controller = Search(method.alpha, self._options.q)
        self._trials, self._is_certified = 0, True
        self._model: tuple[Step, Array] | None = None  # the step to repeat, and its increments
        self._size_weights = value_weights(_SIZE_SAMPLES, method.order)

    def run(self) -> Iterator[Accepted]:
        """The accepted steps up to the final time, after any replayed ones: Algorithm 1's outer loop."""
        is_in_a_piece = bool(self.barrier.terms) or self._breakpoints.begin_next()
        while is_in_a_piece:
            self._breakpoints.plan_restart()
            while self._rest_of_piece > 0:
                with suppress(_PieceChanged):
                    yield self._accept(self._choose_step())
            is_in_a_piece = self._breakpoints.begin_next()

    def replay(self, step: Step, vectors: Array) -> None:
        """Takes over a stored step, as if this engine had accepted it."""
        if not self.barrier.terms or step.term != self.barrier.terms[-1]:
            self._breakpoints.begin(step.term)
        self._is_certified = step.is_certified
        self.barrier.advance(step.width, step.breakpoint + step.end, step.lam, step.size)
        state, increments = self._state, self._system.forcing.without_lift(vectors[1:-1])
        if state.method.memory_kernels:
            assert self._system.images
            offsets = np.minimum(step.start + step.width * state.method.points, step.end)
            of_lift = state.lift_increments(self._breakpoints.piece._replace(offsets=offsets))
            state.advance(step, np.vstack([increments, self._system.images(increments)]), of_lift)
        else:
            state.advance(step, increments, None, vectors[-1])
        self._watchdog.note_step()

    def repeat(self, step: Step, vectors: Array) -> None:
        """Makes the next steps end no later than that of another run, and start from its solution."""
        self._model = step, self._system.forcing.without_lift(vectors[1:-1])

    @property
    def _rest_of_piece(self) -> float:
        """The time left up to T_cmp of Algorithm 1, the next breakpoint or the final time."""
        return self._breakpoints.piece.end - self._state.origin - self._state.offset

    def _choose_step(self) -> Trial:
        """The next acceptable trial. The controller is Algorithm 1's inner loop, or a faster one."""
        state, piece = self._state, self._breakpoints.piece
        limit = min(self._rest_of_piece, self._options.max_step or math.inf)
        # An overflow in a trial that is far too long only rejects it.
        with np.errstate(all="ignore"):
            self.barrier.adapt_to(partial(state.movement, piece))
            if self._model:
                left, is_whole = self._left_of_model(*self._model)
                limit = min(limit, left)
                if is_whole and (trial := self._attempt(limit)).is_acceptable:
                    return trial
                limit /= 2 if is_whole else 1
            if state.offset == 0:
                guess = partial(self._stepper.first_step_guess, piece)
                return self._controller.first_step(self._attempt, limit, guess)
            return self._controller.next_step(self._attempt, limit, state.offset, state.last_width)

    def _left_of_model(self, step: Step, increments: Array) -> tuple[float, bool]:
        """The time left of the step to repeat, and whether that is all of it. Predicts from its solution."""
        state = self._state
        start, state.tried_lam = (step.breakpoint - state.origin) + step.start, step.lam
        state.predictor.take(start, step.width, increments)
        return (left := start + step.width - state.offset), left > _NEARLY_ALL * step.width

    def _attempt(self, width: float) -> Trial:
        """The trial of about that width. Raises if it fails and none can be shorter."""
        options, piece, start = self._options, self._breakpoints.piece, self._state.offset
        # The paper's shifting (section 3) counts time from the breakpoint, which allows far shorter steps.
        clock = self._state.time if self._state.settings.is_in_absolute_time else start
        shortest = max(4 * math.ulp(clock), options.min_step or SHORTEST_STEP)
        end, length = start + max(width, shortest), piece.end - piece.origin
        if self._state.settings.is_in_absolute_time:
            end = (piece.origin + end) - piece.origin
        trial = self._stepper.attempt(piece, length if end > length * (1 - 1e-15) else end)
        self._trials += 1
        self._watchdog.note_trial(trial)
        if trial.is_acceptable:
            return trial
        if options.strategy != "classical" and self._breakpoints.detect_in(trial):
            raise _PieceChanged
        if width <= shortest or trial.width <= shortest:
            if not (options.min_step and math.isfinite(trial.ratio)):
                raise self._watchdog.cause_of_collapse(trial)
            trial.is_forced = True
        return trial

    def _accept(self, trial: Trial) -> Accepted:
        """Moves the state and the barrier past the trial, and returns it as a step with its bound."""
        state, barrier = self._state, self.barrier
        self._watchdog.require_steps_left()
        vectors = state.vectors(trial.unknowns, trial.lift)
        size = float(self._system.space.sizes(self._size_weights @ vectors[:-1]).max())
        bound = barrier.advance(trial.width, state.origin + trial.end, trial.lam, size)
        self._is_certified &= bool(barrier.holds) and not trial.is_forced
        term, trials, self._trials = barrier.terms[-1], self._trials, 0
        step = Step(term, trial.start, trial.end, trials, trial.lam, self._is_certified, bound, size)
        state.advance(step, trial.unknowns, trial.of_lift)
        self._watchdog.note_step()
        self._watchdog.check(self._breakpoints.piece, trial)
        if self._stepper.modes and trial.tally:
            self._stepper.modes.accept(trial.tally)
        return Accepted(step, vectors, trial.residuals)
