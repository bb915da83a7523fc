"""The estimated error of a mesh, for one species or all, and when it is estimated."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from app.parallel import Comm, greatest, summed
from app.problem.problem import Problem

if TYPE_CHECKING:
    from app.space.meshes.grading import Aim, Marks

AUTO_LIMIT = 20_000
# Of the largest error of any goal. The error of one species may arise in another.
_LEAST_SHARE = 0.3


@dataclass(frozen=True)
class SpaceError:
    """The estimated error of a mesh. Its rate and place are those at the output times, if any is after 0."""

    at_any_time: float
    at_outputs: float | None
    rate: float  # the power of the cell size with which it falls
    place: list[float]  # where it is largest
    of_geometry: float | None  # what straight cells on a curved boundary add
    thin_layer: dict[str, Any] | None  # the worst that both degrees miss
    at_probes: float | None  # with the means, and the outflows over the volume
    warnings: list[str]  # about columns that the mesh gets wrong
    by_column: dict[str, float] = field(default_factory=dict)  # with the time error, in each one's units
    # For a mesh that adapts: the error that has to meet the tolerance, and where it arises.
    judged: float = 0.0
    # The same, with the errors of outflows and rates in units of u. A mesh at its limit need not meet it.
    with_flows: float = 0.0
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
            "column_errors": self.by_column or None,
        }


def of_all_species(comm: Comm, each: list[SpaceError], is_for_goals: bool) -> SpaceError:
    """The worst of each figure over the species, with marks that refine for all of them. Collective."""

    def largest(name: str) -> Any:
        return max((value for one in each if (value := getattr(one, name)) is not None), default=None)

    worst = max(each, key=lambda one: one.with_flows or one.at_outputs or one.at_any_time)
    if len(each) == 1:
        return worst
    layers = [one.thin_layer for one in each if one.thin_layer]
    return replace(
        worst,
        **{
            name: largest(name)
            for name in ("at_any_time", "at_outputs", "of_geometry", "at_probes", "judged")
        },
        thin_layer=max(layers, key=lambda layer: layer["error"], default=None),
        warnings=list(dict.fromkeys(warning for one in each for warning in one.warnings)),
        by_column={name: error for one in each for name, error in one.by_column.items()},
        marks=worst.marks and _merged_marks(comm, each, worst, _LEAST_SHARE * is_for_goals),
    )


def _merged_marks(comm: Comm, each: list[SpaceError], worst: SpaceError, least_share: float) -> "Marks":
    """For each cell, the marks of the species whose error there is furthest above what is aimed at."""

    def aim(one: SpaceError) -> float:
        assert one.marks and one.aim
        errors, power = one.marks.errors, one.aim.power
        total = (
            greatest(comm, errors)
            if power == math.inf
            else summed(comm, (errors**power).sum(keepdims=True))[0] ** (1 / power)
        )
        return max(one.aim.reduction * float(total), 1e-150)

    assert worst.marks
    parts = [np.array(part) for part in zip(*(one.marks or () for one in each), strict=True)]
    marks = type(worst.marks)._make(parts)
    shares = [
        max(one.with_flows / (worst.with_flows or 1.0), least_share) * aim(worst) / aim(one) for one in each
    ]
    errors = np.array(shares)[:, None] * marks.errors
    urgency = np.where(np.isfinite(marks.sizes), np.inf, errors)  # a thin layer keeps its focus
    chosen = type(marks)._make(part[urgency.argmax(axis=0), np.arange(errors.shape[1])] for part in marks)
    return chosen._replace(
        errors=errors.max(axis=0), sizes=marks.sizes.min(axis=0), is_forced=marks.is_forced.any(axis=0)
    )


def is_wanted(problem: Problem, unknowns: int) -> bool:
    choice = problem.case.solver.space_check
    return bool(unknowns <= AUTO_LIMIT if choice == "auto" else choice) and problem.case.mesh.shape != "point"
