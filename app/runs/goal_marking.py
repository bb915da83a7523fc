"""Where to refine for one species' probes and totals, by dual-weighted residuals (Becker and Rannacher)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from app.parallel import greatest, summed
from app.problem.times import Array
from app.space.measures.marking import Marker, Places
from app.space.measures.medium import Missed
from app.space.meshes.elements import Elements
from app.space.meshes.grading import Aim, Marks

_MOST_ADJOINTS = 6
# Of the largest error of a goal: the least weight of another in an adjoint problem that several share.
_LEAST_WEIGHT = 0.1
# The same for refining. Another goal's error may be smaller only by cancellation.
_LEAST_SHARE = 0.01
# Of the tolerance: what refining aims at in the cells around a probe.
_AROUND_A_PROBE = 0.3


class GoalErrors(NamedTuple):
    """What the two degrees and the residual show, all in units of u."""

    differences: Array  # between the degrees: at the probes, in the means, and in the outflows per volume
    of_flows: Array  # for each boundary, scaled so that its outflow and rate may be off by the tolerance
    near_probes: Array  # in the cells that hold each probe
    by_cell: Array  # from the residual
    is_judged: Any  # a mask of the `differences`


class GoalMarks(NamedTuple):
    marks: Marks
    aim: Aim
    error: float  # of the probes, the means and the outflows per volume
    with_flows: float  # the same, or that of `GoalErrors.of_flows` if it is larger
    allowance: float  # the error over the two degrees' difference


class GoalMarker(NamedTuple):
    """Turns the errors of the goals into marks on the cells of `elements`. Collective."""

    elements: Elements
    marker: Marker
    duals: Callable[[Array], dict[float, Array]]  # adjoint solutions by shift, for weighted sums of goals
    probes: Places
    around_probes: list[Any]  # the cells that hold each
    sources: Places
    missed: Missed | None  # this rank's thin layers
    tolerance: float

    def marked(self, errors: GoalErrors, least_allowance: float, has_thin_layer: bool) -> GoalMarks:
        indicators, by_residual = self._indicators(errors)
        marks, aim, allowance = self.marker.for_goals(indicators, self.missed, self.sources + self.probes)
        allowance, (by_cell, misplaced) = max(allowance, least_allowance), self.marker.misplaced_jumps()
        spread = max(allowance * float(errors.differences.max()), by_residual) + misplaced
        if misplaced > spread / 3:
            marks.is_forced[by_cell > _LEAST_WEIGHT * greatest(self.elements.comm, by_cell)] = True
        error = max(spread, float(errors.near_probes.max(initial=0.0)))
        of_flows = float(errors.of_flows.max(initial=0.0))
        at_walls = of_flows > self.tolerance and has_thin_layer
        self._set_sizes(marks, errors.near_probes, at_walls)
        # The cells around probes and at thin layers have their own sizes, and ask nothing of the rest.
        of_the_rest = max(spread, 0.0 if at_walls else of_flows, 1e-300)
        aim = aim._replace(reduction=aim.reduction * max(error, of_flows) / of_the_rest)
        return GoalMarks(marks, aim, error, max(error, of_flows), allowance)

    def _indicators(self, errors: GoalErrors) -> tuple[Array, float]:
        """Each cell's part in each group of goals, where the worst sums to 1; and the residual's error."""
        comm, seen = self.elements.comm, errors.differences.copy()
        flows = slice(len(seen) - len(errors.of_flows), None)
        seen[flows] = np.maximum(seen[flows], errors.of_flows)
        largest = max(float(seen.max()), 1e-300)
        # The worst goals get an adjoint problem each, and the rest share one.
        groups = np.minimum(np.argsort(np.argsort(-seen)), _MOST_ADJOINTS - 1)
        members = (groups == np.unique(groups)[:, None]) & errors.is_judged
        weights = members * np.maximum(seen / largest, _LEAST_WEIGHT)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), _LEAST_WEIGHT)
        by_roughness, by_residual = self.marker.dual_weighted(self.duals(weights), errors.by_cell)
        by_cell = np.maximum(by_roughness, by_residual)
        totals, of_residual = summed(comm, np.array([by_cell.sum(axis=1), by_residual.sum(axis=1)]))
        # The sum over the cells has no cancellation, so a goal that it finds accurate is so.
        sizes = np.maximum((members * seen).max(axis=1), of_residual)
        sizes = np.maximum(sizes, np.minimum(_LEAST_SHARE * sizes.max(), totals))
        shares = sizes / max(float(sizes.max()), 1e-300)
        return by_cell * (shares / np.maximum(totals, 1e-300))[:, None], float(of_residual.max())

    def _set_sizes(self, marks: Marks, near_probes: Array, at_walls: bool) -> None:
        """Sets the sizes that the cells around probes need, and those at thin layers if `at_walls`."""
        elements, aim = self.elements, _AROUND_A_PROBE * self.tolerance
        needed = np.full(len(elements.cells), np.inf)
        if self.missed is not None:
            np.minimum.at(needed, self.missed.cells, self.missed.largest_cells)
        marks.sizes[:] = needed if at_walls else np.inf
        for place, cells, error in zip(self.probes, self.around_probes, near_probes, strict=True):
            if error > 2 * aim:
                smooth = elements.cell_sizes[cells] * min((aim / error) ** (1 / (elements.degree + 1)), 0.6)
                marks.sizes[cells] = np.minimum(
                    marks.sizes[cells], smooth.clip(max=needed[cells].min(initial=np.inf))
                )
                if elements.domain.dimension > 1:  # where a whole face would cost far more
                    marks.corners[cells], marks.places[cells] = False, place
