"""Takes the residual indicator of all species along a run, at the instants that matter for its outputs."""

from dataclasses import dataclass, field

import numpy as np

from app.linear_algebra import by_species
from app.parallel import greatest, together
from app.problem.fields import Field
from app.problem.problem import Problem
from app.problem.times import Array
from app.results.sub_problems import Vectors
from app.runs.following import Followed
from app.space.finite_elements import Parts
from app.space.measures.medium import Missed
from app.space.measures.observables import boundaries_with_outflows
from app.space.measures.residual_indicator import Indicated, ResidualIndicator
from app.space.solvers.basis import MOST_VECTORS
from app.stepping.collocation import Collocation, value_weights
from app.stepping.convolutions import ConvolvedSteps

# Of many output times, so many are spread evenly, and so many follow a breakpoint most closely.
_SPREAD, _AFTER_JUMPS = 5, 2
# An error passes along a chain of so many species at most.
_LONGEST_CHAIN = 3


@dataclass
class Findings:
    """The worst that one species' residual has indicated, by cell, and by boundary at each of `times`."""

    errors: Array
    inside_cells: Array
    ages: Array  # of all output times, since the latest breakpoint
    thin: list[Missed] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    wall_errors: list[Array] = field(default_factory=list)
    # By the age of a layer, as `Indicated.wall_fluxes`.
    wall_fluxes: dict[float, Array] = field(default_factory=dict)


@dataclass
class _Peak:
    """The step over which a datum on a wall or at a point, evaluated at x, has had its largest integral."""

    datum: Field
    x: Array
    amount: float = 0.0
    total: float = 0.0  # over all steps
    followed: Followed | None = None
    w: dict[int, Array] = field(default_factory=dict)  # in the middle of that step


class MeshResiduals:
    """Gathers `findings`, one per species, from the steps of the higher degree. Always collective."""

    def __init__(
        self, problem: Problem, rich: Parts, outputs: Array, breakpoints: list[float], method: Collocation
    ) -> None:
        self._elements, self._order, self._outputs = rich.elements, method.order, outputs
        self._kernels = dict(enumerate(method.memory_kernels))
        self._convolved: ConvolvedSteps | None = None
        self.indicators = [
            ResidualIndicator(
                index,
                one.operators,
                rich.loads[index],
                one.variation.changes if one.variation else [],
                list(boundaries_with_outflows(one.operators).values()),
                one.species.derivative,
                problem.final_time,
            )
            for index, one in enumerate(rich.species)
        ]
        ages = outputs - np.array(breakpoints)[np.searchsorted(breakpoints, outputs) - 1]
        none = np.zeros(len(rich.elements.cells))
        self.findings = [Findings(none, none, ages) for _ in rich.species]
        spread = np.linspace(0, len(outputs) - 1, _SPREAD).round().astype(int)
        self._chosen = outputs[np.union1d(spread, np.argsort(ages)[:_AFTER_JUMPS])]
        data = [one for loads in rich.loads for one in loads.concentrated_data]
        self._peaks = [_Peak(datum, x) for datum, x in data if datum.varies_in_time]

    def add(self, followed: Followed) -> None:
        """Takes the steps in order."""
        step = followed.step
        if self._kernels:
            self._convolve(followed)
        if step.breakpoint == step.start == 0:
            for indicator, own in zip(
                self.indicators, self._coefficients(followed.vectors, 0.0), strict=True
            ):
                indicator.note_start(own)
        for theta in followed.fractions_at(self._chosen).tolist():
            instant = followed.times(np.array([theta]))
            time = float(instant.since(0.0)[0])
            w = self._convolutions(followed.vectors, theta)
            # Layers form at the start and at each breakpoint. The oldest are highest, the latest thinnest.
            for age in sorted({time, float(instant.offsets[0])}):
                for found, now in zip(self.findings, self._indicated(followed, theta, age, w), strict=True):
                    found.errors = np.maximum(found.errors, now.errors)
                    found.inside_cells = np.maximum(found.inside_cells, now.inside_cells)
                    found.thin.append(now.thin)
                    found.wall_fluxes[age] = now.wall_fluxes
                    if age == time:
                        found.times.append(time)
                        found.wall_errors.append(now.wall_errors)
        for peak in self._peaks:
            with together(self._elements.comm):
                values = peak.datum.values(peak.x, followed.times(np.array([0.5])))
            amount = step.width * greatest(self._elements.comm, np.nan_to_num(np.abs(values)))
            peak.total += amount
            if amount > peak.amount:
                peak.amount, peak.followed, peak.w = (
                    amount,
                    followed,
                    self._convolutions(followed.vectors, 0.5),
                )

    def finish(self) -> None:
        """Adds the thin layers that data have left behind, although they were off at the output times."""
        for peak in self._peaks:
            if peak.followed:
                step = peak.followed.step
                if len(later := self._outputs[self._outputs >= step.breakpoint + step.end]):
                    duration, age = step.width * peak.total / peak.amount, float(later[0]) - step.breakpoint
                    for found, then in zip(
                        self.findings, self._indicated(peak.followed, 0.5, age, peak.w), strict=True
                    ):
                        found.thin.append(
                            then.thin._replace(heights=then.thin.heights * min(duration / age, 1))
                        )

    def _indicated(
        self, followed: Followed, theta: float, age: float, w: dict[int, Array]
    ) -> list[Indicated]:
        """What each species' residual indicates at the time scale `age`, with what the others pass on."""
        instant, coefficients = followed.times(np.array([theta])), self._coefficients(followed.vectors, theta)
        own = [indicator(instant, age, coefficients, w) for indicator in self.indicators]
        each = own
        for _ in range(min(len(own) - 1, _LONGEST_CHAIN)):
            each = [_with_passed_on(one, each) for one in own]
        return each

    def _coefficients(self, vectors: Vectors, theta: float) -> Array:
        """The solution at that fraction of a step, as (species, node), with ghosts."""
        return self._by_node(vectors.combined(value_weights(np.array([theta]), self._order)))

    def _convolve(self, followed: Followed) -> None:
        """Adds the step to the past of each w, in the coordinates of any reduced basis, which may grow."""
        rows = followed.vectors.rows[:-1]
        if followed.vectors.basis is not None:
            rows = np.pad(rows, ((0, 0), (0, MOST_VECTORS - rows.shape[1])))
        self._convolved = self._convolved or ConvolvedSteps(self._kernels, rows.shape[1])
        self._convolved.take(followed.step, rows)

    def _convolutions(self, vectors: Vectors, theta: float) -> dict[int, Array]:
        """As `_coefficients`, for the w of each operator with a memory, on the latest step."""
        found = self._convolved.at(np.array([theta])) if self._convolved else {}
        width = vectors.rows.shape[1]
        return {
            index: self._by_node(Vectors(row[:, :width], vectors.basis).whole())
            for index, row in found.items()
        }

    def _by_node(self, row: Array) -> Array:
        by_node = np.ascontiguousarray(by_species(row, len(self.indicators))[:, 0])
        return self._elements.halo.extended(by_node)


def _with_passed_on(own: Indicated, each: list[Indicated]) -> Indicated:
    """One species' findings, with the errors that the others cause in it through the local coupling."""
    errors, thin = own.errors, [own.thin]
    for other, factors in own.passed_on.items():
        errors, layers = np.maximum(errors, factors * each[other].errors), each[other].thin
        thin.append(layers._replace(heights=layers.heights * factors[layers.cells]))
    layers = Missed.joined(thin)
    return own._replace(errors=errors, thin=layers.first_of_each_face(-layers.heights))
