"""The equation on one trial step, at the sampled times: linear, with a nonlinear term, or for an estimate."""

import math

import numpy as np

from app.linear_algebra import accumulate, beyond
from app.problem.times import Array, Times
from app.stepping.newton import NewtonProblem
from app.stepping.protocols import ROUNDING, Nonlinearity, Path
from app.stepping.state import IntegratorState
from app.stepping.step_equations import Sampling
from app.stepping.steps import Residuals

# Of the barrier: the error allowed in evaluating the data, and in solving the collocation equations. The
# latter is part of the residual that is measured.
DATA_SHARE, ALGEBRAIC_SHARE = 0.003, 0.25
# The former, where no residual is measured.
_UNCHECKED_DATA_SHARE = ALGEBRAIC_SHARE / 4
# Of the barrier's level: the error that one step of an estimate may add by itself.
_LOCAL_SHARE = 2.0
# The same under the far lower barrier of a reference run. Its higher order gains more than that.
_LOCAL_SHARE_OF_REFERENCE = 8.0
# The part that solving the step may add. Unlike the residual of the collocation, it does not average out.
_LOCAL_ALGEBRAIC_SHARE = 0.05
# What a step counts as whose equations could not be solved. It shortens the next trial by about a third.
_UNSOLVED_RATIO = 20.0
# Of the time: a coefficient that is singular for less than this need not be followed as closely.
_BRIEF = 1e-2
# Keeps the slope at a pole finite.
_LEAST_LAMBDA = -1e100


class LinearStep:
    """D u + sum_i k_i * d(L_i u) = f on the step from the present to the offset `end`, at sampled times.

    Call `residual` once, and before the methods that follow it, which may depend on the solution.
    """

    _slack_of_modes, _is_unsolved = 0.0, False

    def __init__(
        self,
        state: IntegratorState,
        piece: Times,
        end: float,
        sampling: Sampling,
        most_lam: float = math.inf,
        given_barrier: Array | None = None,
    ) -> None:
        """Samples the data and the history on the step. `most_lam` caps the lambda of a nonlinear one.

        A step that will only be solved, and not checked, has its `given_barrier` at the collocation points.
        """
        self._state, self.end, self.width, self.sampling = state, end, end - state.offset, sampling
        self.lam, self._most_lam, order = (
            state.system.lam,
            min(most_lam, state.system.most_lam),
            state.method.order,
        )
        self._is_checked = given_barrier is None
        ahead = np.maximum(self.width * sampling.theta, 1e-307)
        offsets = np.minimum(state.offset + ahead, end)
        offsets[order - 1] = end
        self.times = Times(piece.origin, offsets, piece.end)
        self._expected = state.expected_barrier(offsets) if given_barrier is None else given_barrier
        needed, data_share = (
            slice(len(self._expected)),
            DATA_SHARE if given_barrier is None else _UNCHECKED_DATA_SHARE,
        )
        self._equations = state.method.on_step(self.width, state.system.grouping)
        self._load = state.system.forcing.source(self.times.select(needed), data_share * self._expected)
        self._rounding_of_source = ROUNDING * np.abs(self._load[:order]).max(axis=0)
        self.lift, self.of_lift = state.system.forcing.lift(self.times), state.lift_increments(self.times)
        self.history_errors = state.history.subtract_from(self._load, ahead[needed])
        self._held_w = state.convolved.of_past(ahead[needed])
        if self.of_lift is not None:
            matrices = [term.at(sampling)[needed] for term in self._equations.memories]
            accumulate(self._load, np.hstack(matrices), self.of_lift[order:], -1.0)
            for index, rows in self._held_w.items():
                accumulate(rows, matrices[index], self.of_lift[:order])

    def solve(self) -> Array:
        """The increments Y of the collocation polynomial, and then their images under each operator."""
        state, step, order = self._state, self._equations, self._equations.order
        load, targets = self._load[:order] - state.instant_L_u, self._targets()
        times = self.times.select(slice(order))
        if state.newton:
            held = state.held(times, None if self.lift is None else self.lift[:order])
            held_w = {index: rows[:order] for index, rows in self._held_w.items()}
            problem = NewtonProblem(times, held, held_w, step, load)
            guess, radius = state.predictor(state.offset, self.width), state.barrier.radius
            unknowns, self._is_unsolved = state.newton.solve(
                problem, targets, radius, guess, self._is_checked
            )
            return unknowns
        if state.relative and state.stages:
            return state.stages.solve(step, load, {})
        if state.relative:
            targets = np.minimum(targets, state.relative.unsolved(step, state.u[None], load)[1])
        if len(step.derivatives) > 1:
            barriers = np.array(state.barrier.by_derivative(times.offsets, state.system.lam))
            step.slack = np.fmax((barriers / barriers.min(axis=0)).min(axis=1), 1.0)
        return state.system.space.solve(step, load, targets)

    def _targets(self) -> Array:
        """What the solve may leave of the load, at each collocation point."""
        return ALGEBRAIC_SHARE * self._expected[: self._equations.order]

    def residual(self, unknowns: Array) -> Array:
        """f less the left side, beyond the rounding error that f has anyway, with a row per sampled time."""
        rows = np.concatenate([unknowns, self._state.instant_L_u[None]])
        self._equations.subtract_from(self._load, rows, self.sampling)
        # At a point source, the last digit of f can exceed the barrier, yet moves only the last ones of u.
        rounding = self._rounding_of_source
        if self._state.system.space.quick_norms(rounding[None])[0] > DATA_SHARE * self._expected.min():
            return beyond(self._load, rounding)
        return self._load

    def solution(self, increments: Array) -> Array:
        """U with the Dirichlet data, with a row per sampled time."""
        u = self._state.held(self.times, self.lift)
        accumulate(u, self.sampling.value[:, 1:], increments)
        return u

    def change(self, increments: Array) -> Array:
        """Rows of how far U moves on the step, and of how far the residual says that it should move too."""
        return np.vstack([increments, np.abs(self._load).max(axis=0) / self._equations.rates.max()])

    def relative_ratio(self, increments: Array) -> float:
        """A number above 1 if the step is too long to keep the leading digits of every species."""
        state, u = self._state, self.solution(increments)
        assert state.relative
        start = state.held(self.times.only(0), None if self.lift is None else self.lift[:1])
        ratio, end = state.relative.ratio(self._equations, start, u, self._load), state.method.order - 1
        if ratio > 1 and state.newton:
            # Such a g takes u to 0 in a finite time, where it has no digits to keep.
            ratio *= not state.newton.is_steep(self.times.only(end), u[end, None], state.barrier.radius)
        return ratio

    @property
    def lam_of_modes(self) -> float:
        """No eigenvalue of the Jacobian is below this. The norm of the bound may need a lower lambda."""
        return self.lam + self._slack_of_modes

    def barriers(self) -> list[Array]:
        """TOL B(t) at the sampled times, for each distinct derivative of the species."""
        if len(self._equations.derivatives) == 1:
            return [self._expected]
        return self._state.barrier.by_derivative(self.times.offsets, self.lam)

    def width_ratio(self) -> float:
        """A number above 1 if the step is too long whatever its residual."""
        return 0.0

    def closer_look(self, increments: Array, lift: Array | None, found: Residuals) -> "LinearStep | None":
        """This step with further samples or a lower lambda, if g has a feature between the samples."""
        return None


class SemilinearStep(LinearStep):
    """The same with g(t, u). On each step, lambda includes the least slope of g near the solution."""

    def residual(self, unknowns: Array) -> Array:
        """f less g(t, U) and the left side, with a row per sampled time."""
        state, times, g = self._state, self.times, self._state.system.nonlinearity
        assert g
        self._u = super().solution(increments := unknowns[: state.method.order])
        lam = self.lam + self._least_slope(g)
        self.lam = max(min(lam, self._most_lam), _LEAST_LAMBDA)
        self._barriers = state.barrier.by_derivative(times.offsets, self.lam)
        accuracy = DATA_SHARE * np.min([self._expected, *self._barriers], axis=0) * (state.relative is None)
        terms = self._equations.memories
        w = {i: held + terms[i].at(self.sampling) @ increments for i, held in self._held_w.items()}
        self._load -= g.values(times, self._u, accuracy, w)
        return super().residual(unknowns)

    def _least_slope(self, g: Nonlinearity) -> float:
        return g.least_slope(self.times, self._u, self._state.barrier.radius)

    def solution(self, increments: Array) -> Array:
        return self._u

    def barriers(self) -> list[Array]:
        return self._barriers

    def width_ratio(self) -> float:
        state, fit, g = self._state, self._state.method.fit, self._state.system.nonlinearity
        assert g
        ratio = state.barrier.width_ratio(self.width, self.lam)
        if (values := g.coefficients(self.times.select(slice(fit.shape[1])))) is None:
            return ratio
        # The fluxes need steps that follow the coefficients, even where u stands still.
        misfit = float(np.abs(values - self.sampling.value[: len(values)] @ (fit @ values)).max())
        size = float(state.system.space.sizes(self._u[state.method.order - 1, None])[0])
        share = min(self.width / (_BRIEF * self.times.end), 1.0)
        return max(ratio, misfit * size / state.barrier.level * share)

    def closer_look(self, increments: Array, lift: Array | None, found: Residuals) -> LinearStep | None:
        state, method, g = self._state, self._state.method, self._state.system.nonlinearity
        assert g
        rows = np.concatenate([state.u[None], increments])
        path = Path(method, self.times, state.offset, self.width, rows if lift is None else rows + lift)
        suspects, slope = g.between_samples(path, state.barrier.radius, float(found.barrier.min()))
        lam = state.system.lam + slope
        if not (len(suspects) or lam < self.lam):
            return None
        sampling = self.sampling.joined(method.sampling(suspects)) if len(suspects) else self.sampling
        return type(self)(state, self.times, self.end, sampling, min(self.lam, lam))


class EstimatedStep(SemilinearStep):
    """A semilinear step of a run that claims no bound, and so is held to a looser test."""

    def residual(self, unknowns: Array) -> Array:
        """The residual, less what moving U by a share of the tolerance would remove where g is steep."""
        residual, newton = super().residual(unknowns), self._state.newton
        is_too_large = (
            self._state.system.space.quick_norms(residual) > np.min(self.barriers(), axis=0)
        ).any()
        if newton and newton.may_shift and is_too_large:
            return newton.beyond_steepness(residual, self.times, self._u, self._state.barrier.radius)
        return residual

    def _targets(self) -> Array:
        scale = min(term.scale for term in self._equations.derivatives)
        return super()._targets() + _LOCAL_ALGEBRAIC_SHARE * self._state.barrier.level * scale

    def _least_slope(self, g: Nonlinearity) -> float:
        """No bound rests on it, so the collocation points will do unless g changes with t."""
        if self._state.settings.is_reference:  # which has the lambda of the step that it repeats
            return self._state.tried_lam - self.lam
        rows = slice(self._state.method.order if g.is_autonomous else None)
        slope, of_modes = g.rough_slopes(self.times.select(rows), self._u[rows], self._state.barrier.radius)
        self._slack_of_modes = of_modes - slope
        return slope

    def width_ratio(self) -> float:
        """The looser test is for a residual that averages out, which that of unsolved equations does not."""
        return max(super().width_ratio(), _UNSOLVED_RATIO * self._is_unsolved)

    def closer_look(self, increments: Array, lift: Array | None, found: Residuals) -> LinearStep | None:
        g = self._state.system.nonlinearity
        return None if g and g.is_plain else super().closer_look(increments, lift, found)

    def barriers(self) -> list[Array]:
        # The residual vanishes at the collocation points, so its effect is that of one step's length.
        share = _LOCAL_SHARE_OF_REFERENCE if self._state.settings.is_reference else _LOCAL_SHARE
        local, terms = share * self._state.barrier.level, self._equations.derivatives
        return [barrier + local * term.scale for barrier, term in zip(self._barriers, terms, strict=True)]


def kind_of_step(state: IntegratorState) -> type[LinearStep]:
    if not state.system.nonlinearity:
        return LinearStep
    return EstimatedStep if state.settings.parameters.is_estimate else SemilinearStep
