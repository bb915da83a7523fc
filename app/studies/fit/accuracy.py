"""Measures the solver's error in a fit's own models against the noise, and refines until it is negligible."""

from typing import NamedTuple

import numpy as np

from app.errors import InputError, ToleranceError
from app.problem.times import Array
from app.runs import space_check
from app.studies.fit.misfit import Evaluation, Misfit
from app.studies.fit.noise import Noise
from app.studies.fit.search import Outcome, Search

# In standard errors: what a finer solve may move the fit by; and the same for a mesh that the user has fixed.
_NEGLIGIBLE, _OF_A_FIXED_MESH = 0.1, 0.5
_TIGHTER = 10.0
_MOST_REFINEMENTS = 6


class Doubt(NamedTuple):
    """A warning about the solver's error, and a finer evaluation from which a new search may dispel it."""

    warning: str
    finer: Evaluation | None = None


class ErrorControl:
    """Repeats a search with tighter steps or on finer meshes, while those move it. Methods are collective."""

    def __init__(self, search: Search, misfit: Misfit, noise: Noise) -> None:
        self._search, self._misfit, self._noise = search, misfit, noise
        self._problem, self._tables = misfit.inverse.problem, misfit.inverse.tables

    def run(self, start: Array) -> tuple[Outcome, list[str]]:
        """The fit from `start`, and warnings that name the models whose error may still matter."""
        outcome = self._search.run(start)
        for may_refine in [True] * _MOST_REFINEMENTS + [False]:
            of_steps = self._doubt_of_steps(outcome.best)
            is_of_steps = may_refine and of_steps is not None and of_steps.finer is not None
            doubts = [of_steps] if is_of_steps else [of_steps, self._doubt_of_mesh(outcome.best)]
            finer = doubts[-1] and doubts[-1].finer
            if not (finer and may_refine):
                break
            self._noise.tighten(_TIGHTER if is_of_steps else 1.0)
            try:
                outcome = self._search.run(finer)
            except ToleranceError:  # the last fit stands, with its warnings
                self._noise.update(outcome.best.residuals)
                break
        return outcome, [doubt.warning for doubt in doubts if doubt]

    def _doubt_of_steps(self, best: Evaluation) -> Doubt | None:
        if self._noise.is_covered_by_bound(best):
            return None
        try:
            other = tighter = self._misfit.with_tolerances(best, 1 / _TIGHTER)
        except ToleranceError:
            # So near to rounding, a looser solve has to do. It overstates the error.
            try:
                other, tighter = self._misfit.with_tolerances(best, _TIGHTER), None
            except ToleranceError as error:
                return self._unchecked("time steps", str(error))
        moved, model = self._shift(best, other)
        if moved <= _NEGLIGIBLE:
            return None
        return Doubt(
            f"{model}: the time steps cannot resolve it to within the noise, and may move the fit by about "
            f"{moved:.2g} standard errors. Leave out the smallest values with window, or check sigma.",
            tighter,
        )

    def _doubt_of_mesh(self, best: Evaluation) -> Doubt | None:
        problem, is_fixed = self._problem, not self._problem.adaptation
        if is_fixed and not space_check.is_wanted(problem, max(solved.unknowns for solved in best.solved)):
            is_too_large = space_check.is_wanted(problem, 0)
            cause = "the mesh is large; set solver.space_check to true, or to false if you trust it"
            return self._unchecked("mesh", cause) if is_too_large else None
        try:
            finer = self._misfit.on_finer_meshes(best)
        except (InputError, ToleranceError) as error:
            return self._unchecked("mesh", str(error))
        moved, model = self._shift(best, finer)
        if moved <= (_OF_A_FIXED_MESH if is_fixed else _NEGLIGIBLE):
            return None
        advice = "Refine it, or set mesh.adapt = true" if is_fixed else "Refining it has not ended that"
        return Doubt(
            f"{model}: the mesh is too coarse for these data, and a finer one moves the fit by about "
            f"{moved:.2g} standard errors. {advice}.",
            None if is_fixed else finer,
        )

    def _shift(self, best: Evaluation, other: Evaluation) -> tuple[float, str]:
        """How far another solve moves the fit, in standard errors, and the model that it changes most.

        A change that no parameter can make up for counts by its share of the noise, to which it adds.
        """
        change = other.residuals - best.residuals
        squares = (change / self._noise.deviations(best)) ** 2
        table = self._tables[np.bincount(self._noise.table_of, squares).argmax()]
        moved = max(self._search.step(best, change)[1], float(np.sqrt(squares.mean())))
        return moved, f"{table.key}.model, {table.spec.model}"

    def _unchecked(self, what: str, cause: str) -> Doubt:
        models = " and ".join(dict.fromkeys(table.spec.model for table in self._tables))
        return Doubt(f"The effect of the {what} on {models} could not be checked: {cause}.")
