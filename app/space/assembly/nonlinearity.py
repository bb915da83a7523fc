"""All of the equation that the steady matrices leave out: g, and the changes of the coefficients."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from app.linear_algebra import by_species, interleaved
from app.parallel import Comm
from app.problem.times import Array, Times
from app.space.assembly.reaction_scan import ReactionScan
from app.space.assembly.reactions import Reactions
from app.space.assembly.weighted_norm import WeightedNorm
from app.stepping.convolutions import of_species
from app.stepping.protocols import Convolutions, Path, Slopes

if TYPE_CHECKING:  # it would import DOLFINx
    from app.space.assembly.variation import Variation

_DIFFERENCE_SHARE = 1e-3  # of the radius


class Jacobians(Protocol):
    """Converts nodal slopes of g, blocks by pair of species, and loads by species as `Pencil` does."""

    def times_nodal(self, mass: Any, nodes: Any, values: Array) -> Array: ...

    def times_own_mass(self, values: Array) -> Array: ...

    def jacobian(self, blocks: Mapping[tuple[int, int], Array]) -> Array: ...

    def joined(self, loads: Array) -> Array: ...


class Scales(NamedTuple):
    """The norm of the function 1, the weighted norm over species, and each species' rate above the least."""

    norm_of_one: float
    weighing: WeightedNorm
    own_rates: Array
    has_space: bool


class Nonlinearity:
    """g and the changes of the coefficients, as one term for the stepping. Radii are in units of the norm."""

    def __init__(
        self,
        comm: Comm,
        reactions: Reactions,
        variations: "Mapping[int, Variation]",
        jacobians: Jacobians,
        scales: Scales,
        final_time: float,
        has_reservoirs: bool = False,
    ) -> None:
        self._comm, self._reactions, self._variations = comm, reactions, variations
        self._jacobians, self._scales, self._count = jacobians, scales, reactions.count
        self.norm_of_one = scales.norm_of_one * scales.weighing.of_ones
        self.is_nodal = self._count == 1 and not (variations or has_reservoirs)
        fields = [part.field for part in reactions.parts]
        self.is_autonomous = all(one.is_piecewise_constant or not one.varies_in_time for one in fields)
        self.is_plain = self.is_autonomous and not variations and all(f.is_polynomial_in_u for f in fields)
        self._unit_radii = np.array(scales.weighing.shares) / scales.norm_of_one
        # A box of errors lies within the hull of points that are so much further out on its axes.
        most_unknowns = max((len(part.field.unknowns) for part in reactions.parts), default=1)
        self._reach = 1 if scales.weighing.is_summed else max(most_unknowns, 1)
        self._scans = [ReactionScan(comm, part, self._unit_radii, final_time) for part in reactions.parts]
        self.at_nodes = reactions.at_nodes
        self.remembered = sorted({index for one in variations.values() for index in one.remembered})

    @property
    def narrowest(self) -> float:
        return min((scan.narrowest for scan in self._scans), default=math.inf)

    def values(self, times: Times, u: Array, accuracy: Array, w: Convolutions | None = None) -> Array:
        total = self._reactions.values(times, u, accuracy / self.norm_of_one)
        for species, variation in self._variations.items():
            total[species] += variation.functions(
                times, by_species(u, self._count), of_species(w, species, self._count)
            )
        return interleaved(total)

    def loads(self, times: Times, u: Array, w: Convolutions) -> Array:
        """M times the `values`, which needs no solve. What the Dirichlet nodes get has no meaning."""
        total = self._reactions.loads(times, u)
        for species, variation in self._variations.items():
            states, own_w = by_species(u, self._count), of_species(w, species, self._count)
            total[species] += variation.loads(times, states, own_w)
        return self._jacobians.joined(total)

    def nodal_jacobians(self, slopes: Array) -> Slopes:
        return {-1: self._jacobians.jacobian({(0, 0): self._jacobians.times_own_mass(slopes)})}

    def jacobians(self, times: Times, u: Array, radius: float, w: Convolutions | None = None) -> Slopes:
        radii, reactions = _DIFFERENCE_SHARE * radius * self._unit_radii, self._reactions
        blocks: dict[tuple[int, int], Any] = {}
        by_operator = {-1: blocks}
        for region, jacobian in zip(reactions.regions, reactions.jacobians(times, u, radii), strict=True):
            for pair, slopes in jacobian.items():
                load = region[pair[0]].load
                entries = self._jacobians.times_nodal(load.mass, load.nodes, _finite(slopes))
                blocks[pair] = blocks.get(pair, 0) + entries
        for species, variation in self._variations.items():
            found = variation.jacobians(
                times, by_species(u, self._count), radii, of_species(w, species, self._count)
            )
            for (operator, other), entries in found.items():
                own = by_operator.setdefault(operator, {})
                own[species, other] = own.get((species, other), 0) + _finite(entries)
        if not blocks:  # g depends on no species
            load = reactions.regions[0][0].load
            blocks[0, 0] = self._jacobians.times_nodal(load.mass, load.nodes, np.zeros((len(u), 1)))
        return {operator: self._jacobians.jacobian(own) for operator, own in by_operator.items()}

    def coefficients(self, times: Times) -> Array | None:
        samples = [variation.samples(times) for variation in self._variations.values()]
        return np.hstack(samples) if sum(one.size for one in samples) else None

    def require_finite(self, times: Times, u: Array) -> None:
        self._reactions.require_finite(times, u)
        self._require_positive(times, u)

    def least_slope(self, times: Times, u: Array, radius: float) -> float:
        if not self._reactions.parts:
            return 0.0
        _, weighing, own_rates, has_space = self._scales
        jacobians = self._reactions.jacobians_around(times, u, self._reach * radius * self._unit_radii)
        found = weighing.least_rate(self._comm, jacobians, own_rates, has_space)
        return found if found < np.inf else 0.0

    def rough_slopes(self, times: Times, u: Array, radius: float) -> tuple[float, float]:
        """For species, both are taken at u itself. The second is Gershgorin's bound, node by node."""
        if self._count == 1 or not self._reactions.parts:
            return (slope := self.least_slope(times, u, radius)), slope
        _, weighing, own_rates, has_space = self._scales
        jacobians = self._reactions.jacobians(times, u, _DIFFERENCE_SHARE * radius * self._unit_radii)
        of_bound, of_modes = (
            weighing.least_rate(self._comm, jacobians, own_rates, one) for one in (has_space, False)
        )
        return (of_bound, of_modes) if of_modes < np.inf else (0.0, 0.0)

    def between_samples(self, path: Path, radius: float, barrier: float) -> tuple[Array, float]:
        regular = path.method.regular
        if self._variations:
            at_collocation_points = regular.value[: path.method.order] @ path.rows
            self._require_positive(path.times(path.method.points), at_collocation_points)
        found = [scan(path, radius, barrier / self.norm_of_one) for scan in self._scans]
        suspects = np.unique(np.concatenate([np.empty(0), *(theta for theta, _ in found)]))
        slopes = [slope for _, slope in found]
        if self._count == 1 or min(slopes, default=0.0) >= 0:
            return suspects, min(slopes, default=math.inf) if self._count == 1 else math.inf
        # Which row or column a narrow feature falls in is not known, so it counts against the worst.
        sampled = self.least_slope(path.times(regular.theta), regular.value @ path.rows, radius)
        return suspects, sampled + sum(min(slope, 0.0) for slope in slopes)

    def _require_positive(self, times: Times, u: Array) -> None:
        for variation in self._variations.values():
            variation.require_positive(times, by_species(u, self._count))


def _finite(slopes: Array) -> Array:
    return np.nan_to_num(slopes, posinf=0, neginf=0)
