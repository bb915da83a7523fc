"""Warns where a loss has driven a solution of the balance form below 0, which the model allows."""

import numpy as np

from app.parallel import least, together
from app.problem.equations import Species
from app.problem.fields import ORIGIN, Field
from app.problem.problem import Problem
from app.problem.times import spread_times
from app.results.record import Record
from app.results.summary import error_in_time

# Of the solution's size: the undershoot of the elements to allow for, where their error is not known.
_UNDERSHOOT = 0.005
_MOST_TIMES, _MOST_PLACES = 50, 500


def negative_value_warnings(problem: Problem, record: Record) -> list[str]:
    """A warning if some species has a memory, a loss and no negative data, and is below 0. Collective."""
    summary, times = record.summary, [t for t in record.output_times if t > 0]
    suspects = [index for index, one in enumerate(problem.species) if _has_memory_and_loss(one)]
    if not (suspects and times and record.elements) or _has_negative_data(problem, record):
        return []
    in_space = summary["space_error_at_outputs"]
    error = (error_in_time(summary) or 0.0) + (_UNDERSHOOT * record.size if in_space is None else in_space)
    times = times[:: -1 - len(times) // _MOST_TIMES]
    lowest = np.array([[least(record.comm, row) for row in record.vectors(t)[suspects]] for t in times])
    if lowest.min() >= -2 * error:
        return []
    time, species = np.unravel_index(lowest.argmin(), lowest.shape)
    name = problem.names[suspects[species]] or "u"
    return [
        f"{name} falls to {lowest.min():.2g} at t = {times[time]:g}. A loss through reaction, nonlinear, a "
        "film or a clearance leaves what it removes in the memory of the flux, which can take a solution "
        "below 0. For a loss of all particles, trapped or not, use decay."
    ]


def _has_memory_and_loss(species: Species) -> bool:
    has_memory = any(one.alpha < 1 for material in species.materials for one in material.trappings)
    has_reaction = not all(one.reaction.is_zero and one.nonlinear.is_zero for one in species.materials)
    has_film = any(condition.type == "robin" for condition in species.conditions)
    has_sink = any(
        one.transfer or one.sample_times or not one.clearance.is_zero for one in species.reservoirs
    )
    return species.is_mobile and has_memory and (has_reaction or has_film or has_sink)


def _has_negative_data(problem: Problem, record: Record) -> bool:
    """Whether samples of the initial values, supplies and boundary values show a negative one."""
    elements, times = record.elements, spread_times(problem.final_time, _MOST_TIMES)
    x = elements.centres(elements.cells[:: 1 + len(elements.cells) // _MOST_PLACES])
    in_space: list[Field | None] = [
        field for one in problem.materials for field in (one.initial, one.source, one.supply)
    ]
    in_space += [condition.value for one in problem.species for condition in one.conditions]
    reservoirs = [reservoir for one in problem.species for reservoir in one.reservoirs]
    in_time = [point.value for one in problem.species for point in one.points] + [
        one.supply for one in reservoirs
    ]
    with together(record.comm):
        values = [field.values(x, times) for field in in_space if field and not field.needs_mesh]
        values += [field.values(ORIGIN, times) for field in in_time]
    is_negative = any((one < 0).any() for one in values) or any(one.initial < 0 for one in reservoirs)
    return bool(record.comm.allreduce(is_negative))
