"""Estimates the space error, by comparison with elements one degree higher."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from app.problem.problem import Problem
from app.runs.coordinates import in_best_coordinates
from app.runs.progress import PhaseListener
from app.space.discretisation import Discretisation
from app.stepping.course import Course
from app.stepping.steps import Step

if TYPE_CHECKING:
    from app.space.meshes.grading import Aim, Marks

AUTO_LIMIT = 20_000


@dataclass(frozen=True)
class SpaceError:
    """The rate and the place are those at the output times, if there are any after 0."""

    at_any_time: float
    at_outputs: float | None
    rate: float  # the power of the cell size with which it falls
    place: list[float]  # where it is largest
    of_geometry: float | None  # what straight cells on a curved boundary add
    thin_layer: dict[str, Any] | None  # the worst that both degrees miss
    at_probes: float | None  # with the means, and the outflows over the volume
    warnings: list[str]  # about what `at_probes` leaves out
    # For a mesh that adapts: the error that has to meet the tolerance, and where it arises.
    judged: float = 0.0
    marks: "Marks | None" = None
    aim: "Aim | None" = None

    def as_summary(self) -> dict[str, Any]:
        return {
            "space_error_estimate": self.at_any_time,
            "space_error_at_outputs": self.at_outputs,
            "space_error_at_probes": self.at_probes,
            "space_error_rate": self.rate,
            "space_error_place": self.place,
            "geometry_error_estimate": self.of_geometry,
            "thin_layer": self.thin_layer,
        }


def is_wanted(problem: Problem, unknowns: int) -> bool:
    choice = problem.case.solver.space_check
    return bool(unknowns <= AUTO_LIMIT if choice == "auto" else choice) and problem.case.mesh.shape != "point"


def estimate(
    problem: Problem,
    discretisation: Discretisation,
    course: Course,
    steps: list[Step],
    goal: str | None,
    on_phase: PhaseListener,
) -> SpaceError:
    """From the largest difference at any time, and at the output times after 0.

    `goal` is "field" or "probes" for a mesh that adapts.
    """
    from app.runs.two_degrees import compare_degrees

    done = partial(on_phase, "checking the error of the mesh")
    done(None)
    return in_best_coordinates(partial(compare_degrees, problem, discretisation, course, steps, goal, done))
