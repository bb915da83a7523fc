"""The parts of a problem in the balance form: kinetics, data in time, walls and reservoirs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scripts.audit.description import Array


class Trap(NamedTuple):
    """An entry of `terms`."""

    alpha: float
    weight: float
    tempering: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Kinetics:
    """How a region moves, loses and holds back particles. The methods are transforms in z."""

    alpha: float = 1.0
    decay: float = 0.0
    traps: tuple[Trap, ...] = ()

    def memory(self, z: Array) -> Array:
        """w over u."""
        return (z + self.decay) ** (1 - self.alpha)

    def uptake(self, z: Array) -> Array:
        """The rate into the traps, over capacity * (u - initial / (z + decay))."""
        p, total = z + self.decay, np.zeros_like(z)
        for order, weight, tempering in self.traps:
            if tempering:  # the plain difference would cancel for a small p
                total += weight * tempering**order * np.expm1(order * _log1p(p / tempering))
            else:
                total += weight * p**order
        return total


def _log1p(z: Array) -> Array:
    """NumPy's own loses the digits of a small complex argument."""
    is_small = np.abs(z) < 0.5
    small = np.where(is_small, z, 0)
    return np.where(is_small, 2 * np.arctanh(small / (2 + small)), np.log(1 + z))


class Onset(NamedTuple):
    """size * s^power * exp(-rate * s) for s = t - time > 0, and 0 before."""

    size: float
    time: float = 0.0
    power: float = 0.0
    rate: float = 0.0

    def transform(self, z: Array) -> Array:
        """In s."""
        return self.size * math.gamma(self.power + 1) * np.exp(-(self.power + 1) * np.log(z + self.rate))


class Fading(NamedTuple):
    """Coefficients are multiplied by 1 + share * exp(-rate * t)."""

    rate: float
    of_diffusion: float  # the share for the diffusion of all species
    of_rates: float  # that for reactions, exchanges, Robin walls and clearance


type Course = tuple[Onset, ...]  # a function of time, as a sum


def pulse(size: float, start: float, end: float) -> Course:
    return Onset(size, start), Onset(-size, end)


@dataclass(frozen=True)
class Wall:
    """An entry of `boundary`. The coefficient acts on u for "robin", and on w for "supply"."""

    type: str = "dirichlet"
    value: Course = ()
    coefficient: float = 0.0


@dataclass(frozen=True)
class Reservoir:
    """A table of `reservoirs`. Without a `transfer`, u on its wall is its concentration."""

    name: str
    volume: float
    initial: float = 0.0
    supply: Course = ()
    clearance: float = 0.0
    decay: float = 0.0
    transfer: float | None = None
    sample_times: tuple[float, ...] = ()
    sample_volume: float = 0.0
