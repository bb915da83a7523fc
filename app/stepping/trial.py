"""One trial step of the paper's Algorithm 1: solve, sample the residual, and compare it with the barrier."""

import math
from dataclasses import dataclass

import numpy as np

from app.linear_algebra import accumulate
from app.problem.times import Array, Times
from app.stepping.growing_modes import GrowingModes, Tally
from app.stepping.residuals import ALGEBRAIC_SHARE, DATA_SHARE, LinearStep, kind_of_step
from app.stepping.scan import Scanner
from app.stepping.state import IntegratorState
from app.stepping.step_equations import Sampling
from app.stepping.steps import Residuals, Step

# Shares of the barrier. What the sampled residual may not use is left for its peaks between samples,
# for the error in evaluating the data, and for the polynomial that stands for Dirichlet data.
SAMPLED_SHARE, LIFT_SHARE = 0.85, 0.03
# A step this much longer than its offset looks like a first step.
_LEAP = 20
# Of a piece: the widths among which a first step is guessed, where a memory makes its residual singular.
_GUESSES = np.geomspace(1e-280, 1, 29)
# Of the residual at the end of a first step on which u stands still: what the step leaves of it.
_LEFT_OVER = 0.3
# A trial that is rejected with a ratio below this is still a good start for the next.
_USABLE = 1e3


@dataclass(slots=True)
class Trial:
    """A solved step between two offsets from its breakpoint, and how its residual compares with B."""

    start: float
    end: float
    ratio: float  # of the residual to what it may be
    unknowns: Array  # Y and its images
    of_lift: Array | None  # the same of the Dirichlet data, if an operator remembers those
    lift: Array | None  # what Dirichlet data add to (U(0), Y)
    residuals: Residuals
    lam: float
    is_forced: bool = False  # whether it is taken only because solver.min_step allows none shorter
    tally: Tally | None = None  # of the growth up to its end, in an estimate

    @property
    def width(self) -> float:
        return self.end - self.start

    @property
    def is_acceptable(self) -> bool:
        """The test of Algorithm 1: all(Res < TOL * ResBarrier)."""
        return self.ratio <= 1 or self.is_forced


class Stepper:
    """Takes steps from the integrator's present state. `piece` is the time between two breakpoints."""

    def __init__(self, state: IntegratorState) -> None:
        self._state, self._kind = state, kind_of_step(state)
        self._scanner = Scanner(state.settings, state.system.forcing)
        # A reference run has steps no longer than those that the modes have allowed.
        has_modes = state.settings.parameters.is_estimate and not state.settings.is_reference
        self.modes = GrowingModes(state) if has_modes and state.system.modes else None

    def attempt(self, piece: Times, end: float) -> Trial:
        """The trial step to the offset `end`. The state stays where it is."""
        step = self._kind(self._state, piece, end, self._sampling(piece, end))
        unknowns = step.solve()  # computeSolution
        trial, increments = self._compared_with_barrier(step, unknowns), unknowns[: self._state.method.order]
        if trial.ratio <= 1 and (closer := step.closer_look(increments, trial.lift, trial.residuals)):
            trial = self._compared_with_barrier(step := closer, unknowns)
        if trial.ratio <= 1 and self.modes:
            u, change = step.solution(increments), step.change(increments)
            ratio, trial.tally = self.modes.ratio(step.times, step.width, step.lam_of_modes, u, change)
            trial.ratio = max(trial.ratio, ratio)
        self._state.tried_lam = trial.lam
        if self._state.newton and trial.ratio < _USABLE:
            self._state.predictor.take(trial.start, trial.width, increments)
        return trial

    def _compared_with_barrier(self, step: LinearStep, unknowns: Array) -> Trial:
        residual = step.residual(unknowns)  # computeResidual
        barriers = step.barriers()  # computeResidualBarrier: TOL B(t), with B of the paper's equation (5)
        relative = step.relative_ratio(unknowns[: self._state.method.order]) if self._state.relative else 0.0
        norms, barrier = self._norms_and_least_barrier(residual, barriers, step.history_errors)
        ratio = float((norms / barrier).max()) / SAMPLED_SHARE if barrier.min() > 0 else math.inf
        ratio, lift = max(ratio, step.width_ratio(), relative), None
        if step.lift is not None:
            lift, misfit = self._polynomial_lift(step)
            ratio = max(ratio, misfit / (LIFT_SHARE * self._state.barrier.level))
        residuals = Residuals(step.times.offsets, norms, barrier)
        return Trial(self._state.offset, step.end, ratio, unknowns, step.of_lift, lift, residuals, step.lam)

    def follow(self, piece: Times, step: Step, share: float) -> Array:
        """Takes a prescribed step unchecked, solved to that share of the barrier, and returns its vectors."""
        state = self._state
        barrier = state.barrier.at(step.start + step.width * state.method.points, step.lam)
        given = LinearStep(
            state, piece, step.end, state.method.regular, given_barrier=share / ALGEBRAIC_SHARE * barrier
        )
        unknowns = given.solve()
        vectors = state.vectors(unknowns, None if given.lift is None else self._polynomial_lift(given)[0])
        state.advance(step, unknowns, given.of_lift)
        return vectors

    def first_step_guess(self, piece: Times) -> float:
        """The width at which the barrier, falling like t^-alpha, meets the residual of the piece's jump."""
        state, method, length = self._state, self._state.method, piece.end - piece.origin
        if method.memory_kernels:
            return self._guess_by_sampling(piece)
        ahead = np.array([max(1e-100 * length, 1e-300)])
        accuracy = DATA_SHARE * float(state.expected_barrier(np.array([length]))[0])
        jump = state.data(piece._replace(offsets=ahead), abs(accuracy)) - state.L_u
        state.history.subtract_from(jump, ahead)
        by_derivative = np.zeros((len(method.derivatives), jump.shape[1]))
        for row, columns in zip(by_derivative, state.system.grouping.columns, strict=True):
            row[columns] = jump[0, columns]
        allowed = 0.85 * SAMPLED_SHARE * state.barrier.first_step_scales()
        symbols = state.system.space.quick_norms(by_derivative) * method.jump_responses / allowed
        return min(
            derivative.time_of(min(symbol, 1e300)) if symbol > derivative.symbol_at(length) else math.inf
            for derivative, symbol in zip(method.derivatives, symbols.tolist(), strict=True)
        )

    def _guess_by_sampling(self, piece: Times) -> float:
        """The width at which the residual of a solution that stood still would grow to the barrier."""
        state = self._state
        ahead = np.maximum((piece.end - piece.origin) * _GUESSES, 1e-300)
        barrier = SAMPLED_SHARE * state.expected_barrier(ahead)
        residual = state.data(piece._replace(offsets=ahead), DATA_SHARE * barrier[-1]) - state.instant_L_u
        state.history.subtract_from(residual, ahead)
        excess = np.log(np.maximum(_LEFT_OVER * state.system.space.quick_norms(residual) / barrier, 1e-300))
        if excess.max() <= 0:
            return math.inf
        return float(np.exp(np.interp(0.0, np.maximum.accumulate(excess), np.log(ahead))))

    def _sampling(self, piece: Times, end: float) -> Sampling:
        """Where the residual is sampled: at the method's own fractions, and at features of the data."""
        method, start = self._state.method, self._state.offset
        sampling = method.first if end > _LEAP * start else method.regular
        if self._scanner.is_idle:
            return sampling
        least_barrier = float(self._state.expected_barrier(np.array([end]))[0])
        suspects = self._scanner.suspects(piece, start, end - start, least_barrier)
        return sampling.joined(method.sampling(suspects)) if len(suspects) else sampling

    def _norms_and_least_barrier(
        self, residual: Array, barriers: list[Array], errors: list[Array | float]
    ) -> tuple[Array, Array]:
        """Both at each sample. Species with a higher barrier have their residuals scaled down to match."""
        system, barrier, error = self._state.system, barriers[0], errors[0]
        if len(barriers) > 1:
            barrier, error = np.min(barriers, axis=0), 0.0
            for columns, own, own_error in zip(system.grouping.columns, barriers, errors, strict=True):
                residual[:, columns] *= (barrier / own)[:, None]
                error = error + own_error * barrier / own
        return system.space.norms(residual, barrier) + error, barrier

    def _polynomial_lift(self, step: LinearStep) -> tuple[Array, float]:
        """The sampled lift as coefficients (U(0), Y), so that a stored step is whole, and their misfit."""
        state, lift = self._state, step.lift
        assert lift is not None
        reference = (lift if state.lifts is None else state.lifts)[0].copy()
        lift -= reference  # constant data then fit without rounding
        if step.of_lift is None:
            coefficients = state.method.fit @ lift[: state.method.fit.shape[1]]
        else:
            coefficients = np.vstack([np.zeros_like(reference), step.of_lift[: state.method.order]])
        accumulate(lift, step.sampling.value, coefficients, -1.0)
        coefficients[0] += reference
        return coefficients, float(state.system.space.ceilings(lift).max())
