"""The solution's size: what a relative or default tolerance, the warnings and the verdict refer to."""

import numpy as np

from app.problem.columns import is_value_of_u, probe_columns
from app.problem.problem import Problem
from app.problem.times import Array
from app.results.description import Adaptation
from app.results.sub_problems import Vectors
from app.space.discretisation import Discretisation
from app.stepping.collocation import value_weights
from app.stepping.steps import Step

_FRACTIONS = np.linspace(0, 1, 4)


class SizeMeter:
    """Measures u in the run's norm, or by its probes and means where the error is judged at those.

    The peak of the field then says nothing, and at a point source it grows with every refinement.
    All methods are collective.
    """

    def __init__(self, problem: Problem, discretisation: Discretisation, mesh: Adaptation | None) -> None:
        self._discretisation, elements = discretisation, discretisation.elements
        is_singular = bool(elements and problem.singular_point(elements.domain.dimension))
        is_for_probes = is_singular or bool(mesh and mesh.goal == "probes")
        self._columns: list[int] = []
        if is_for_probes and problem.case.solver.norm == "max":
            species, probes = [name for name in problem.names if name], problem.case.output.probes
            names = [*probe_columns(len(probes), species), *discretisation.total_names]
            sources = [point.at for one in problem.species for point in one.points] * is_singular
            self._columns = [
                index
                for index, name in enumerate(names)
                if is_value_of_u(name, species)
                and not (index < discretisation.probe_count and probes[index % len(probes)] in sources)
            ]

    def of_rows(self, rows: Array) -> float:
        """The largest size among rows of finite element coefficients."""
        if not self._columns:
            return float(self._discretisation.systems.full.space.sizes(rows).max())
        # Of |u|, or a source and a sink would cancel in the mean.
        return float(np.abs(self._discretisation.observe(np.abs(rows))[:, self._columns]).max())

    def on_step(self, step: Step, vectors: Vectors) -> float:
        """The largest size on the step that has those vectors."""
        if not self._columns:
            return step.size
        return self.of_rows(vectors.combined(value_weights(_FRACTIONS, len(vectors.rows) - 2)))
