"""The tolerance in force, which may depend on the solution's size, and what to say about it."""

from dataclasses import dataclass

from app.problem.schema import DEFAULT_TOLERANCE

# Below this size the default is relative.
_SMALL = 0.1


@dataclass(frozen=True)
class Tolerances:
    """As the user gave them."""

    absolute: float | None
    relative: float | None

    @property
    def is_default(self) -> bool:
        return self.absolute is None and self.relative is None

    @property
    def depends_on_size(self) -> bool:
        return self.absolute is None or self.relative is not None

    def at_most(self, size: float) -> float:
        """The loosest tolerance for a solution of that size, unless rounding forbids the default."""
        if not (self.depends_on_size and size > 0):
            return self.absolute or DEFAULT_TOLERANCE
        if self.relative is None:
            return DEFAULT_TOLERANCE * (size if size < _SMALL else 1.0)
        return min(max(self.relative * size, 1e-200), self.absolute or 1e200)


def loose_tolerance(tolerance: float, size: float) -> str:
    return (
        f"solver.tolerance: {tolerance:.3g} is above a tenth of the solution, whose size is about "
        f"{size:.2g}, so the results may be far off. Solve again with solver.relative_tolerance = 1e-4."
    )


def loose_bound(bound: float, size: float) -> str:
    return (
        f"solver.growth: the bound has grown to {bound:.2g}, above a tenth of the solution, whose size is "
        f'about {size:.2g}, so it says little. Remove solver.growth and set solver.guarantee = "estimate".'
    )
