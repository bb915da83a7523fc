"""What was understood of a problem, without solving it."""

import numpy as np

from app.parallel import Comm, Resources, one_thread_per_rank
from app.problem.balance_form import warnings_on_form
from app.problem.equations import Species, Trapping
from app.problem.problem import Problem
from app.problem.schema import DEFAULT_TOLERANCE, Solver
from app.runs.planning import first_settings, initial_slope
from app.space.discretisation import Discretisation
from app.space.discretise import discretise

_MOST_LISTED = 20


def inspect(problem: Problem, comm: Comm) -> tuple[dict[str, str], list[str]]:
    """What `check` prints of a problem: its facts by name, and the warnings about its mesh and data."""
    with Resources() as resources, one_thread_per_rank():
        discretisation = discretise(problem, comm, resources)
        system, options = discretisation.systems.full, problem.case.solver
        settings = first_settings(problem, discretisation.systems)
        lam = system.lam + initial_slope(problem, system)
        if options.guarantee == "bound":
            settings.barrier().term(0.0, 1.0, False)  # refuses growth that is out of reach
        gain = settings.parameters.gain
        more = "" if options.strategy == "classical" else "; others are detected on the way"
        return {
            "equation": ("balance form; " if problem.case.is_balance else "")
            + "; ".join(_orders(one, problem.case.is_balance) for one in problem.species)
            + f", final time {problem.final_time:g}, {_kind(problem)}",
            **_space(problem, discretisation),
            "unknowns": str(discretisation.layout.dofs),
            "lambda": f"{lam:.6g}"
            + (f", or {lam + gain:.3g} with diffusion" if gain else "")
            + (" at t = 0; it is followed along the solution" if system.nonlinearity else ""),
            "breakpoints": _listed(list(settings.breakpoints)) + more,
            "solver": f"tolerance {_tolerance(options)} in the {options.norm} norm, "
            f"order {settings.method.order}, strategy {options.strategy}, controller {options.controller}"
            + "; the time error is estimated, as no theorem bounds it"
            * (not system.is_proven),
            "output times": _listed(problem.output_times),
        }, warnings_on_form(problem.case, problem.species) + discretisation.warnings


def _orders(species: Species, is_balance: bool) -> str:
    name = f"{species.name}{' (immobile)' * (not species.is_mobile)}: " * bool(species.name)
    if is_balance:
        usual = species.material.trappings
        own = {region: one.trappings for region, one in species.regions.items() if one.trappings != usual}
        return (
            name
            + _trapping(*usual)
            + "".join(f" (in {region}: {_trapping(*one)})" for region, one in own.items())
        )
    lower = "".join(f" plus {weight:g} of order {order:g}" for order, weight in species.derivative.lower)
    return f"{name}alpha = {species.derivative.alpha:g}{lower}"


def _trapping(trapping: Trapping) -> str:
    words = [f"alpha = {trapping.alpha:g}", *[f"decay = {trapping.decay:g}"] * bool(trapping.decay)]
    for order, weight, tempering in trapping.traps:
        words.append(
            f"traps {weight:g} of order {order:g}" + f" with tempering {tempering:g}" * bool(tempering)
        )
    return ", ".join(words)


def _kind(problem: Problem) -> str:
    if problem.is_nonlinear_in_u:
        return "nonlinear"
    return "linear" + ", with coefficients that change" * (not problem.is_linear)


def _tolerance(options: Solver) -> str:
    given = [f"{options.tolerance:g}"] if options.tolerance else []
    given += [f"{options.relative_tolerance:g} of the solution's size"] if options.relative_tolerance else []
    return " and ".join(given) or f"{DEFAULT_TOLERANCE:g} (of the solution's size, if that is small or huge)"


def _listed(times: list[float]) -> str:
    shown = ", ".join(f"{t:.10g}" for t in times[:_MOST_LISTED]) or "none"
    return shown if len(times) <= _MOST_LISTED else f"{shown}, ... ({len(times)} in all)"


def _space(problem: Problem, discretisation: Discretisation) -> dict[str, str]:
    elements = discretisation.elements
    if elements is None:
        return {"mesh": "a point (no space)"}
    domain = elements.domain
    cells = elements.mesh.topology.index_map(domain.dimension).size_global
    one = np.ones((1, discretisation.layout.size))
    measure = discretisation.observe(one)[0, discretisation.probe_count]
    body = {"spherical": 3, "cylindrical": domain.dimension + 1}.get(domain.symmetry, domain.dimension)
    by_formula = [f"{name} (by formula)" for name, region in problem.case.regions.items() if region.where]
    conditions = [
        f"{entry.type} on {', '.join(entry.on)}"
        + f" for {', '.join(entry.species or ())}" * bool(entry.species)
        for entry in problem.case.boundary
    ]
    conditions += [
        f"reservoir {name} on {', '.join(one.on)}" for name, one in (problem.case.reservoirs or {}).items()
    ]
    return {
        "mesh": f"{domain.dimension}D, {cells} cells ({elements.mesh.topology.cell_name()}), "
        f"{('length', 'area', 'volume')[body - 1]} {measure:.7g}, within {domain.bounding_box}"
        + (f", with {domain.symmetry} symmetry" if domain.symmetry else ""),
        "adapting": {"field": "to the whole field", "probes": "to the probes and totals"}[problem.adaptation]
        + f", from this mesh, up to {problem.max_unknowns:,} unknowns"
        if problem.adaptation
        else "no",
        "elements": f"Lagrange, degree {elements.degree}",
        "region tags": ", ".join([*map(str, domain.regions), *by_formula]) or "none",
        "boundary tags": ", ".join(map(str, domain.tagged_boundaries)) or "none",
        "sides": ", ".join(map(str, [*domain.sides, "all"])),
        "conditions": "; ".join([*conditions, "u = 0 elsewhere"])
        if conditions
        else "u = 0 on the whole boundary",
    }
