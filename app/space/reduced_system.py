"""A linear problem with separable data, in the coordinates of a reduced basis."""

import math
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from app.problem.times import Array
from app.space.algebra.pencil import Pencil
from app.space.assembly.forcing import Forcing
from app.space.measures.norms import MaxNorm, Norm
from app.space.solvers.basis import MOST_TRIALS, Basis, SharedBasis
from app.space.solvers.basis_norms import BasisMaxNorm, BasisNorm
from app.space.solvers.resolvents import Resolvents
from app.space.solvers.step_solver import StepSolver
from app.space.solvers.trial_space import TrialSpace
from app.stepping.collocation import Collocation
from app.stepping.protocols import GatheredRounding, System, Withdrawal
from app.stepping.settings import IntegrationSettings

# Each shape of the data needs some ten vectors.
MOST_SHAPES = MOST_TRIALS // 10
_SHIFT_RATIO = 3.0
_SHORTEST_TIME = 1e-100


class ReducedSystem:
    """Holds `system`: the full-order one in reduced coordinates, for the same engine and the same bound."""

    def __init__(
        self,
        full: System,
        forcing: Forcing,
        pencil: Pencil,
        resolvents: Resolvents,
        norm: Norm,
        shared: SharedBasis | None,
    ) -> None:
        self._pencil = pencil
        self.basis = Basis(pencil.comm, pencil.size, pencil.dofs, full.grouping, len(pencil.parts))
        if shared and len(pencil.parts) == 1:
            noise = np.random.default_rng(0).normal(size=(1, pencil.size))
            sketch = pencil.stiffness(noise)[0] / pencil.mass_diagonal
            # The defects of several species are measured by their shares, which the next run may change.
            digest = pencil.digest if pencil.count == 1 else None
            self.basis = shared.take(pencil.comm, pencil.mass_digest, digest, sketch, self.basis)
        self.basis.shares, self.basis.tied_up = norm.shares, pencil.tied_up if pencil.ties else None
        resolvents.widen_spacing()
        if isinstance(norm, MaxNorm):
            reduced_norm: BasisNorm = BasisMaxNorm(self.basis, pencil, norm)
        else:
            reduced_norm = BasisNorm(self.basis, pencil, float(norm.sizes(np.ones((1, pencil.size)))[0]))
        self._trials = TrialSpace(self.basis, pencil, resolvents, reduced_norm)
        self._forcing = reduced_forcing = forcing.in_coordinates(self.coordinates, self.basis.is_lift)
        initial, L_u = np.split(self.coordinates(np.vstack([full.initial, full.L_initial])), [1])
        withdrawals = [self._withdrawal_in_basis(one) for one in full.withdrawals]
        self._sources = reduced_forcing.sources.extents()
        self._data = np.concatenate([self._sources, *(one.extents() for one in reduced_forcing.images), L_u])
        self._held = np.vstack([initial, reduced_forcing.lifts.extents()])
        space = StepSolver(MPI.COMM_SELF, self._trials, reduced_norm, self.basis.row_length)
        self.system = replace(
            full,
            space=space,
            forcing=reduced_forcing,
            initial=initial[0],
            L_initial=L_u,
            grouping=self.basis.grouping,
            withdrawals=withdrawals,
            images=None,
            gathered_rounding=full.gathered_rounding and self._in_basis(full.gathered_rounding, reduced_norm),
        )

    def _withdrawal_in_basis(self, full: Withdrawal) -> Withdrawal:
        def concentration(row: Array) -> float:
            return full.concentration(self.basis.expanded(row[None])[0])

        return Withdrawal(full.times, concentration, self.coordinates(full.jump))

    def _in_basis(self, full: GatheredRounding, norm: BasisNorm) -> GatheredRounding:
        def effect(u: Array, L_u: Array) -> float:
            counted = float(norm.defects(L_u[None])[0])  # in the residual
            return full.effect(*self.basis.expanded(np.array([u, L_u]))) - counted / full.symbol

        return replace(full, effect=effect)

    def coordinates(self, functions: Array) -> Array:
        """Reduced coordinates of full-order functions, each a lift or 0 at Dirichlet nodes. Q may grow."""
        pencil, rows = self._pencil, np.zeros((len(functions), self.basis.row_length))
        is_lift = np.array(pencil.comm.allgather(functions[:, pencil.fixed].any(axis=1))).any(axis=0)
        for kind in (True, False):
            if (chosen := is_lift == kind).any():
                rows[chosen] = self.basis.coordinates(functions[chosen], pencil.whole_mass, kind)
        return rows

    def prepare(self, settings: IntegrationSettings, share: float = 1.0) -> None:
        """Builds the trial space before the stepping, for `share` times the tolerance of the settings."""
        if not settings.parameters.is_estimate:  # whose barrier is known only on the way
            loads = np.vstack([self._data, *self._of_samples(settings.final_time)])
            self._build_trial_space(self._pencil, loads, settings, share)

    def _build_trial_space(
        self, pencil: Pencil, loads: Array, settings: IntegrationSettings, share: float
    ) -> None:
        slowest = max(settings.method.least_symbol(settings.final_time), -2 * pencil.least_rate)
        shifts = _sample_shifts(settings.method, settings.final_time, slowest, pencil.largest_eigenvalue)
        level, rate = share * settings.typical_level(), max(settings.parameters.rate, 0.0)
        with np.errstate(all="ignore"):
            self._trials.prepare(loads, shifts, level, rate)

    def _of_samples(self, final_time: float) -> list[Array]:
        """The images of the samples' jumps, for a concentration as large as the data can make it."""
        if not self.system.withdrawals:
            return []
        rows = np.vstack([self._held, final_time * self._sources])
        size = float(self.system.space.quick_norms(rows).max())
        return [size * one.jump[1:] for one in self.system.withdrawals]


def _sample_shifts(method: Collocation, final_time: float, lowest: float, highest: float) -> Array:
    """Rising rows of shifts, at times that cover [lowest, highest] for each of them."""
    if len(method.derivatives) * len(method.memories) == 1:
        count = math.ceil(math.log(max(highest / lowest, 1.0), _SHIFT_RATIO)) + 1
        return np.geomspace(lowest, max(lowest, highest), count)[:, None]
    time, rows = final_time, [method.shifts_at(final_time)]
    while time > _SHORTEST_TIME and rows[-1].min() < highest:
        shifts = method.shifts_at(time := time / _SHIFT_RATIO)
        # A shift above all eigenvalues has nothing more to show.
        if (np.minimum(shifts, _SHIFT_RATIO * highest) > 0.9 * _SHIFT_RATIO * rows[-1]).any():
            rows.append(shifts)
    first = int(np.searchsorted(np.min(rows, axis=1), lowest / 2))
    return np.array(rows[min(first, len(rows) - 1) :])
