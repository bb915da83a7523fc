"""Error indicators for adaptive refinement: in which cells the space error arises, and not where it shows.

A cell's *roughness* is how far the solution of the higher degree is from any polynomial of the lower there.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import basix
import numpy as np

from app.parallel import greatest, summed
from app.problem.times import Array
from app.space.assembly.operators import Operators
from app.space.measures.cell_geometry import beyond_degree
from app.space.measures.distances import DistanceMeter, root_sum_of_squares
from app.space.measures.medium import Medium, Missed
from app.space.measures.space_error import Assessor
from app.space.meshes.elements import Elements
from app.space.meshes.grading import Aim, Marks
from app.space.meshes.locating import nearest_cells
from app.space.meshes.whole import sides_of

# The error counts as carried in from other times once it is this many times what the cells now explain.
_CARRIED = 10.0
# Otherwise, earlier roughness counts with this share of its mean over time.
_SHARE_OF_THE_PAST = 0.03
# A cell does not resolve the solution while its roughness is this share of the solution's range in it.
_UNRESOLVED = 0.03
# The error of a probe or total over the difference between the degrees, for resolved cells and for others.
_SMOOTH_ALLOWANCE, _ROUGH_ALLOWANCE = 1.5, 3.0
# The exponent that stands for a layer or peak that is thinner than its cell.
_THIN = 0.9
# Of the solution's range in an interval: the error of a jump of a coefficient inside it. The two degrees
# can misplace it alike.
_MISPLACED_JUMP = 0.15
# Of the way from the middle of a side to that of the cell: from where to where, and at how many points.
_SLIVER_DEPTHS = (1e-6, 0.3, 40)
# The product of two roughnesses in the energy overstates an error. The residual's has one degree too few.
_OF_THE_PRODUCT, _BY_RESIDUAL = 0.02, 0.1
# In reference coordinates.
_ON_THE_CELL = 1e-2

type Places = list[list[float]]


class Marker:
    """Accumulates each cell's roughness along a run, and turns it into marks for refinement. Collective.

    `operators` have the lower degree, and `rich` are the elements of the higher.
    """

    def __init__(
        self, operators: Operators, rich: Elements, meter: DistanceMeter, assessor: Assessor
    ) -> None:
        self._operators, self._rich, self._meter, self._assessor = operators, rich, meter, assessor
        self._elements = elements = operators.elements
        self._has_jump, self._dimension = operators.data_checks.has_jump, elements.domain.dimension
        self._beyond = beyond_degree(rich, elements.degree, meter.points)
        # Symmetry can hide one degree from a cell, but not two.
        self._two_highest = beyond_degree(rich, elements.degree - 1, meter.points)
        self._now, self._past, self._summed, self._ranges = np.zeros((4, len(elements.cells)))

    def add_step(self, width: float, rows: Array) -> None:
        """Adds a step to the roughness's time integral. `rows` is the higher degree's u at one instant."""
        self._summed += width * self._roughness(rows)[0]

    def add_outputs(self, times: Array, rows: Array, values: Array) -> None:
        """Records the higher degree's u at output times, as `rows` of dofs and at the meter's points."""
        self._now = np.maximum(self._now, self._roughness(rows).max(axis=0))
        self._past = np.maximum(self._past, self._summed / max(float(times.min()), 1e-300))
        variations = values - values.mean(axis=2, keepdims=True)
        self._ranges = np.maximum(self._ranges, 2 * self._meter.cell_norms(variations).max(axis=0))

    def misplaced_jumps(self) -> tuple[Array, float]:
        """The error from coefficient jumps inside cells, which both degrees share: by cell, and in total."""
        errors = self._ranges * (self._slivers + _MISPLACED_JUMP * self._has_jump * (self._dimension == 1))
        domain = self._elements.domain
        narrowest = np.sort(domain.upper - domain.lower)[:-1]
        areas = np.minimum(self._elements.cell_sizes[:, None] / narrowest, 1).prod(axis=1)
        return errors, float(summed(self._elements.comm, np.array([errors @ areas]))[0])

    @cached_property
    def _slivers(self) -> Array:
        """For each cell, the share of its diffusive resistance that the quadrature misses next to a face."""
        elements, coefficients = self._elements, self._operators.coefficients
        shares, cells = np.zeros(len(elements.cells)), elements.cells[self._has_jump]
        if not elements.comm.allreduce(len(cells)):
            return shares
        vertices = basix.geometry(elements.mesh.basix_cell())
        sides = vertices[sides_of(elements.mesh.topology.cell_name())].mean(axis=1)
        depths = np.geomspace(*_SLIVER_DEPTHS)
        points = sides[:, None] + depths[:, None] * (sides.mean(axis=0) - sides[:, None])
        seen, beside = (
            np.abs(coefficients.diffusion(where, cells)[:: self._dimension + 1, cells]).mean(axis=0)
            for where in (coefficients.points, points.reshape(-1, self._dimension))
        )
        # The elements take the mean over a cut cell, and so all but overlook a slow part of it.
        mean = (seen @ coefficients.rule[1] / coefficients.rule[1].sum())[:, None]
        unseen = np.abs(mean / np.maximum(beside, 1e-12 * mean + 1e-300) - 1) * coefficients.is_mobile
        by_side = unseen.reshape(len(cells), len(sides), len(depths)) @ np.gradient(depths)
        shares[cells] = by_side.max(axis=1) / 2
        return shares

    def for_field(
        self, error: float, indicated: Array, missed: Missed | None, sources: Places, is_l2: bool
    ) -> tuple[Marks, Aim]:
        """Marks for reducing the `error` of the whole field, and an aim with the reduction set to 1.

        `indicated` is the error of each cell by its residual.
        """
        exponents, comm = self._assessor.exponents, self._elements.comm
        allowances = np.array([self._assessor.allowance(exponent) for exponent in exponents.tolist()])
        errors = np.max([allowances * self._now, self.misplaced_jumps()[0], indicated], axis=0)
        explained = root_sum_of_squares(comm, errors) if is_l2 else greatest(comm, errors)
        share = 1.0 if error > _CARRIED * explained else _SHARE_OF_THE_PAST
        errors = np.maximum(errors, self._past * share)
        offset = self._dimension / 2 if is_l2 else 0.0
        marks = self._marks(errors, missed, lambda exponent: exponent + offset)
        self._focus_on(sources, marks)
        smooth = self._elements.degree + 1 + offset
        aim = Aim(1.0, 2.0 if is_l2 else math.inf, smooth, 1 + offset)
        return marks._replace(rates=np.minimum(marks.rates, smooth)), aim

    def for_goals(self, by_goal: Array, missed: Missed | None, places: Places) -> tuple[Marks, Aim, float]:
        """Marks and aim for probes and totals, and the factor from the degrees' difference to their error.

        `by_goal` has each cell's part in the error of each group of goals. `places` are the probes and point
        sources.
        """
        size, degree, comm = self._dimension, self._elements.degree, self._elements.comm
        errors = by_goal.max(axis=0)
        marks = self._marks(errors, missed, lambda exponent: max(2 * exponent + size - 2, 0.3))
        has_place = self._focus_on(places, marks) | self._operators.data_checks.has_pole
        marks.rates[:] = np.minimum(marks.rates, 2 * degree + size)
        marks.sizes[:] = np.inf
        marks.rates[has_place] = degree + 1
        is_rough = (self._assessor.exponents < degree) | (self._now > _UNRESOLVED * self._ranges)
        is_rough &= ~has_place
        rough, total = summed(comm, np.array([errors[is_rough].sum(), errors.sum()]))
        allowance = _SMOOTH_ALLOWANCE + (_ROUGH_ALLOWANCE - _SMOOTH_ALLOWANCE) * rough / max(total, 1e-300)
        return marks, Aim(1 / max(total, 1.0), 1.0, 2 * degree + size, size), float(allowance)

    def dual_weighted(self, duals: dict[float, Array], indicated: Array) -> tuple[Array, Array]:
        """The error that each cell causes in each group of goals: by its roughness, and by its residual.

        Either is multiplied by the roughness of the adjoint solution, in the operator's energy. `duals` are
        those solutions by shift, with a row per group. `indicated` is each cell's error by its residual.
        """
        by_roughness = (self._now + self._past) * self._dual_weights(duals, self._beyond)
        by_residual = _BY_RESIDUAL * indicated * self._dual_weights(duals, self._two_highest)
        return _OF_THE_PRODUCT * by_roughness, _OF_THE_PRODUCT * by_residual

    def _dual_weights(self, duals: dict[float, Array], part: Array) -> Array:
        """For each group of goals and each cell, that part of the adjoint times the operator's energy."""
        medium, degree = Medium.of(self._operators), self._elements.degree
        volumes = self._elements.volumes(*self._operators.coefficients.rule, self._elements.cells).sum(axis=1)
        steepness = (degree + 1) ** 2 / medium.sizes
        stiffness = np.trace(medium.diffusion, axis1=1, axis2=2) / self._dimension * steepness**2
        stiffness += np.linalg.norm(medium.advection, axis=1) * steepness
        weights = []
        for shift, rows in duals.items():
            heights = np.abs(self._rich.halo.extended(rows)[:, self._rich.cell_dofs] @ part).max(axis=2)
            weights.append((stiffness + medium.absorption(shift)) * np.nan_to_num(heights, posinf=0))
        return volumes * np.max(weights, axis=0)

    def _roughness(self, rows: Array) -> Array:
        cell_rows = self._rich.halo.extended(rows)[:, self._rich.cell_dofs]
        return np.nan_to_num(self._meter.cell_norms(cell_rows @ self._beyond), posinf=0)

    def _focus_on(self, places: Places, marks: Marks) -> Any:
        """Makes each of the `places` the focus of its cell in `marks`. Returns a mask of those cells."""
        elements, points = self._elements, np.reshape(places, (-1, self._dimension))
        cells, reference, outside = nearest_cells(elements, points)
        is_mine = outside < _ON_THE_CELL
        cells, reference, points = cells[is_mine], reference[is_mine], points[is_mine]
        gaps = np.abs(reference[:, None] - basix.geometry(elements.mesh.basix_cell())).max(axis=2)
        marks.places[cells] = points
        np.logical_or.at(marks.corners, cells, gaps < _ON_THE_CELL)
        return np.isin(elements.cells, cells)

    def _marks(self, errors: Array, missed: Missed | None, rate_of: Callable[[float], float]) -> Marks:
        elements, of_corners = self._elements, self._assessor.corner_exponents
        marks = plain_marks(elements, errors)
        exponents = self._assessor.exponents.copy()
        marks.corners[:] = (of_corners < elements.degree + 1) & (of_corners <= exponents[:, None] + 0.1)
        if missed is not None:
            exponents[missed.cells] = np.minimum(exponents[missed.cells], _THIN)
            np.minimum.at(marks.sizes, missed.cells, missed.largest_cells)
            on_face, sides = missed.sides >= 0, np.array(basix.topology(elements.mesh.basix_cell())[-2])
            marks.corners[missed.cells[on_face, None], sides[missed.sides[on_face]]] = True
            marks.places[missed.cells[~on_face]] = missed.places[~on_face]
        marks.rates[:] = [rate_of(exponent) for exponent in exponents.tolist()]
        return marks


def plain_marks(elements: Elements, errors: Array, is_forced: Any = False) -> Marks:
    """Marks with these errors by cell, the rate 1, and no corner or place to grade the refinement towards."""
    count, size = len(elements.cells), elements.domain.dimension
    corners = np.zeros((count, len(basix.geometry(elements.mesh.basix_cell()))), dtype=bool)
    nowhere, unlimited = np.full((count, size), np.nan), np.full(count, np.inf)
    is_forced = np.broadcast_to(is_forced, count).copy()
    return Marks(errors, np.ones(count), corners, nowhere, unlimited, is_forced)
