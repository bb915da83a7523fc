"""A linear problem with separable data, in the coordinates of a small basis."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from app.problem.times import Array
from app.space.assembly.forcing import Forcing
from app.space.assembly.operators import Operators
from app.space.measures.norms import MaxNorm, Norm
from app.space.solvers.basis import MOST_TRIALS, Basis, SharedBasis
from app.space.solvers.basis_norms import BasisMaxNorm, BasisNorm
from app.space.solvers.resolvents import Resolvents
from app.space.solvers.step_solver import StepSolver
from app.space.solvers.trial_space import TrialSpace
from app.stepping.course import Course
from app.stepping.protocols import System

# Each shape of the data needs some ten vectors.
MOST_SHAPES = MOST_TRIALS // 10


class SmallSystem:
    """`system` is the long one in other coordinates, so the engine and the bound are the same."""

    def __init__(
        self,
        long: System,
        forcing: Forcing,
        operators: Operators,
        resolvents: Resolvents,
        norm: Norm,
        shared: SharedBasis | None,
    ) -> None:
        self._operators, elements = operators, operators.elements
        self.basis = Basis(operators.comm, elements.size, elements.dofs)
        if shared:
            noise = np.random.default_rng(0).normal(size=(1, elements.size))
            imprint = operators.stiffness(noise)[0] / operators.mass_diagonal
            self.basis = shared.take(operators.comm, operators.mass_digest, imprint, self.basis)
        resolvents.widen()
        if isinstance(norm, MaxNorm):
            small_norm: BasisNorm = BasisMaxNorm(self.basis, operators.volume, elements, norm)
        else:
            small_norm = BasisNorm(self.basis, operators.volume, operators.l2_norm_of_one)
        self._trials = TrialSpace(self.basis, operators, resolvents, small_norm)
        small_forcing = forcing.in_coordinates(self.coordinates, self.basis.is_lift)
        initial, operated = self.coordinates(np.array([long.initial, long.operated_initial]))
        self._data = np.concatenate([small_forcing.sources.extents(), operated[None]])
        space = StepSolver(MPI.COMM_SELF, self._trials, small_norm, self.basis.row_length)
        self.system = replace(
            long, space=space, forcing=small_forcing, initial=initial, operated_initial=operated
        )

    def coordinates(self, functions: Array) -> Array:
        """Of functions that each vanish at the Dirichlet nodes, or else are lifts."""
        operators, rows = self._operators, np.zeros((len(functions), self.basis.row_length))
        is_lift = np.array(
            operators.comm.allgather(functions[:, operators.boundaries.fixed].any(axis=1))
        ).any(axis=0)
        for kind in (True, False):
            if (chosen := is_lift == kind).any():
                rows[chosen] = self.basis.coordinates(functions[chosen], operators.whole_mass, kind)
        return rows

    def prepare(self, course: Course, share: float = 1.0) -> None:
        """Builds the basis that the course is likely to need, or one for that share of its tolerance."""
        operators = self._operators
        slowest = max(course.method.derivative.pace(course.final_time), -2 * operators.scales.least_reaction)
        level, rate = share * course.typical_level(), max(course.premises.rate, 0.0)
        with np.errstate(all="ignore"):
            self._trials.prepare(self._data, (slowest, operators.largest_eigenvalue), level, rate)
