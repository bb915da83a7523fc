"""Puts the parts of a finite element discretisation together."""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
from petsc4py import PETSc

from app.errors import InputError
from app.linear_algebra import by_species, interleaved, of_one_species
from app.parallel import Comm, greatest
from app.problem.problem import Problem
from app.problem.times import Array, Times, first_instant
from app.space.algebra.matrix import Matrix
from app.space.algebra.pencil import Pencil
from app.space.assembly.coupled import CoupledPencil
from app.space.assembly.forcing import Forcing
from app.space.assembly.invariant_ranges import SpeciesData, invariant_ranges
from app.space.assembly.nonlinearity import Nonlinearity, Scales
from app.space.assembly.reactions import Reactions
from app.space.assembly.regions import Regions
from app.space.assembly.reservoirs import ReservoirBorder
from app.space.assembly.samples import withdrawals
from app.space.assembly.subdomains import find_subdomains
from app.space.assembly.weighted_norm import Jacobian, WeightedNorm
from app.space.discretisation import Discretisation, Reuse, Systems
from app.space.fine_data.places import worst_point
from app.space.measures.distances import DistanceMeter
from app.space.measures.measurements import Measured, Measurements
from app.space.measures.norms import L2Norm, MaxNorm, Norm, SpeciesNorm
from app.space.meshes.building import build_domain
from app.space.meshes.domain import Domain
from app.space.meshes.elements import Elements
from app.space.meshes.numbering import mesh_layout
from app.space.reduced_system import MOST_SHAPES, ReducedSystem
from app.space.solvers.banded_solver import BandedSolver
from app.space.solvers.blended_iteration import BlendedIteration
from app.space.solvers.krylov_subspace import RationalKrylovSubspace
from app.space.solvers.modes import ArnoldiModes
from app.space.solvers.resolvents import Resolvents
from app.space.solvers.stage_solver import stage_solver
from app.space.solvers.step_solver import StepSolver
from app.space.species_parts import SpeciesParts
from app.space.stability.analysis import Stability
from app.space.stability.coupling import Coupling, initial_jacobians
from app.space.stability.exchange import Exchange, best_exchange
from app.space.stability.rounding import gathered_rounding, rounding
from app.space.stability.theorems import Theorems
from app.space.switched_system import SwitchedSystem
from app.stepping.collocation import shifts_at
from app.stepping.growth import MODEST_GROWTH, largest_growth
from app.stepping.protocols import Space, System
from app.stepping.step_equations import Grouping

# What passes from one species to another is projected, which may magnify it once more.
_BY_COUPLING = 1.25
# Above this Peclet number of the domain, a reduced basis is so large that it pays only on long rows.
_TRAVELLING, _FEW_NODES = 100.0, 5000


def domain_of(problem: Problem, comm: Comm) -> Domain:
    """The mesh that the case gives, or that adapting starts from."""
    if PETSc.ScalarType is not np.float64:
        raise InputError("this PETSc is not real and double precision; install the real build of DOLFINx")
    mesh, words = problem.case.mesh, {word for condition in problem.case.boundary for word in condition.on}
    return build_domain(mesh, problem.folder, words, comm, problem.check_dimension, problem.planes)


def elements_on(domain: Domain, problem: Problem) -> Elements:
    """The problem's elements on that domain, with a node for each of its reservoirs."""
    return Elements(domain, problem.case.mesh.degree, len(problem.case.reservoirs or ()))


class Parts:
    """The operators, loads and couplings of all species on given elements, which make a `Discretisation`."""

    def __init__(self, problem: Problem, elements: Elements, resources: ExitStack, reuse: Reuse) -> None:
        self._problem, self.elements, self._reuse = problem, elements, reuse
        state, border = (
            _typical_state(problem, elements),
            ReservoirBorder(elements, problem.case.keyed("reservoirs")),
        )
        self.species = [
            SpeciesParts(problem, index, elements, state, resources, border, reuse)
            for index in range(len(state))
        ]
        self.operators, self._count = [one.operators for one in self.species], len(self.species)
        self._is_l2 = problem.case.solver.norm == "l2"
        self._l2_norms = [L2Norm(operators) for operators in self.operators if self._is_l2]
        self._norm_of_one = max(one.l2_norm_of_one for one in self.operators) if self._is_l2 else 1.0
        subdomains = find_subdomains(
            elements, [one.regions.materials for one in self.species], problem.final_time
        )
        self.loads = [one.make_loads(subdomains, self._norm_of_one) for one in self.species]
        self._couplings = {
            (species, other): operators.coupling(other)
            for species, operators in enumerate(self.operators)
            for other in sorted(operators.coefficients.coupled_species)
        }
        self._variations = {index: one.variation for index, one in enumerate(self.species) if one.variation}
        has_g = any(loads.has_g for loads in self.loads)
        if has_g and problem.is_papers_equation:
            self._keep_clear_of_singularities()
        parts = [loads.nonlinear_parts(species) for species, loads in enumerate(self.loads) if has_g]
        by_subdomain = [list(one) for one in zip(*parts, strict=True)]
        self._reactions = Reactions(elements.comm, by_subdomain, self._count, elements.size)
        is_coupled = bool(self._reactions.parts or self._couplings)
        self._theorems = Theorems.of(problem.species, self.operators, is_coupled)

    def _keep_clear_of_singularities(self) -> None:
        """Has g continued beyond the range of the true solution, if it is singular there."""
        each = [
            SpeciesData(one.operators, one.species.points, self._problem.final_time) for one in self.species
        ]
        ranges = invariant_ranges(each)
        for loads in self.loads:
            loads.ranges = ranges

    def discretisation(self) -> Discretisation:
        systems, probes = self.systems, self._problem.case.output.probes
        measurements = Measurements(self.elements.comm, self.measured, self._couplings, len(probes))
        warnings = list(self.elements.domain.warnings)
        for one, measured in zip(self.species, self.measured, strict=True):
            for part in (one.regions, one.operators.data_checks, measured.observables):
                warnings += part.warnings
        return Discretisation(
            systems,
            mesh_layout(self.elements).of_species(self._count),
            measurements,
            measurements.probe_count,
            self._errors,
            self.operators,
            measurements,
            list(dict.fromkeys(warnings)),
        )

    @cached_property
    def measured(self) -> list[Measured]:
        return [one.measured(loads) for one, loads in zip(self.species, self.loads, strict=True)]

    def _errors(self, rows: Array, times: Times) -> Array:
        parts = by_species(rows, self._count)
        errors = np.array([meter.errors(parts[index], times) for index, meter in self._meters.items()])
        return errors.max(axis=0)

    @cached_property
    def _meters(self) -> dict[int, DistanceMeter]:
        """A meter of the error for each species that has an exact solution, by the species' index."""
        return {
            index: DistanceMeter(one.operators, self._problem.case.solver.norm)
            for index, one in enumerate(self.species)
            if any(material.exact for material in one.species.materials)
        }

    @cached_property
    def systems(self) -> Systems:
        problem, elements = self._problem, self.elements
        initial = interleaved([loads.initial()[None] for loads in self.loads])
        stability, coupling, stiffening = self._stability(initial)
        pencil = self._pencil(coupling)
        of_species = [problem.derivatives.index(one.derivative) for one in problem.species]
        grouping = Grouping(of_species, elements.size)
        slowest = np.array([derivative.symbol_at(problem.final_time) for derivative in problem.derivatives])
        resolvents = self.species[0].resolvents
        if self._count > 1:
            resolvents = Resolvents(pencil, slowest.tolist(), problem.case.solver.petsc, grouping)
        exchange = Exchange(coupling.weighted_norm, stability.lam)
        if self._couplings and self._reuse.lam is None and not (self._reactions.parts or self._variations):
            exchange = best_exchange(coupling, pencil, resolvents)
        if self._count > 1:
            norm = SpeciesNorm(elements, exchange.weights, self._l2_norms)
            amplification = _BY_COUPLING * exchange.gathering * stability.amplification
            stability = Stability(norm, exchange.lam, amplification=amplification)
        # A memory is no longer positive definite under a growing weight, and a reservoir has no reaction.
        most_lam = math.inf if problem.is_papers_equation else 0.0
        if not problem.is_papers_equation:
            stability = Stability(
                stability.norm, min(stability.lam, 0.0), amplification=stability.amplification
            )
        by_term = resolvents
        if len(problem.memories) > 1:
            shifts = shifts_at(problem.derivatives, problem.memories, problem.final_time).tolist()
            by_term = Resolvents(pencil, shifts, problem.case.solver.petsc, grouping)
        forcing, nonlinearity = self._forcing(exchange.weights), None
        if self._reactions.parts or self._variations:
            extra_rates = coupling.own_rates - coupling.own_rates.min()
            scales = Scales(self._norm_of_one, coupling.weighted_norm, extra_rates, True)
            nonlinearity = Nonlinearity(
                elements.comm,
                self._reactions,
                self._variations,
                pencil,
                scales,
                problem.final_time,
                bool(problem.case.reservoirs),
            )
        is_switched = self._is_switched and stability.lam >= 0
        # An estimate has to see each species and each growing mode, which a reduced basis hides.
        may_estimate = bool(nonlinearity) or self._may_outgrow_bound(stability)
        has_few_shapes = forcing.is_separable and forcing.shape_count <= MOST_SHAPES
        has_basis = has_few_shapes and (is_switched or not may_estimate) and not self._is_banded
        if (nonlinearity or len(slowest) > 1 or not forcing.is_separable) and not has_basis:
            pencil.expect_many_mass_solves()
        full = System(
            self._space(pencil, by_term, stability.norm),
            forcing,
            nonlinearity,
            stage_solver(pencil, problem.is_nonlinear_in_u) if may_estimate else None,
            initial[0],
            pencil.images(initial),
            stability.lam,
            stability.comparison,
            stability.amplification,
            *rounding(pencil, resolvents, slowest, stiffening),
            sorted(forcing.found_jumps),
            grouping,
            str(exchange),
            gathered_rounding(pencil, resolvents, slowest, stability.norm),
            ArnoldiModes(pencil, resolvents) if may_estimate else None,
            pencil.mended,
            pencil.images,
            withdrawals(self.operators, pencil),
            self._theorems.give_a_bound(problem.case.solver),
            most_lam,
            BlendedIteration(pencil, by_term, nonlinearity, stability.norm) if nonlinearity else None,
        )
        if not has_basis:
            return Systems(full)

        def L_u_end(vectors: Array) -> Array:
            return pencil.mended(vectors[-1], forcing.without_lift(vectors[:1] + vectors[1:2])[0])

        parts = full, forcing, pencil, by_term, stability.norm
        if is_switched:
            resolvents_for = partial(
                Resolvents, slowest=slowest.tolist(), options=problem.case.solver.petsc, grouping=grouping
            )
            return Systems(
                full, cache(partial(SwitchedSystem, *parts, resolvents_for)), L_u_end, is_switched=True
            )
        reduced = partial(ReducedSystem, *parts, self._reuse.basis)
        return Systems(full, cache(reduced), L_u_end, not problem.memories[0].is_instant)

    def _space(self, pencil: Pencil, resolvents: Resolvents, norm: Norm) -> Space:
        if self._is_banded:
            return BandedSolver(pencil, norm)
        subspace = RationalKrylovSubspace(pencil, resolvents)
        return StepSolver(pencil.comm, subspace, norm, pencil.dofs, 1 / norm.shares)

    @property
    def _is_banded(self) -> bool:
        """Whether a drift dominates a linear problem in 1D that the `BandedSolver` can take."""
        problem, elements = self._problem, self.elements
        is_small = elements.comm.size == 1 and elements.domain.dimension == 1 and elements.dofs <= _FEW_NODES
        is_plain = problem.is_papers_equation and problem.is_linear and len(problem.derivatives) == 1
        return is_small and is_plain and any(one.scales.domain_peclet > _TRAVELLING for one in self.operators)

    @property
    def _is_switched(self) -> bool:
        """Whether the problem is linear with one operator, which changes only at the run's breakpoints."""
        problem, variations = self._problem, self._variations.values()
        return (
            bool(variations)
            and all(one.is_piecewise_constant for one in variations)
            and not (self._reactions.parts or problem.sample_times)
            and problem.memories[0].is_instant
            and set(problem.switching_times) <= set(problem.breakpoints)
        )

    def _may_outgrow_bound(self, stability: Stability) -> bool:
        """Whether a steady linear problem may grow so much that it turns to an estimate."""
        problem = self._problem
        if stability.lam >= 0 or problem.case.solver.guarantee != "estimate":
            return False
        rate = stability.lam + stability.comparison(0.0).gain
        return (
            self._count > 1 or largest_growth(problem.derivatives, -rate, problem.final_time) > MODEST_GROWTH
        )

    def _stability(self, initial: Array) -> tuple[Stability, Coupling, float]:
        """The bound's constants before species are weighed, their coupling, and by what factor A grows."""
        elements, (first, *others), is_checked = self.elements, self.species, self._reuse.lam is None
        l2_norms = self._l2_norms
        own_norm = MaxNorm(elements, l2_norms[0] if l2_norms and not others else None)
        if not is_checked:
            found = [(Stability(own_norm, one.least_rate), 1.0) for one in self.operators]
        elif not self._problem.is_papers_equation and self._is_l2 and self._theorems.in_l2:
            found = [(Stability(l2_norms[0], first.operators.least_rate), 1.0)]
        elif (
            self._is_l2
            and self._problem.is_papers_equation
            and not (others or self._reactions.parts or self._variations)
        ):
            found = [(first.analysis.in_l2_norm(), 1.0)]
        else:  # a g that is taken at the nodes is monotone only pointwise
            found = [one.worst_stability(own_norm) for one in self.species]
        coupling = self._coupling(np.array([own.lam for own, _ in found]), initial)
        stability, stiffening = found[0][0], max(factor for _, factor in found)
        if others:
            weights = coupling.weighted_norm
            lam = float(coupling.own_rates.min() if self._reactions.parts else coupling.least_rate(weights))
            stability = Stability(own_norm, lam, amplification=max(own.amplification for own, _ in found))
        elif l2_norms and not is_checked:
            stability = Stability(l2_norms[0], stability.lam)
        if self._reuse.lam is not None:
            stability = replace(stability, lam=self._reuse.lam)
        return stability, coupling, stiffening

    def _coupling(self, own_rates: Array, initial: Array) -> Coupling:
        problem, comm, jacobians = self._problem, self.elements.comm, list[Jacobian]()
        held = list[Array]()
        if self._count > 1 and self._reactions.parts:
            start, zero = first_instant(problem.final_time), np.zeros((1, self.elements.size))
            lifts = [loads.forcing.lift(start) for loads in self.loads]
            u = initial + interleaved([zero if lift is None else lift for lift in lifts])
            jacobians = initial_jacobians(self._reactions, u, start, greatest(comm, np.abs(u)))
        elif self._count > 1:
            rates = [operators.coefficients.rates_anywhere for operators in self.operators]
            jacobians = [
                {(one, one): rates[one]() for one in range(self._count)}
                | {pair: rates[pair[0]](pair[1]) for pair in self._couplings}
            ]
            own_rates = own_rates - [operators.least_rate for operators in self.operators]
            held = [operators.coefficients.capacities_anywhere() for operators in self.operators]
        return Coupling(comm, jacobians, own_rates, problem.derivatives, problem.final_time, True, held)

    def _pencil(self, coupling: Coupling) -> Pencil:
        if self._count == 1:
            return self.operators[0]
        varying = {(own, other) for own, one in self._variations.items() for other in one.unknowns}
        pairs = self._reactions.pairs | varying
        if self._reactions.parts:
            least_rate = min(one.least_rate for one in self.operators)
            return CoupledPencil(self.operators, {}, pairs, np.ones(self._count), least_rate)
        least_rate = min(coupling.least_eigenvalue, max(coupling.least_rate(coupling.weighted_norm), 0.0))
        return CoupledPencil(self.operators, self._couplings, pairs, coupling.balancing_factors(), least_rate)

    def _forcing(self, norm: WeightedNorm) -> Forcing:
        each = [loads.forcing for loads in self.loads]
        forcing = each[0].of_all_species(each, norm)
        for (species, other), matrix in self._couplings.items():
            forcing.sources.add_mapped(each[other].lifts, partial(self._source_of_lifts, species, matrix))
        return forcing

    def _source_of_lifts(self, species: int, coupling: Matrix, lifts: Array) -> Array:
        return of_one_species(self.operators[species].as_functions(-coupling(lifts)), species, self._count)


def _typical_state(problem: Problem, elements: Elements) -> list[float]:
    """Each species' initial value where the first one's is largest; zeros unless a coefficient needs u."""
    if not problem.field_without_bound:
        return [0.0] * len(problem.species)
    middle = elements.reference_nodes.mean(axis=0, keepdims=True)
    values = np.zeros((len(problem.species), len(elements.cells)))
    for row, species in zip(values, problem.species, strict=True):
        for material, cells in Regions(species, problem.names, elements).materials:
            row[cells] = elements.sample_scalar(material.initial, middle, cells, must_be_finite=False)[:, 0]
    values = np.nan_to_num(values, posinf=0, neginf=0)
    return worst_point(elements.comm, values, np.abs(values[0]))
