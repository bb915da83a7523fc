"""Keeps track of what the mesh misses of the problem's data."""

import numpy as np
from numpy.typing import NDArray

from app.parallel import greatest
from app.problem.fields import Field
from app.problem.times import Array
from app.space.fine_data.face_jumps import inspect_faces, is_abrupt_at_faces
from app.space.fine_data.integration import Integrals, facet_loads, improved_loads, usual_loads
from app.space.fine_data.places import in_words, worst_point
from app.space.fine_data.resolution import AT_NODES, Finding, Use, inspect
from app.space.fine_data.sampling import FormulaShape, is_featureless
from app.space.fine_data.simplices import Simplices
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements, Rule

# The power of the cell size with which the error falls in a cell that holds a jump of a source, and in one
# that holds a jump of a coefficient or a source narrower than itself.
_AT_A_JUMP, _AT_A_KINK = 2.0, 1.0
# The shares of a cell's load that the usual rule has to miss for those two.
_JUMP_MISS, _NARROW_MISS = 1e-3, 0.5
# By dimension, the exponent that gives the rate at a point source in L2.
_AT_A_POINT = {1: 0.25, 2: 0.5, 3: 0.25}
_LOST_WATER = 0.02  # of the flow through a region's edge
_AS_REGIONS = "Give each side as a region, with its own value"
_AS_TAGS = "Refine the mesh there, or give each side a tag in a mesh file and an entry of its own"


class DataChecks:
    """Collects warnings, and rates of convergence by cell, for data that the mesh does not resolve.

    Every method is collective. Without `warns`, data that are only sampled are not searched.
    """

    def __init__(self, elements: Elements, final_time: float, warns: bool) -> None:
        self._elements, self._final_time, self._warns = elements, final_time, warns
        self.warnings: list[str] = []
        self.rates: Array = np.full(len(elements.cells), np.inf)  # of convergence, as each cell's data allow
        # For each cell: whether sampled data jump in it or hide in it, and whether u is infinite in it.
        self.has_jump, self.is_blind, self.has_pole = np.zeros((3, len(elements.cells)), dtype=bool)
        # The sources and initial values in which the space check looks for peaks.
        self.subdivided: list[tuple[Field, Integrals]] = []
        self._at_nodes: list[tuple[Field, Simplices, bool]] = []  # with whether each takes u
        self._warned: set[str] = set()
        self._simplices: dict[int, tuple[Indices, Simplices]] = {}

    def adaptive_loads(self, field: Field, cells: Indices, values: Array, rule: Rule) -> Integrals:
        """Accurate loads for the cells in which the rule, given the field's `values` at its points, fails."""
        if is_featureless(field):
            return Integrals.none(self._elements)
        integrals = improved_loads(field, self._of_cells(cells), rule, values)
        rows = np.searchsorted(cells, integrals.cells)
        usual = usual_loads(self._elements, rule, values[rows], integrals.cells)
        missed, size = np.abs(integrals.loads - usual).sum(axis=1), np.abs(integrals.loads).sum(axis=1)
        self._limit_rate(integrals.cells[missed > _JUMP_MISS * size], _AT_A_JUMP)
        self._limit_rate(integrals.cells[missed > _NARROW_MISS * size], _AT_A_KINK)
        self._warn(field.key, integrals.warning)
        if self._warns and integrals.subdivided:
            self.subdivided.append((field, integrals))
        return integrals

    def facet_loads(self, field: Field, facets: Indices) -> Integrals:
        simplices = Simplices.on_facets(self._elements, facets)
        integrals = facet_loads(field, simplices)
        if field.formula:
            bounds = FormulaShape(field.formula, simplices).bounds(simplices.whole())
            self._limit_rate(simplices.cells[bounds.roughness > bounds.variation / 2], _AT_A_KINK)
        self._warn(field.key, integrals.warning)
        return integrals

    def note_point(self, cells: Indices, x: float) -> None:
        """Records that the cells hold a point source with first coordinate x, where u may be infinite."""
        domain = self._elements.domain
        if domain.dimension > 1 or (domain.symmetry and x == 0):
            self.has_pole[cells] = True
            self._limit_rate(cells, _AT_A_POINT[domain.dimension])

    def inspect_flows(self, flows: Array, is_compared: NDArray[np.bool_]) -> None:
        """Warns unless the regions' drifts through their edges, a row each, cancel at the compared nodes."""
        elements, net = self._elements, np.abs(flows.sum(axis=0)) * is_compared
        if greatest(elements.comm, net) > _LOST_WATER * greatest(elements.comm, np.abs(flows)):
            place = worst_point(elements.comm, elements.nodes[: elements.domain.dimension], net)
            self._warn(
                "advection across regions",
                f"advection: it jumps across the edge of a region at {in_words(place)}. The substance is "
                "kept there, so u changes as if water evaporated or came in clean. For a flow that keeps "
                "its water, give the Darcy flux as advection, and the porosity as capacity.",
            )

    def inspect_cells(self, field: Field, cells: Indices, use: Use, has_state: bool = False) -> None:
        if self._is_due(field):
            finding = inspect(field, self._of_cells(cells), use, self._final_time, has_state)
            self._note(field, finding)

    def inspect_cell_faces(self, field: Field, cells: Indices, has_state: bool) -> None:
        """Warns if a field that is interpolated at nodes jumps on a face of the cells."""
        if self._is_due(field):
            self._inspect_faces(field, self._of_cells(cells), has_state, _AS_REGIONS)

    def inspect_drift(self, along_x: Field) -> None:
        """Warns of a drift like -2 / x, by which users write a radial problem without mesh.symmetry."""
        domain = self._elements.domain
        if along_x.formula and domain.dimension < 3 and domain.lower[0] == 0:
            x = np.zeros((3, 2))
            x[0], x[1] = np.array([1e-9, 1e-12]) * domain.upper[0], domain.upper[-1]
            near, nearer = along_x.values(x)[0]
            if abs(nearer) > 900 * abs(near) > 0:
                self._warn(
                    along_x.key,
                    f"{along_x.key} is infinite at x = 0. If it stands for a sphere or a disc, remove it and "
                    'set mesh.symmetry = "spherical" or "cylindrical", which also gives the right totals.',
                )

    def inspect_facets(self, field: Field, facets: Indices, is_flux: bool) -> None:
        if self._is_due(field) and self._elements.domain.dimension > 1:
            simplices = Simplices.on_facets(self._elements, facets)
            self._note(field, inspect(field, simplices, AT_NODES, self._final_time, has_state=False))
            if is_flux:
                self._inspect_faces(field, simplices, False, _AS_TAGS)

    def has_abrupt_nodal_data(self) -> bool:
        """Whether any data that are taken at the nodes jump on a face, or nearly so."""
        return any(
            is_abrupt_at_faces(field, simplices, self._final_time, has_state)
            for field, simplices, has_state in self._at_nodes
        )

    def _inspect_faces(self, field: Field, simplices: Simplices, has_state: bool, remedy: str) -> None:
        self._at_nodes.append((field, simplices, has_state))
        self._note(field, inspect_faces(field, simplices, self._final_time, has_state, remedy))

    def _is_due(self, field: Field) -> bool:
        return self._warns and not is_featureless(field)

    def _of_cells(self, cells: Indices) -> Simplices:
        if id(cells) not in self._simplices:
            self._simplices[id(cells)] = cells, Simplices(self._elements, cells)
        return self._simplices[id(cells)][1]

    def _note(self, field: Field, finding: Finding) -> None:
        self._limit_rate(finding.cells, _AT_A_KINK)
        self.has_jump[finding.cells] = self.is_blind[finding.blind] = True
        self._warn(field.key, finding.warning)

    def _limit_rate(self, cells: Indices, rate: float) -> None:
        self.rates[cells] = np.minimum(self.rates[cells], rate)

    def _warn(self, key: str, warning: str | None) -> None:
        if warning and key not in self._warned:
            self._warned.add(key)
            self.warnings.append(warning)
