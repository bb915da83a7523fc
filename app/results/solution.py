"""`Solution`, the public result of a run, which can be evaluated at any time."""

from typing import Any

from numpy.typing import ArrayLike

from app.errors import InputError
from app.problem.times import Array
from app.results.record import Record
from app.results.verdict import headline, verdict
from app.stepping.steps import Residuals, Step


class Solution:
    """The result of `solve` or `load`, which can be evaluated at any instant that the run has reached.

    The methods take the instant as `t + offset`. The offset resolves instants just after a breakpoint `t`,
    which one double cannot. At a breakpoint the solution has its value from before.
    `print` gives the verdict.

    Attributes:
        summary: The contents of summary.json as a dictionary: status, error bounds, estimates and warnings.
        folder: The `Path` of the results folder, or None if the results are only in memory.
    """

    def __init__(self, record: Record) -> None:
        self.summary, self.folder = record.summary, record.folder
        self.record = record

    def __str__(self) -> str:
        return "\n".join(verdict(self.summary, self.record.description, self.record.judged_size))

    def _repr_html_(self) -> str:
        """The verdict and a picture of the curves as HTML, which notebooks display."""
        from app.results.report.curves import charts_of
        from app.results.report.html import notebook_view

        colour = headline(self.summary, self.record.description, self.record.judged_size).colour
        return notebook_view(colour, str(self).splitlines(), charts_of(self.record))

    @property
    def steps(self) -> list[Step]:
        """The accepted time steps in order of time; with `split`, one sub-problem after the other.

        Each has a `breakpoint`, `start` and `end` (offsets from it), a `width`, and its number of `trials`.
        """
        return self.record.steps

    @property
    def residuals(self) -> list[Residuals]:
        """For each step, the 1D arrays `offsets` (from its breakpoint), residual `norms` and `barrier`.

        Raises:
            InputError: If they were not kept, because `output.history` and `output.report` are both false.
        """
        return self.record.residuals

    def function(self, t: float, offset: float = 0.0, species: str | None = None) -> Any:
        """The solution at one instant, as a finite element function. Collective.

        Args:
            t: The time.
            offset: Added to `t` without rounding.
            species: The name of a species; needed if the case has several.

        Returns:
            A new `dolfinx.fem.Function`.

        Raises:
            InputError: If there is no mesh or no such species, or the instant was not reached or not kept.
                With `output.history = false`, only the output times are kept.
        """
        if self.record.elements is None:
            raise InputError('shape = "point" has no mesh, and so no function; use probes(t)')
        number = self.record.description.number_of(species)
        function = self.record.elements.function(self.record.vectors(t, offset)[number])
        function.name = species or function.name
        return function

    def probes(self, t: ArrayLike, offset: ArrayLike = 0.0, species: str | None = None) -> Array:
        """The values of the solution at the points of `output.probes`.

        Args:
            t: A time, or an array of times.
            offset: Added to `t` without rounding; a number, or an array that broadcasts with `t`.
            species: The name of a species. By default all species come one after the other.

        Returns:
            An array of shape (*times, probes), or (*times, species * probes) for all species. `times` is
            the broadcast shape of `t` and `offset`.

        Raises:
            InputError: If there is no such species, or an instant was not reached or not kept. With
                `output.history` and `output.report` both false, only the output times are kept.
        """
        values, description = self.record.probes(t, offset), self.record.description
        if species is None:
            return values
        first, count = description.number_of(species), description.probe_count // len(description.species)
        return values[..., first * count : (first + 1) * count]

    def totals(self, t: ArrayLike, offset: ArrayLike = 0.0) -> dict[str, Array]:
        """The integrals, fluxes, means, amounts, outflows and outflow rates of the solution.

        Args:
            t: A time, or an array of times.
            offset: Added to `t` without rounding; a number, or an array that broadcasts with `t`.

        Returns:
            For each column of totals.csv but t, by name: an array of the broadcast shape of `t` and `offset`.

        Raises:
            InputError: If an instant was not reached or not kept, as for `probes`.
        """
        return self.record.totals(t, offset)

    def bound(self, t: float, offset: float = 0.0) -> float:
        """The certified bound on the error from the time steps at one instant. It leaves out the mesh's.

        Args:
            t: The time.
            offset: Added to `t` without rounding.

        Returns:
            The bound in the norm `solver.norm`; infinite if none is certified, as with an estimate.

        Raises:
            InputError: If the instant was not reached.
        """
        return self.record.bound(t, offset)
