"""The continuous problem in the balance form on an interval. Its transform is exponential in each layer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scripts.audit.balance.inversion import NARROW, WIDE, Response, Start
from scripts.audit.balance.parts import Course, Kinetics, Onset, Reservoir, Wall
from scripts.audit.description import Array

# The two contours must agree to this share of the largest output.
_ACCURACY = 1e-8


@dataclass(frozen=True)
class Layer(Kinetics):
    """A uniform region. It takes `alpha`, `decay` and `traps` by name."""

    thickness: float
    diffusion: float
    capacity: float = 1.0
    partition: float = 1.0
    reaction: float = 0.0
    initial: float = 0.0
    supply: Course = ()


class _Cause(NamedTuple):
    """The initial values, or else data in one layer or at one end. Without an onset, those are a sample."""

    start: Start
    onset: Onset | None = None
    layer: int | None = None
    end: int | None = None


@dataclass(frozen=True)
class Stack:
    """Layers from x = 0 on, between two walls or reservoirs. Times are above 0.

    At a sample or a jump in the data, values are those from before. An ArithmeticError says that the
    drift is too strong for the inversion.
    """

    layers: Sequence[Layer]
    left: Wall | Reservoir
    right: Wall | Reservoir
    drift: float = 0.0

    def __post_init__(self) -> None:
        if self.drift and any(isinstance(end, Reservoir) for end in self._ends):
            raise ValueError("a drift through the wall of a reservoir is not modelled")

    def u(self, x: ArrayLike, t: ArrayLike) -> Array:
        """With the shape (*t, *x)."""
        values = self._inverted(lambda waves: waves.at(np.ravel(x)), t)
        return values.reshape(np.shape(t) + np.shape(x))

    def totals(self, t: ArrayLike) -> dict[str, Array]:
        """`amount`, `trapped`, `decayed`, `outflow_left`, `outflow_right`, `reservoir_NAME` and
        `withdrawn_NAME`, each with the shape of t.
        """
        names = ["amount", "trapped", "decayed", "outflow_left", "outflow_right"]
        for end in self._ends:
            names += [f"reservoir_{end.name}", f"withdrawn_{end.name}"] if isinstance(end, Reservoir) else []
        columns = self._inverted(_Waves.totals, t).T
        return {name: column.reshape(np.shape(t)) for name, column in zip(names, columns, strict=True)}

    @property
    def _ends(self) -> tuple[Wall | Reservoir, Wall | Reservoir]:
        return self.left, self.right

    @cached_property
    def _causes(self) -> list[_Cause]:
        causes = [_Cause(Start(0.0))]
        for number, layer in enumerate(self.layers):
            causes += [_Cause(Start(onset.time), onset, layer=number) for onset in layer.supply]
        for number, end in enumerate(self._ends):
            course, times = (end.value, ()) if isinstance(end, Wall) else (end.supply, end.sample_times)
            causes += [_Cause(Start(onset.time), onset, end=number) for onset in course]
            causes += [_Cause(Start(time, sampled=number), end=number) for time in times]
        return causes

    def _inverted(self, outputs: Callable[["_Waves"], Array], t: ArrayLike) -> Array:
        def transform(z: Array) -> Array:
            waves = _Waves(self.layers, self._ends, self.drift, self._causes, z)
            return np.concatenate([waves.concentrations, outputs(waves)], axis=2)

        times, starts = np.ravel(t).astype(float), [cause.start for cause in self._causes]
        values = Response(transform, starts, WIDE)(times, 0 * times)
        if self.drift:  # or else all singularities lie on the negative axis
            others = Response(transform, starts, NARROW)(times, 0 * times)
            data = [abs(cause.onset.size) for cause in self._causes if cause.onset]
            size = max(np.abs(values).max(), *data, *(abs(layer.initial) for layer in self.layers))
            if not np.abs(values - others).max() <= _ACCURACY * size:
                raise ArithmeticError("the drift is too strong for the inversion")
        return values[:, 2:]


class _Waves:
    """z times the transform: in each layer a level and two exponentials, each anchored where it is largest.

    Arrays have the axes (z, cause, ...), and the layers after those. The unknowns are the amplitudes, and
    then a reservoir's concentration at each end.
    """

    def __init__(
        self,
        layers: Sequence[Layer],
        ends: Sequence[Wall | Reservoir],
        drift: float,
        causes: Sequence[_Cause],
        z: Array,
    ) -> None:
        self._layers, self._ends, self._drift, self._z = layers, ends, drift, z[:, None]
        self._edges = np.cumsum([0.0, *(layer.thickness for layer in layers)])
        self._anchors = np.column_stack([self._edges[1:], self._edges[:-1]])
        self._capacity = np.array([layer.capacity * layer.partition for layer in layers])
        self._diffusion = np.array([layer.diffusion * layer.partition for layer in layers])
        self._decay = np.array([layer.decay for layer in layers])
        self._memory = np.stack([layer.memory(self._z) for layer in layers], axis=2)
        self._uptake = np.stack([layer.uptake(self._z) for layer in layers], axis=2)
        self._p = z[:, None, None] + self._decay
        self._read(causes)
        storage = self._capacity * (self._p + self._uptake)
        loss = storage + [layer.reaction * layer.partition for layer in layers]
        self._levels = (storage * self._untouched + self._supplies) / loss
        root = np.sqrt(drift**2 + 4 * self._diffusion * loss / self._memory)
        self._rates = (drift + root[..., None] * [1, -1]) / (2 * self._diffusion[:, None])
        self._unknowns = self._solved()
        self._amplitudes = self._unknowns[..., :-2].reshape(len(z), len(causes), -1, 2)
        self.concentrations = self._unknowns[..., -2:]

    def at(self, x: Array) -> Array:
        own = np.clip(np.searchsorted(self._edges, x) - 1, 0, len(self._layers) - 1)
        waves = np.exp(self._rates[:, :, own] * (x[:, None] - self._anchors[own]))
        return self._levels[:, :, own] + (self._amplitudes[:, :, own] * waves).sum(axis=3)

    def totals(self) -> Array:
        """In the order of `Stack.totals`."""
        z, thickness = self._z, np.diff(self._edges)
        falls = self._rates * [-1, 1]
        widths = np.expm1(falls * thickness[:, None]) / falls
        amounts = self._capacity * (self._levels * thickness + (self._amplitudes * widths).sum(axis=3))
        trapped = self._uptake / self._p * (amounts - self._capacity * thickness * self._untouched)
        columns = [amounts.sum(axis=2), trapped.sum(axis=2), (amounts + trapped) @ self._decay / z]
        for end, sign in enumerate((-1, 1)):
            flux = self._trace(end * (len(self._layers) - 1), end)[1]
            columns.append(sign * ((flux[..., :-1] * self._unknowns).sum(axis=2) + flux[..., -1]) / z)
        for number, one in enumerate(self._ends):
            if isinstance(one, Reservoir):
                c = self.concentrations[..., number]
                columns += [c, one.clearance * c / z + self._samples[:, number]]
        return np.stack(columns, axis=2)

    def _read(self, causes: Sequence[_Cause]) -> None:
        """Sets each cause's data in the layers and at the ends."""
        z, shape = self._z[:, 0], (len(self._z), len(causes))
        self._supplies, self._untouched = np.zeros((2, *shape, len(self._layers)), complex)
        self._at_ends, self._samples = np.zeros((*shape, 2), complex), np.zeros((len(causes), 2))
        # What decay alone would leave of the initial value.
        self._untouched[:, 0] = self._z / self._p[:, 0] * [layer.initial for layer in self._layers]
        for number, end in enumerate(self._ends):
            if isinstance(end, Reservoir):
                self._at_ends[:, 0, number] = z * end.volume * end.initial
                is_sample = [cause.start.sampled == number for cause in causes]
                self._samples[is_sample, number] = end.sample_volume
        self._at_ends -= z[:, None, None] * self._samples
        for number, cause in enumerate(causes):
            if cause.onset and cause.layer is not None:
                self._supplies[:, number, cause.layer] = z * cause.onset.transform(z)
            elif cause.onset:
                self._at_ends[:, number, cause.end] = z * cause.onset.transform(z)

    def _blank(self) -> Array:
        """An affine function of the unknowns: their factors, and then the constant."""
        return np.zeros((*self._levels.shape[:2], 2 * len(self._layers) + 3), complex)

    def _trace(self, layer: int, side: int) -> tuple[Array, Array]:
        """u and the flux drift * w - diffusion * w' at the layer's left (0) or right (1) edge."""
        u, slope, own = self._blank(), self._blank(), slice(2 * layer, 2 * layer + 2)
        rates = self._rates[:, :, layer]
        u[..., own] = np.exp(rates * (self._edges[layer + side] - self._anchors[layer]))
        u[..., -1], slope[..., own] = self._levels[..., layer], rates * u[..., own]
        return u, self._memory[..., layer, None] * (self._drift * u - self._diffusion[layer] * slope)

    def _conditions(self, number: int) -> list[Array]:
        """The two functions that vanish at that end."""
        end, layer, sign = self._ends[number], number * (len(self._layers) - 1), 2 * number - 1
        u, flux = self._trace(layer, number)
        c, data, w = self._blank(), self._blank(), self._memory[..., layer, None] * u
        c[..., number - 3], data[..., -1] = 1, self._at_ends[..., number]
        out = sign * (flux - self._drift * w)
        if isinstance(end, Reservoir):
            loss = end.volume * (self._z[..., None] + end.decay) + end.clearance
            return [u - c if end.transfer is None else out - end.transfer * (u - c), loss * c - out - data]
        if end.type == "dirichlet":
            return [u - data, c]
        return [end.coefficient * (w if end.type == "supply" else u) - out - data, c]

    def _solved(self) -> Array:
        rows = self._conditions(0) + self._conditions(1)
        for layer in range(1, len(self._layers)):
            rows += list(np.subtract(self._trace(layer - 1, 1), self._trace(layer, 0)))
        system = np.stack(rows, axis=2)
        system /= np.abs(system[..., :-1]).max(axis=3, keepdims=True)
        return np.linalg.solve(system[:, 0, :, :-1], -system[..., -1].swapaxes(1, 2)).swapaxes(1, 2)
