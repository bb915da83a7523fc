"""The state of the integrator between two steps."""

import numpy as np

from app.problem.times import Array, Times
from app.stepping.barriers.steady import Barrier
from app.stepping.history import Histories
from app.stepping.newton import Newton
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
    """The solution `u` at the time `origin` + `offset`, with L u, the history and the barrier so far.

    `origin` is the latest breakpoint. `u` leaves out the lift of the Dirichlet data, and `size` is its norm.
    """

    def __init__(self, system: System, settings: IntegrationSettings, barrier: Barrier) -> None:
        self.system, self.settings, self.method, self.barrier = system, settings, settings.method, barrier
        self.u, self.L_u = system.initial.copy(), system.L_initial.copy()
        self.origin, self.offset = settings.breakpoints[0], 0.0
        self.last_width = self.size = 0.0
        self.steps = 0
        # Merging is overhead for short vectors. The choice must be the same on all ranks.
        merge_every = 3 if system.space.row_length > _LONG_VECTORS else 10
        self.history = Histories(self.method.kernels, system.grouping.columns, self.u, merge_every)
        parameters = settings.parameters
        is_relative = parameters.is_exacting and system.modes
        self.relative = RelativeAccuracy(system, parameters.tightening) if is_relative else None
        # The solver that works to rounding, if it is to be used. A pilot run has to stay cheap.
        is_exacting = parameters.is_exacting and not settings.is_pilot
        self.stages = system.stages if system.stages and (system.stages.is_cheap or is_exacting) else None
        self.newton = None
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

    def begin(self, term: Term) -> None:
        """Starts a piece at the term's breakpoint, and adds the term to the barrier."""
        self.barrier.add(term)
        self.origin, self.offset = term.time, 0.0

    def advance(self, step: Step, increments: Array, L_u_end: Array) -> None:
        """Moves to the end of an accepted step, and adds the step to the history."""
        self.u = self.u + increments[0]  # the other polynomials have zero mean
        self.L_u, self.offset, self.last_width = L_u_end, step.end, step.width
        if self.relative:
            if self.settings.is_reference:
                # Two runs may round alike. If the last digit matters, they now differ.
                self.u = np.nextafter(self.u, self.system.initial)
            self.L_u = self.system.renewed(self.L_u, self.u)
        self._accepted_lam = self.tried_lam = step.lam
        self.steps += 1
        variation, elapsed = float(self.system.space.ceilings(increments).sum()), self.elapsed

        def allowed(alpha: float, age: float) -> float:
            return self.barrier.allowed_in_history(alpha, elapsed, age)

        self.history.append(increments, step.width, variation, allowed)
        self.size = float(self.system.space.quick_norms(self.u[None])[0])

    def vectors(self, increments: Array, L_y: Array, lift: Array | None) -> Array:
        """The rows that store the next step: U at its start and Y, both with the lift, and L U at its end."""
        vectors = np.concatenate([self.u[None], increments, (self.L_u + L_y[0])[None]])
        if lift is not None:
            vectors[:-1] += lift
        return vectors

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
            rows = np.concatenate([rows, (self.data(times, 0.0) - self.L_u) / rate])
        # One species can seed an instability, however far another moves. The least movement then counts.
        may_be_unstable = not self.settings.is_pilot and (self.settings.is_nonlinear or system.lam < 0)
        count = len(system.grouping.of_species) if may_be_unstable else 1
        owners = np.arange(len(self.u)) % count
        norms = np.array([system.space.quick_norms(rows * (owners == one)) for one in range(count)])
        moved = np.nan_to_num(norms, posinf=0).max(axis=1)
        least = max(moved[moved > 0].min(initial=moved.max()), _LEAST_SEED * moved.max())
        return float(least), float(system.space.quick_norms(self.u[None])[0])
