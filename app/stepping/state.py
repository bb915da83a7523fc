"""The state of the integrator between two steps."""

import numpy as np

from app.problem.times import Array, Times
from app.stepping.barriers.steady import Barrier
from app.stepping.convolutions import ConvolvedSolution
from app.stepping.history import Histories, RememberedTerm
from app.stepping.newton import Newton
from app.stepping.predictor import Predictor
from app.stepping.protocols import System
from app.stepping.relative_accuracy import RelativeAccuracy
from app.stepping.settings import IntegrationSettings
from app.stepping.steps import Step, Term

_LONG_VECTORS = 2000
# Of the largest movement of any species: a smaller one counts as this much.
_LEAST_SEED = 1e-7
# Fractions of a piece at which the data show how far they will drive the solution.
_DRIVE_SAMPLES = np.array([1e-9, 1e-3, 0.1, 0.38, 0.71, 0.99])


class IntegratorState:
    """The solution `u` at the time `origin` + `offset`, with its images, the history and the barrier so far.

    `origin` is the latest breakpoint. `u` leaves out the lift of the Dirichlet data, and `size` is its norm.
    """

    def __init__(self, system: System, settings: IntegrationSettings, barrier: Barrier) -> None:
        self.system, self.settings, self.method, self.barrier = system, settings, settings.method, barrier
        self.u, self._images = system.initial.copy(), system.L_initial.copy()
        self.origin, self.offset = settings.breakpoints[0], 0.0
        self.last_width = self.size = 0.0
        self.steps = 0
        method, order = self.method, self.method.order
        terms = [
            RememberedTerm(kernel, slice(order), system.grouping.columns[index], index)
            for index, kernel in enumerate(method.kernels)
            if kernel.derivative.memory
        ]
        terms += [
            RememberedTerm(kernel, slice(index * order, (index + 1) * order), slice(None), 0)
            for index, kernel in enumerate(method.memory_kernels, 1)
        ]
        # Merging is overhead for short vectors. The choice must be the same on all ranks.
        merge_every = 3 if system.space.row_length > _LONG_VECTORS else 10
        self.history = Histories(terms, self.u, len(method.derivatives), merge_every)
        remembered = system.nonlinearity.remembered if system.nonlinearity else ()
        self.convolved = ConvolvedSolution({i: method.memory_kernels[i] for i in remembered}, len(self.u))
        # The lift and its images, at present. None unless there is one, and an operator remembers it.
        self.lifts: Array | None = None
        parameters = settings.parameters
        is_relative = parameters.is_exacting and system.modes
        self.relative = RelativeAccuracy(system, parameters.tightening) if is_relative else None
        # The solver that works to rounding, if it is to be used. A pilot run has to stay cheap.
        is_exacting = parameters.is_exacting and not settings.is_pilot
        self.stages = system.stages if is_exacting or not system.iteration else None
        self.newton, self.predictor = None, Predictor(method)
        if system.nonlinearity:
            self.newton = Newton(system, self.stages, self.relative, parameters.is_estimate)
        # lambda on the latest accepted step, and on the latest trial.
        self._accepted_lam = self.tried_lam = barrier.neutral_lambda if system.nonlinearity else system.lam

    @property
    def time(self) -> float:
        return self.origin + self.offset

    @property
    def elapsed(self) -> float:
        """The time since the start of the integration, which for a sub-problem is after 0."""
        return (self.origin - self.settings.breakpoints[0]) + self.offset

    @property
    def L_u(self) -> Array:
        """The sum of the images of u under all operators."""
        return self._images[0] if len(self._images) == 1 else self._images.sum(axis=0)

    @property
    def instant_L_u(self) -> Array:
        """The image of u under the operator that has no memory. The others' are in the history."""
        return self._images[-1] if self.method.memories[-1].is_instant else np.zeros_like(self.u)

    def begin(self, term: Term) -> None:
        """Starts a piece at the term's breakpoint, where u may jump, and adds the term to the barrier."""
        is_first, jump = not self.barrier.terms, self._withdrawn(term.time)
        self.barrier.add(term)
        self.predictor.forget()
        self.origin, self.offset = term.time, 0.0
        self.u, self._images = self.u + jump[0], self._images + jump[1:]
        if self.system.switch:
            self._images = self.system.switch(Times(term.time, np.array([1e-307])), self.u, self.L_u)[None]
        if not self.method.memory_kernels:
            return
        if is_first:  # u is 0 before the start
            jump = np.vstack([self.u, self._images])
        if (lifts := self._lifts_at(Times(term.time, np.array([1e-307])))) is not None:
            jump += lifts[:, 0] - (0.0 if self.lifts is None else self.lifts)
            self.lifts = lifts[:, 0]
        unknowns = np.zeros((len(jump) * self.method.order, len(self.u)))
        unknowns[:: self.method.order] = jump
        self._remember(unknowns, 0.0)

    def lift_increments(self, times: Times) -> Array | None:
        """The unknowns of the polynomial that stands for the lift where that is remembered; else None.

        It goes on from the last step, since a memory would answer any gap with an infinite flux. `times`
        begin with the collocation points.
        """
        if self.lifts is None:
            return None
        values = self._lifts_at(times.select(slice(self.method.order)))
        assert values is not None
        return np.concatenate(self.method.from_values @ (values - self.lifts[:, None]))

    def advance(self, step: Step, unknowns: Array, of_lift: Array | None, L_u: Array | None = None) -> None:
        """Moves to the end of an accepted step, and adds the step to the history.

        `of_lift` are the `lift_increments`. A stored step of the Caputo form gives `L_u` in place of images.
        """
        ends = unknowns[:: self.method.order]  # the other polynomials have zero mean
        self.u, self.offset, self.last_width = self.u + ends[0], step.end, step.width
        self._images = self._images + ends[1:] if L_u is None else L_u[None].copy()
        if self.relative:
            if self.settings.is_reference:
                # Two runs may round alike. If the last digit matters, they now differ.
                self.u = np.nextafter(self.u, self.system.initial)
            if not self.method.memory_kernels:
                self._images = self.system.renewed(self.L_u, self.u)[None]
        self._accepted_lam = self.tried_lam = step.lam
        self.steps += 1
        if self.newton:
            self.predictor.take(step.start, step.width, unknowns[: self.method.order])
        self.size = float(self.system.space.quick_norms(self.u[None])[0])
        if of_lift is not None and self.lifts is not None:
            self.lifts, unknowns = self.lifts + of_lift[:: self.method.order], unknowns + of_lift
        self._remember(unknowns, step.width)

    def vectors(self, unknowns: Array, lift: Array | None) -> Array:
        """The rows that store the next step: U at its start and Y, both with the lift, and L U at its end."""
        order = self.method.order
        vectors = np.vstack([self.u, unknowns[:order], self.L_u + unknowns[order::order].sum(axis=0)])
        if lift is not None:
            vectors[:-1] += lift
        return vectors

    def _remember(self, unknowns: Array, width: float) -> None:
        def allowed(term: RememberedTerm, age: float) -> float:
            residual = self.barrier.allowed_in_history(term.derivative, self.elapsed + age)
            return residual / float(term.kernel.derivative.kernel(np.asarray(age)))

        self.history.append(unknowns, width, self.system.space.ceilings, allowed)
        self.convolved.append(unknowns[: self.method.order], width)

    def _lifts_at(self, times: Times) -> Array | None:
        """The lift and then its images, with the axes (image, time, column); 0 for one without a memory."""
        if (lift := self.system.forcing.lift(times)) is None:
            return None
        instant = [np.zeros_like(lift)] * self.method.memories[-1].is_instant
        return np.array([lift, *self.system.forcing.lift_images(times), *instant])

    def _withdrawn(self, time: float) -> Array:
        """The jump of u, and of its images, that samples cause at that time, which the state has reached."""
        jump = np.zeros((1 + len(self._images), len(self.u)))
        for times, concentration, per_concentration in self.system.withdrawals:
            if time in times:
                now = Times(self.origin, np.array([self.offset]), time)
                jump += concentration(self.held(now, self.system.forcing.lift(now))[0]) * per_concentration
        return jump

    def expected_barrier(self, offsets: Array) -> Array:
        """B on a step whose lambda is not yet known: the lower of those for the two latest lambdas."""
        barrier = self.barrier.at(offsets, self._accepted_lam)
        if self.tried_lam == self._accepted_lam:
            return barrier
        return np.minimum(barrier, self.barrier.at(offsets, self.tried_lam))

    def held(self, times: Times, lift: Array | None) -> Array:
        """A row per time: the present `u`, plus the lift of the Dirichlet data at that time."""
        return np.tile(self.u, (len(times.offsets), 1)) if lift is None else lift + self.u

    def data(self, times: Times, accuracy: float) -> Array:
        """f - g, a row per time, with the solution held at its present value."""
        forcing, accuracies = self.system.forcing, np.full(len(times.offsets), accuracy)
        data = forcing.source(times, accuracies)
        if self.system.nonlinearity:
            data -= self.system.nonlinearity.values(times, self.held(times, forcing.lift(times)), accuracies)
        return data

    def movement(self, piece: Times) -> tuple[float, float]:
        """How far u has moved from its initial value, or a new piece's data will move it; and its size."""
        system, rows = self.system, (self.u - self.system.initial)[None]
        if self.offset == 0:
            times = piece._replace(offsets=(piece.end - piece.origin) * _DRIVE_SAMPLES)
            rate = self.method.least_symbol(piece.end) + abs(system.lam)
            if system.nonlinearity:
                held = self.held(times, system.forcing.lift(times))
                rate += abs(system.nonlinearity.least_slope(times, held, self.barrier.radius))
            driven = self.data(times, 0.0) - sum(system.forcing.lift_images(times), self.L_u)
            rows = np.concatenate([rows, driven / rate])
        # One species can seed an instability, however far another moves. The least movement then counts.
        may_be_unstable = not self.settings.is_pilot and (self.settings.is_nonlinear or system.lam < 0)
        count = len(system.grouping.of_species) if may_be_unstable else 1
        owners = np.arange(len(self.u)) % count
        norms = np.array([system.space.quick_norms(rows * (owners == one)) for one in range(count)])
        moved = np.nan_to_num(norms, posinf=0).max(axis=1)
        least = max(moved[moved > 0].min(initial=moved.max()), _LEAST_SEED * moved.max())
        return float(least), float(system.space.quick_norms(self.u[None])[0])
