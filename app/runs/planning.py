"""Chooses the order and the barrier with which a discretised problem is first tried."""

from dataclasses import replace

from app.problem.problem import Problem
from app.problem.schema import DEFAULT_TOLERANCE
from app.problem.times import first_instant
from app.runs.attempts import MeshPlan, is_hopeless
from app.space.discretisation import Systems
from app.stepping.barriers.onset import rise_power, rise_time
from app.stepping.barriers.parameters import BarrierParameters, Comparison
from app.stepping.collocation import collocation
from app.stepping.growth import MODEST_GROWTH, largest_growth
from app.stepping.protocols import System
from app.stepping.settings import IntegrationSettings

# Where the cost is Python's overhead per step, the highest order wins; where it is vectors per step,
# not quite.
_SHORT_ROWS, _SHORT_NONLINEAR_ROWS = 5000, 500
# Room above the growth that the first slope of g predicts, so that a run seldom has to be redone.
_GROWTH_MARGIN = 1.7


def best_order(system: System) -> int:
    """The fastest order for full-order vectors."""
    return 8 if system.space.row_length <= (_SHORT_NONLINEAR_ROWS if system.iteration else _SHORT_ROWS) else 6


def initial_slope(problem: Problem, system: System) -> float:
    """The least slope of g at t = 0; 0 if there is no g."""
    if system.nonlinearity is None:
        return 0.0
    start = first_instant(problem.final_time)
    lift = system.forcing.lift(start)
    u = system.initial[None] + (0 if lift is None else lift)
    system.nonlinearity.require_finite(start, u)
    size = float(system.space.quick_norms(u)[0])
    radius = problem.case.solver.tolerance or DEFAULT_TOLERANCE * (min(size, 1.0) or 1.0)
    return system.nonlinearity.least_slope(start, u, radius)


def first_settings(problem: Problem, systems: Systems, mesh: MeshPlan | None = None) -> IntegrationSettings:
    """The settings of the first attempt. A tolerance that depends on the solution's size is provisional."""
    system = systems.full
    order = 8 if systems.reduced else best_order(system)
    options, slope = problem.case.solver, initial_slope(problem, system)
    is_nonlinear = system.nonlinearity is not None
    is_the_papers = options.growth == "restart" and system.lam < 0 and not is_nonlinear
    gain, cost = Comparison() if is_the_papers else system.comparison(slope)
    growth = 1.0
    if (is_nonlinear or len(problem.derivatives) > 1) and (rate := system.lam + gain + slope) < 0:
        predicted = largest_growth(problem.derivatives, -rate, problem.final_time)
        # A steep start may end in blow-up, or be over at once. Finding that out needs no tight barrier.
        growth = _GROWTH_MARGIN * predicted if predicted < MODEST_GROWTH else 1.0
    is_informed = options.breakpoints != "detect" and options.strategy != "classical"
    rise = rise_time(problem.derivatives, problem.final_time)
    tolerance = options.tolerance or DEFAULT_TOLERANCE
    parameters = BarrierParameters(
        tolerance, system.lam, gain, cost, growth, rise_time=rise, weighing=system.weighing
    )
    parameters = replace(parameters, rise_power=rise_power(problem.memories), is_proven=system.is_proven)
    if mesh:
        parameters = replace(parameters, time_share=mesh.time_share, tolerance=mesh.tolerance or tolerance)
    settings = IntegrationSettings(
        collocation(
            problem.derivatives, order if options.order == "auto" else options.order, problem.memories
        ),
        options,
        problem.final_time,
        sorted({*problem.breakpoints, *system.found_jumps}) if is_informed else problem.breakpoints,
        options.weights,
        parameters,
        system.amplification,
        is_nonlinear,
        () if is_informed else sorted({*problem.switching_times, *system.found_jumps}),
        problem.hides_jumps,
    )
    if problem.field_without_bound or is_hopeless(settings, system.lam + slope, 0.0):
        return replace(settings, parameters=parameters.estimating())
    return settings
