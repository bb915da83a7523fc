"""The Laplace transform of the system that is discrete in space only.

With p = z + decay in each region, and for test functions that vanish at the Dirichlet nodes,

    z M U - m0 + sum over the regions of (memory A U + decay M U + uptake M (U - U0 / p)) + R U = F.

R has the ordinary rates: reactions, exchanges, Robin walls, films, and the losses of reservoirs. m0 holds the
true initial amounts, and U0 is their projection. The unknowns are the nodes of one species after those of the
other, and then the reservoirs.

A coefficient that fades like exp(-r t) adds its term at z + r. So U(z) follows from U(z + r), and that
from U(z + 2 r), where an error matters less by the share that fades.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scripts.audit.balance.description import Balance
from scripts.audit.balance.inversion import Start
from scripts.audit.balance.parts import Fading, Kinetics, Onset, Reservoir, Wall
from scripts.audit.balance.regions import RegionalSystem
from scripts.audit.description import Array
from scripts.audit.stating import species_names

# The largest share that fades, to this power, is 1e-9.
_SHIFTS = 20


class _Cause(NamedTuple):
    """A load or Dirichlet values, times an onset or else an impulse."""

    start: Start
    onset: Onset | None
    load: Array
    values: Array
    total: str = ""  # which counts what the load brings in
    sign: float = 1.0  # with which it does


class _Region(NamedTuple):
    """Of one species, over all unknowns."""

    prefix: str
    kinetics: Kinetics
    mass: Array
    flow: Array
    outflows: dict[str, Array]  # by total, the functional of w


class Transform:
    """Its outputs are the unknowns, and then the totals in the order of `names`.

    The totals are the solver's, and `supplied` for volumes and points, and `supplied_NAME` for a reservoir.
    Dirichlet walls that may share nodes have one outflow, as in `outflow_left+top`.
    """

    def __init__(self, problem: Balance) -> None:
        self.problem, self.systems = problem, [RegionalSystem(one) for one in problem.each]
        self.prefixes = [f"{name}." if name else "" for name in species_names(problem)]
        self._nodes = len(self.systems[0].x)
        self.size = self._nodes * len(self.systems) + len(problem.reservoirs)
        self.mass, self._rates, self._steady_rates = np.zeros((3, self.size, self.size))
        self._fading = problem.fading or Fading(0.0, 0.0, 0.0)
        self.initial_load, self._is_fixed = np.zeros(self.size), np.zeros(self.size, dtype=bool)
        self._ties = np.eye(self.size)  # the columns span the functions that keep the constraints
        self._regions: list[_Region] = []
        self._trap_origins: list[Array] = []  # for each region, the initial load from which its traps count
        self._causes = [_Cause(Start(0.0), None, self.initial_load, np.zeros(self.size))]
        # By total, functionals: of u itself; and for its rate, of u and of the equation's residual.
        self._states: dict[str, Array] = {}
        self._gains: dict[str, Array] = {}
        self._fading_gains: dict[str, Array] = {}
        self._tests: dict[str, Array] = {}
        for number, species in enumerate(problem.each):
            self._add_species(number, species)
        for number, (side, reservoir) in enumerate(problem.reservoirs.items()):
            self._add_reservoir(self._nodes * len(self.systems) + number, side, reservoir)
        self._ties = self._ties[:, ~self._is_fixed & self._ties.any(axis=0)]
        matrices = [self.mass, self._rates, *(m for one in self._regions for m in (one.mass, one.flow))]
        self._matrices = np.array(matrices)
        self._fading_matrices = self._matrices.copy()
        self._fading_matrices[::2] = 0
        self._fading_matrices[1] *= self._fading.of_rates
        self._fading_matrices[3::2] *= self._fading.of_diffusion
        self._matrices[1] += self._steady_rates
        self._reduced = self._ties.T @ self._matrices @ self._ties
        self.projection = self._ties @ np.linalg.solve(self._reduced[0], self.initial_load @ self._ties)
        self.starts = [cause.start for cause in self._causes]
        self.names = list(
            self._totals(np.ones((1, 1), complex), *np.zeros((3, 1, len(self._causes), self.size)))
        )

    def __call__(self, z: Array) -> Array:
        """z times the outputs' transforms, as (z, cause, output)."""
        rate, faded = self._fading.rate, np.zeros((len(z), len(self._causes), self.size))
        left = np.exp(-rate * np.array([start.time for start in self.starts]))[:, None]
        for shift in range(_SHIFTS * bool(rate), 0, -1):
            faded = left * self._solved(z + shift * rate, faded)[0]
        u, loads = self._solved(z, faded)
        totals = self._totals(z[:, None], u, loads, faded)
        return np.concatenate([u, np.stack([totals[name] for name in self.names], axis=2)], axis=2)

    def _solved(self, z: Array, faded: Array) -> tuple[Array, Array]:
        """z U and the loads, from `faded`: z U at z + r, times exp(-r t) at the start of each cause."""
        column = z[:, None]
        courses, kernels = self._courses(z)[..., None], self._kernels(column)
        loads = courses * np.array([cause.load for cause in self._causes])
        if self._fading.rate:
            shifted = np.tensordot(self._kernels(column + self._fading.rate), self._fading_matrices, 1)
            loads = loads - faded @ shifted.swapaxes(1, 2)
        for region, origin in zip(self._regions, self._trap_origins, strict=True):
            uptake = region.kinetics.uptake(column) / (column + region.kinetics.decay)
            loads[:, 0] += uptake * origin
        values, courses = np.array([cause.values for cause in self._causes]), column[..., None] * courses
        rest = loads - courses * np.tensordot(kernels, values @ self._matrices.swapaxes(1, 2), 1)
        # A reservoir may be far larger or smaller than a cell.
        scales = np.diag(self._reduced[0]) ** -0.5
        matrices = np.tensordot(kernels, scales[:, None] * self._reduced * scales, 1)
        solved = np.linalg.solve(matrices, (rest @ (self._ties * scales)).swapaxes(1, 2))
        return courses * values + solved.swapaxes(1, 2) @ (self._ties * scales).T, loads

    def norms(self, rows: Array) -> Array:
        """The largest of the species', for rows of unknowns. The reservoirs count with the first."""
        *parts, stirred = np.split(rows, self._nodes * np.arange(1, len(self.systems) + 1), axis=1)
        norms = [system.norms(part) for system, part in zip(self.systems, parts, strict=True)]
        if self.problem.solver["norm"] == "l2":
            volumes = np.array([one.volume for one in self.problem.reservoirs.values()])
            norms[0] = np.sqrt(norms[0] ** 2 + stirred**2 @ volumes / self.systems[0].least_capacity)
        else:
            norms += list(np.abs(stirred).T)
        return np.max(norms, axis=0)

    @property
    def amount_per_norm(self) -> float:
        """The most that an error of norm 1 can hold, in the domain and the reservoirs."""
        owners = np.arange(self.size) // self._nodes
        owners[self._nodes * len(self.systems) :] = 0
        ones = (owners == np.arange(len(self.systems))[:, None]).astype(float)
        return float((ones @ self.mass.sum(axis=1) / self.norms(ones)).sum())

    def _courses(self, z: Array) -> Array:
        return np.column_stack([one.onset.transform(z) if one.onset else 1 + 0 * z for one in self._causes])

    def _kernels(self, z: Array) -> Array:
        """The factors of the matrices, over z."""
        kinetics = [region.kinetics for region in self._regions]
        by_region = [kernel for one in kinetics for kernel in (one.decay + one.uptake(z), one.memory(z))]
        return np.hstack([z, np.ones_like(z), *by_region]) / z

    def _totals(self, z: Array, u: Array, loads: Array, faded: Array) -> dict[str, Array]:
        totals: dict[str, Array] = defaultdict(lambda: np.zeros(u.shape[:2], complex))
        totals["supplied"] += 0
        for name, functional in self._states.items():
            totals[name] += u @ functional
        for name, functional in self._gains.items():
            totals[name] += u @ functional / z
        for name, functional in self._fading_gains.items():
            totals[name] += self._fading.of_rates * faded @ functional / (z + self._fading.rate)
        for name, test in self._tests.items():
            terms = u @ (test @ self._matrices).T * self._kernels(z)[:, None]
            totals[name] += loads @ test - terms.sum(axis=2)
        for (prefix, kinetics, mass, _, outflows), origin in zip(
            self._regions, self._trap_origins, strict=True
        ):
            weights, p = mass.sum(axis=0), z + kinetics.decay
            gained = u @ weights - z / p * origin.sum() * (np.arange(len(self._causes)) == 0)
            trapped = kinetics.uptake(z) / p * gained
            totals[f"{prefix}amount"] += u @ weights
            totals[f"{prefix}trapped"] += trapped
            totals[f"{prefix}decayed"] += kinetics.decay * (u @ weights + trapped) / z
            for name, functional in outflows.items():
                totals[name] += kinetics.memory(z) / z * (u @ functional)
        for number, (cause, course) in enumerate(zip(self._causes, self._courses(z[:, 0]).T, strict=True)):
            if cause.total:
                totals[cause.total][:, number] += cause.sign * cause.load.sum() * course
        return totals

    def _placed(self, number: int, part: Array) -> Array:
        """That species' vector or matrix, among all unknowns."""
        return np.pad(part, (number * self._nodes, self.size - (number + 1) * self._nodes))

    def _add_load(self, onset: Onset, load: Array, total: str, sign: float = 1.0) -> None:
        self._causes.append(_Cause(Start(onset.time), onset, load, np.zeros(self.size), total, sign))

    def _add_species(self, number: int, species: Balance) -> None:
        system = self.systems[number]
        self.mass += self._placed(number, system.mass)
        self.initial_load += self._placed(number, system.initial_load)
        self._trap_origins += [self._placed(number, load) for load in system.initial_loads]
        self._rates += self._placed(number, system.reaction)
        for one in (one for one in self.problem.transfers if one.row == number):
            exchange = one.rate * (system.plain_mass + (one.contrast - 1) * system.part_mass)
            self._rates += np.roll(self._placed(number, exchange), (one.factors[0] - number) * self._nodes, 1)
        for s in species.switches:
            onset = Onset(s.size / species.final_time**s.power, s.time, s.power)
            self._add_load(onset, self._placed(number, system.loads[s.shape]), "supplied")
        regions = [
            _Region(
                self.prefixes[number], kinetics, self._placed(number, mass), self._placed(number, flow), {}
            )
            for kinetics, mass, flow in zip(species.kinetics, system.masses, system.flows, strict=True)
        ]
        self._regions += regions
        for side, wall, total in self._outflows(number, species):
            speed = wall.coefficient if isinstance(wall, Wall) and wall.type == "supply" else 0.0
            inlets = speed * system.wall_masses[side]
            for region, inlet, drift in zip(regions, inlets, system.wall_drifts[side], strict=True):
                region.flow[:] += self._placed(number, inlet)
                carried = self._placed(number, (inlet + drift).sum(axis=0))
                region.outflows[total] = region.outflows.get(total, 0) + carried
            if isinstance(wall, Wall):
                self._add_wall(number, side, wall, total)

    def _outflows(self, number: int, species: Balance) -> Iterator[tuple[str, Wall | Reservoir, str]]:
        """Each side, its condition, and the total that counts what leaves there."""
        fixed = [side for side, wall in species.walls.items() if getattr(wall, "type", "") == "dirichlet"]
        for side, wall in species.walls.items():
            name = "+".join(fixed) if side in fixed and species.dimension > 1 else side
            yield side, wall, f"{self.prefixes[number]}outflow_{name}"

    def _add_wall(self, number: int, side: str, wall: Wall, total: str) -> None:
        system = self.systems[number]
        if wall.type == "dirichlet":
            nodes = self._placed(number, system.on_side[side].astype(float))
            self._is_fixed |= nodes > 0
            self._tests[total] = np.maximum(self._tests.get(total, 0), nodes)
            self._causes += [_Cause(Start(onset.time), onset, 0 * nodes, nodes) for onset in wall.value]
            return
        mass = self._placed(number, system.wall_masses[side].sum(axis=0))
        if wall.type == "robin":
            self._rates += wall.coefficient * mass
            self._gains[total] = self._fading_gains[total] = wall.coefficient * mass.sum(axis=0)
        for onset in wall.value:
            self._add_load(onset, mass.sum(axis=1), total, -1)

    def _add_reservoir(self, unknown: int, side: str, reservoir: Reservoir) -> None:
        system, prefix, own = self.systems[0], self.prefixes[0], np.eye(self.size)[unknown]
        outflow, withdrawn = f"{prefix}outflow_{side}", f"{prefix}withdrawn_{reservoir.name}"
        self.mass[unknown, unknown] = reservoir.volume
        self.initial_load[unknown] = reservoir.volume * reservoir.initial
        self._rates[unknown, unknown] = reservoir.clearance
        self._steady_rates[unknown, unknown] = reservoir.volume * reservoir.decay
        self._states[f"{prefix}reservoir_{reservoir.name}"] = own
        self._gains[withdrawn] = self._fading_gains[withdrawn] = reservoir.clearance * own
        if reservoir.transfer is None:
            is_tied = self._placed(0, system.on_side[side]) & ~self._is_fixed
            self._ties[is_tied] = own
            self._tests[outflow] = is_tied.astype(float)
        else:
            difference = np.eye(self._nodes, self.size) - own
            film = reservoir.transfer * system.wall_masses[side].sum(axis=0) @ difference
            self._steady_rates += difference.T @ film
            self._gains[outflow] = film.sum(axis=0)
        self._gains[supplied := f"supplied_{reservoir.name}"] = 0 * own
        for onset in reservoir.supply:
            self._add_load(onset, own, supplied)
        for time in reservoir.sample_times:
            load = -reservoir.sample_volume * own
            self._causes.append(_Cause(Start(time, unknown), None, load, 0 * own, withdrawn, -1))
