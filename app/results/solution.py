"""The solution, as an object that is evaluated at any time."""

from typing import Any

from numpy.typing import ArrayLike

from app.errors import InputError
from app.problem.times import Array
from app.results.record import Record
from app.results.verdict import headline, verdict
from app.stepping.steps import Residuals, Step


class Solution:
    """Made by `solve` and `load`.

    Each method takes the instant t + offset. The offset resolves instants just after a breakpoint t, which
    one double cannot. `function` is collective. `record` is internal.
    """

    def __init__(self, record: Record) -> None:
        self.summary, self.folder = record.summary, record.folder
        self.record = record

    def __str__(self) -> str:
        return "\n".join(verdict(self.summary, self.record.description, self.record.judged_size))

    def _repr_html_(self) -> str:
        """For a notebook: the verdict and the curves."""
        from app.results.report.curves import charts_of
        from app.results.report.html import notebook_view

        colour = headline(self.summary, self.record.description, self.record.judged_size).colour
        return notebook_view(colour, str(self).splitlines(), charts_of(self.record))

    @property
    def steps(self) -> list[Step]:
        """Each runs from `start` to `end` after its `breakpoint`.

        With `split`, sub-problem by sub-problem.
        """
        return self.record.steps

    @property
    def residuals(self) -> list[Residuals]:
        """For each step: the sampled offsets, the residual's norm there, and the barrier."""
        return self.record.residuals

    def function(self, t: float, offset: float = 0.0, species: str | None = None) -> Any:
        """The solution, or that species, as a new `dolfinx.fem.Function`."""
        if self.record.elements is None:
            raise InputError('shape = "point" has no mesh, and so no function; use probes(t)')
        number = self.record.description.number_of(species)
        function = self.record.elements.function(self.record.vectors(t, offset)[number])
        function.name = species or function.name
        return function

    def probes(self, t: ArrayLike, offset: ArrayLike = 0.0, species: str | None = None) -> Array:
        """The values at the probes, along the last axis: of that species, or of one after the other."""
        values, description = self.record.probes(t, offset), self.record.description
        if species is None:
            return values
        first, count = description.number_of(species), description.probe_count // len(description.species)
        return values[..., first * count : (first + 1) * count]

    def totals(self, t: ArrayLike, offset: ArrayLike = 0.0) -> dict[str, Array]:
        """The columns of totals.csv, by name: integrals, fluxes, means, amounts and outflows."""
        return self.record.totals(t, offset)

    def bound(self, t: float, offset: float = 0.0) -> float:
        """The bound on the time error at that instant; infinite if none is certified."""
        return self.record.bound(t, offset)
