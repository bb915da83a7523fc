"""A linear problem with separable data, in the coordinates of a reduced basis."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from app.problem.derivative import Derivative
from app.problem.times import Array
from app.space.algebra.pencil import Pencil
from app.space.assembly.forcing import Forcing
from app.space.measures.norms import MaxNorm, Norm
from app.space.solvers.basis import MOST_TRIALS, Basis, SharedBasis
from app.space.solvers.basis_norms import BasisMaxNorm, BasisNorm
from app.space.solvers.resolvents import Resolvents
from app.space.solvers.step_solver import StepSolver
from app.space.solvers.trial_space import TrialSpace
from app.stepping.protocols import GatheredRounding, System
from app.stepping.settings import IntegrationSettings

# Each shape of the data needs some ten vectors.
MOST_SHAPES = MOST_TRIALS // 10
_SHIFT_RATIO = 3.0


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
        self.basis = Basis(pencil.comm, pencil.size, pencil.dofs, full.grouping)
        if shared:
            noise = np.random.default_rng(0).normal(size=(1, pencil.size))
            sketch = pencil.stiffness(noise)[0] / pencil.mass_diagonal
            # The defects of several species are measured by their shares, which the next run may change.
            digest = pencil.digest if pencil.count == 1 else None
            self.basis = shared.take(pencil.comm, pencil.mass_digest, digest, sketch, self.basis)
        self.basis.shares = norm.shares
        resolvents.widen_spacing()
        if isinstance(norm, MaxNorm):
            reduced_norm: BasisNorm = BasisMaxNorm(self.basis, pencil, norm)
        else:
            reduced_norm = BasisNorm(self.basis, pencil, float(norm.sizes(np.ones((1, pencil.size)))[0]))
        self._trials = TrialSpace(self.basis, pencil, resolvents, reduced_norm)
        reduced_forcing = forcing.in_coordinates(self.coordinates, self.basis.is_lift)
        initial, L_u = self.coordinates(np.array([full.initial, full.L_initial]))
        self._data = np.concatenate([reduced_forcing.sources.extents(), L_u[None]])
        space = StepSolver(MPI.COMM_SELF, self._trials, reduced_norm, self.basis.row_length)
        self.system = replace(
            full,
            space=space,
            forcing=reduced_forcing,
            initial=initial,
            L_initial=L_u,
            grouping=self.basis.grouping,
            gathered_rounding=full.gathered_rounding and self._in_basis(full.gathered_rounding, reduced_norm),
        )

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
        pencil = self._pencil
        slowest = max(settings.method.least_symbol(settings.final_time), -2 * pencil.least_rate)
        shifts = _sample_shifts(settings.method.derivatives, slowest, pencil.largest_eigenvalue)
        level, rate = share * settings.typical_level(), max(settings.parameters.rate, 0.0)
        with np.errstate(all="ignore"):
            self._trials.prepare(self._data, shifts, level, rate)


def _sample_shifts(derivatives: Sequence[Derivative], lowest: float, highest: float) -> Array:
    """Rising rows of a shift per derivative: the symbols at times that cover [lowest, highest] for each."""
    count = math.ceil(math.log(max(highest / lowest, 1.0), _SHIFT_RATIO)) + 1
    symbols = np.geomspace(lowest, max(lowest, highest), count)
    if len(derivatives) == 1:
        return symbols[:, None]
    times = np.unique([max(one.time_of(s), 1e-100) for one in derivatives for s in symbols.tolist()])
    shifts = np.array([[one.symbol_at(time) for one in derivatives] for time in times[::-1].tolist()])
    return shifts[min(np.searchsorted(shifts.min(axis=1), lowest / 2), len(shifts) - 1) :]
