"""Solves one step of a given length, and measures its residual against the barrier."""

import math
from dataclasses import dataclass

import numpy as np

from app.linear_algebra import accumulate
from app.problem.times import Array, Times
from app.stepping.barriers.steady import Barrier
from app.stepping.collocation import Collocation, Sampling, StepEquations
from app.stepping.history import Histories
from app.stepping.newton import Newton, NewtonProblem
from app.stepping.protocols import Path, System
from app.stepping.scan import Scanner
from app.stepping.steps import Residuals, Step

# Shares of the barrier. What the sampled residual may not use is left for its peaks between samples,
# for the error in evaluating the data, and for the polynomial that stands for Dirichlet data.
SAMPLED_SHARE = 0.85
_DATA_SHARE = 0.003
_LIFT_SHARE = 0.03
# What the step's equations are solved to. That error is part of the residual that is measured.
_ALGEBRAIC_SHARE = 0.25
_LOCAL_SHARE = 2.0
# A step this much longer than its offset looks like a first step.
_LEAP = 20
_LONG_VECTORS = 2000
# Of the time: a coefficient that is singular for less than this need not be followed as closely.
_BRIEF = 1e-2
# Of the largest movement of any species: a smaller one counts as this much.
_LEAST_SEED = 1e-7
# Keeps the slope at a pole finite.
_LEAST_LAMBDA = -1e100
# Fractions of a piece at which the data show how far they will drive the solution.
_DRIVE_SAMPLES = np.array([1e-9, 1e-3, 0.1, 0.38, 0.71, 0.99])


@dataclass(slots=True)
class Trial:
    """A solved step of some length, and how its residual compares with the barrier."""

    start: float
    end: float
    ratio: float  # of the residual to what it may be
    increments: Array  # Y
    L_y: Array  # L Y
    lift: Array | None  # what Dirichlet data add to (U(0), Y)
    residuals: Residuals
    lam: float
    is_forced: bool = False

    @property
    def width(self) -> float:
        return self.end - self.start

    @property
    def is_acceptable(self) -> bool:
        return self.ratio <= 1 or self.is_forced


class IntegratorState:
    """The solution so far, as the next step needs it. `u` leaves out the lift of Dirichlet data."""

    def __init__(self, system: System, method: Collocation, barrier: Barrier, scanner: Scanner) -> None:
        self._system, self._method, self._barrier, self._scanner = system, method, barrier, scanner
        self.u, self.L_u = system.initial.copy(), system.L_initial.copy()
        # Merging is overhead for short vectors. The choice must be the same on all ranks.
        merge_every = 3 if system.space.row_length > _LONG_VECTORS else 10
        self.history = Histories(method.kernels, system.grouping.columns, self.u, merge_every)
        self._newton = Newton(system, barrier.parameters) if system.nonlinearity else None
        # lambda on the latest accepted step, and on the latest trial.
        self._accepted_lam = self._tried_lam = barrier.neutral_lambda if system.nonlinearity else system.lam

    def attempt(self, piece: Times, start: float, end: float) -> Trial:
        sampling = self._sampling(piece, start, end)
        trial = self._measured(piece, start, end, sampling)
        if self._system.nonlinearity and trial.ratio <= 1:
            rows = np.concatenate([self.u[None], trial.increments])
            path = Path(
                self._method, piece, start, end - start, rows if trial.lift is None else rows + trial.lift
            )
            suspects, slope = self._system.nonlinearity.between_samples(
                path, self._barrier.radius, float(trial.residuals.barrier.min())
            )
            if len(suspects) or self._system.lam + slope < trial.lam:
                trial.lam = min(trial.lam, self._system.lam + slope)
                sampling = sampling.joined(self._method.sampling(suspects)) if len(suspects) else sampling
                trial = self._measured(piece, start, end, sampling, trial)
        self._tried_lam = trial.lam
        return trial

    def _measured(
        self, piece: Times, start: float, end: float, sampling: Sampling, solved: Trial | None = None
    ) -> Trial:
        """The step with its residual at those samples. It is solved here, unless it has been already."""
        system, order, width = self._system, self._method.order, end - start
        ahead = np.maximum(width * sampling.theta, 1e-307)
        offsets = np.minimum(start + ahead, end)
        offsets[order - 1] = end
        times = Times(piece.origin, offsets, piece.end)
        barrier = self._expected_barrier(offsets)
        accuracy, step = _DATA_SHARE * barrier, self._method.on_step(width, system.grouping)
        residual = system.forcing.source(times, accuracy)
        lift = system.forcing.lift(times)
        history_errors = self.history.subtract_from(residual, ahead)
        if solved:
            increments, L_y = solved.increments, solved.L_y
        else:
            load, targets = residual[:order] - self.L_u, _ALGEBRAIC_SHARE * barrier[:order]
            increments, L_y = self._solve(times, lift, step, load, targets)
        lam, width_ratio = system.lam, 0.0
        if system.nonlinearity:
            u = self._held(lift, times)
            accumulate(u, sampling.value[:, 1:], increments)
            lam += system.nonlinearity.least_slope(times, u, self._barrier.radius)
            lam = max(min(lam, solved.lam) if solved else lam, _LEAST_LAMBDA)
            barrier, width_ratio = self._barrier.at(offsets, lam), self._barrier.width_ratio(width, lam)
            residual -= system.nonlinearity.values(times, u, np.minimum(accuracy, _DATA_SHARE * barrier))
            width_ratio = max(width_ratio, self._width_ratio_of_coefficients(times, sampling, u, width))
        step.subtract_from(residual, np.concatenate([increments, self.L_u[None], L_y]), sampling)
        if self._newton and self._newton.may_shift:
            residual = self._newton.beyond_steepness(residual, times, u, self._barrier.radius)
        barriers = self._barrier.by_derivative(offsets, lam) if len(step.parts) > 1 else [barrier]
        if self._newton and self._barrier.parameters.is_estimate:
            # The residual vanishes at the collocation points, so its effect is that of one step's length.
            local = _LOCAL_SHARE * self._barrier.level
            barriers = [one + local * scale for one, (_, scale) in zip(barriers, step.parts, strict=True)]
        norms, barrier = self._against_one_barrier(residual, barriers, history_errors)
        ratio = (
            max(float((norms / barrier).max()) / SAMPLED_SHARE, width_ratio)
            if barrier.min() > 0
            else math.inf
        )
        if lift is not None:
            lift, misfit = self._fitted(lift, sampling)
            ratio = max(ratio, misfit / (_LIFT_SHARE * self._barrier.level))
        return Trial(start, end, ratio, increments, L_y, lift, Residuals(offsets, norms, barrier), lam)

    def _against_one_barrier(
        self, residual: Array, barriers: list[Array], errors: list[Array | float]
    ) -> tuple[Array, Array]:
        """The norms and the least barrier. Species with a higher one have their residuals scaled down."""
        barrier, error = barriers[0], errors[0]
        if len(barriers) > 1:
            barrier, error = np.min(barriers, axis=0), 0.0
            for columns, own, own_error in zip(self._system.grouping.columns, barriers, errors, strict=True):
                residual[:, columns] *= (barrier / own)[:, None]
                error = error + own_error * barrier / own
        return self._system.space.norms(residual, barrier) + error, barrier

    def _width_ratio_of_coefficients(self, times: Times, sampling: Sampling, u: Array, width: float) -> float:
        """Above 1 unless the step follows the coefficients, as the fluxes need even where u stands still."""
        assert self._system.nonlinearity
        fit = self._method.fit
        if (values := self._system.nonlinearity.coefficients(times.select(slice(fit.shape[1])))) is None:
            return 0.0
        misfit = float(np.abs(values - sampling.value[: len(values)] @ (fit @ values)).max())
        size = float(self._system.space.sizes(u[self._method.order - 1, None])[0])
        return misfit * size / self._barrier.level * min(width / (_BRIEF * times.end), 1.0)

    def _expected_barrier(self, offsets: Array) -> Array:
        """B before this step's lambda is known: the lower of its values for the two latest."""
        barrier = self._barrier.at(offsets, self._accepted_lam)
        if self._tried_lam == self._accepted_lam:
            return barrier
        return np.minimum(barrier, self._barrier.at(offsets, self._tried_lam))

    def follow(self, piece: Times, step: Step, share: float) -> Array:
        """Takes a prescribed step unchecked, solved to that share of the barrier, and returns its vectors."""
        system, method, width = self._system, self._method, step.width
        times = piece._replace(offsets=np.minimum(step.start + width * method.regular.theta, step.end))
        stages = times.select(slice(method.order))
        targets = share * self._barrier.at(stages.offsets, step.lam)
        load = system.forcing.source(stages, targets / 4) - self.L_u
        self.history.subtract_from(load, width * method.points)
        lift = system.forcing.lift(times)
        increments, L_y = self._solve(times, lift, method.on_step(width, system.grouping), load, targets)
        vectors = self.vectors(
            increments, L_y, None if lift is None else self._fitted(lift, method.regular)[0]
        )
        self.advance(increments, vectors[-1].copy(), width, piece.origin + step.end, step.lam)
        return vectors

    def vectors(self, increments: Array, L_y: Array, lift: Array | None) -> Array:
        """Of the next step: U at its start and the increments, with the lift, and L U at its end."""
        vectors = np.concatenate([self.u[None], increments, (self.L_u + L_y[0])[None]])
        if lift is not None:
            vectors[:-1] += lift
        return vectors

    def _data(self, times: Times, accuracy: float) -> Array:
        """f - g, with the solution held at the front."""
        accuracies = np.full(len(times.offsets), accuracy)
        data = self._system.forcing.source(times, accuracies)
        if self._system.nonlinearity:
            data -= self._system.nonlinearity.values(
                times, self._held(self._system.forcing.lift(times), times), accuracies
            )
        return data

    def watched_for_jumps(self, times: Times, barrier: float) -> Array:
        """The data, plus the Dirichlet values in units in which their limit is the barrier too."""
        data, lift = self._data(times, 1e-4 * barrier), self._system.forcing.lift(times)
        return data if lift is None else data + lift * (barrier / (_LIFT_SHARE * self._barrier.level))

    def _held(self, lift: Array | None, times: Times) -> Array:
        """The solution at the front, with the Dirichlet data of those times."""
        return np.tile(self.u, (len(times.offsets), 1)) if lift is None else lift + self.u

    def first_step_guess(self, piece: Times) -> float:
        """The residual starts at the size of the jump, and the barrier falls like the pace."""
        method, length = self._method, piece.end - piece.origin
        ahead = np.array([max(1e-100 * length, 1e-300)])
        accuracy = _DATA_SHARE * float(self._expected_barrier(np.array([length]))[0])
        residual = self._data(piece._replace(offsets=ahead), abs(accuracy)) - self.L_u
        self.history.subtract_from(residual, ahead)
        own = np.zeros((len(method.derivatives), residual.shape[1]))
        for row, columns in zip(own, self._system.grouping.columns, strict=True):
            row[columns] = residual[0, columns]
        allowed = 0.85 * SAMPLED_SHARE * self._barrier.first_step_scales()
        symbols = self._system.space.quick_norms(own) * method.jump_responses / allowed
        return min(
            derivative.time_of(min(symbol, 1e300)) if symbol > derivative.symbol_at(length) else math.inf
            for derivative, symbol in zip(method.derivatives, symbols.tolist(), strict=True)
        )

    def is_steep(self, piece: Times, offset: float) -> bool:
        """Whether g jumps, or is infinitely steep, at the solution."""
        times = piece._replace(offsets=np.array([offset]))
        u = self._held(self._system.forcing.lift(times), times)
        return bool(self._newton and self._newton.is_steep(times, u, self._barrier.radius))

    def movement(self, piece: Times, offset: float, by_species: bool) -> tuple[float, float]:
        """How far the solution has moved from its start, or a new piece's data will move it; and its size.

        `by_species`, it is the least movement of any that moves at all.
        """
        system, rows = self._system, (self.u - self._system.initial)[None]
        if offset == 0:
            times = piece._replace(offsets=(piece.end - piece.origin) * _DRIVE_SAMPLES)
            rate = self._method.least_symbol(piece.end) + abs(system.lam)
            if system.nonlinearity:
                held = self._held(system.forcing.lift(times), times)
                rate += abs(system.nonlinearity.least_slope(times, held, self._barrier.radius))
            rows = np.concatenate([rows, (self._data(times, 0.0) - self.L_u) / rate])
        count = len(system.grouping.of_species) if by_species else 1
        owners = np.arange(len(self.u)) % count
        norms = np.array([system.space.quick_norms(rows * (owners == one)) for one in range(count)])
        moved = np.nan_to_num(norms, posinf=0).max(axis=1)
        least = max(moved[moved > 0].min(initial=moved.max()), _LEAST_SEED * moved.max())
        return float(least), float(system.space.quick_norms(self.u[None])[0])

    def advance(self, increments: Array, L_u_end: Array, width: float, elapsed: float, lam: float) -> float:
        """Moves past an accepted step, and returns the size of the solution."""
        space = self._system.space
        self.u = self.u + increments[0]  # the other polynomials have zero mean
        self.L_u, self._accepted_lam, self._tried_lam = L_u_end, lam, lam
        variation = float(space.ceilings(increments).sum())
        self.history.append(
            increments,
            width,
            variation,
            lambda alpha, age: self._barrier.allowed_in_history(alpha, elapsed, age),
        )
        return float(space.quick_norms(self.u[None])[0])

    def _sampling(self, piece: Times, start: float, end: float) -> Sampling:
        method = self._method
        sampling = method.first if end > _LEAP * start else method.regular
        if self._scanner.is_idle:
            return sampling
        least_barrier = float(self._expected_barrier(np.array([end]))[0])
        suspects = self._scanner.suspects(piece, start, end - start, least_barrier)
        return sampling.joined(method.sampling(suspects)) if len(suspects) else sampling

    def _fitted(self, lift: Array, sampling: Sampling) -> tuple[Array, float]:
        """The lift as a polynomial on the step, so that a stored step is whole, and its misfit."""
        space, fit = self._system.space, self._method.fit
        reference = lift[0].copy()
        lift -= reference  # constant data then fit without rounding
        coefficients = fit @ lift[: fit.shape[1]]
        accumulate(lift, sampling.value, coefficients, -1.0)
        coefficients[0] += reference
        return coefficients, float(space.ceilings(lift).max())

    def _solve(
        self,
        times: Times,
        lift: Array | None,
        step: StepEquations,
        load: Array,
        targets: Array,
    ) -> tuple[Array, Array]:
        """Y and L Y. The times and the lift start with the collocation points."""
        method = self._method
        times = times.select(slice(method.order))
        if self._newton is None:
            if len(step.parts) > 1:
                barriers = np.array(self._barrier.by_derivative(times.offsets, self._system.lam))
                step.slack = np.fmax((barriers / barriers.min(axis=0)).min(axis=1), 1.0)
            return self._system.space.solve(step, load, targets, None)
        held = self._held(None if lift is None else lift[: method.order], times)
        return self._newton.solve(NewtonProblem(times, held, step, load), targets, self._barrier.radius)
