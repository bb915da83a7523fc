"""A linear problem whose coefficients are constant between breakpoints, in a reduced basis."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from hashlib import sha256

import numpy as np

from app.problem.times import Array, Times
from app.space.algebra.pencil import Pencil
from app.space.assembly.forcing import Forcing
from app.space.measures.norms import Norm
from app.space.reduced_system import ReducedSystem
from app.space.solvers.basis import NeedsFullOrder
from app.space.solvers.resolvents import Resolvents
from app.stepping.protocols import System
from app.stepping.settings import IntegrationSettings

# Each has its own factorisations, and its own vectors in the basis.
_MOST_OPERATORS = 4


class SwitchedSystem(ReducedSystem):
    """The problem is steady on each piece, with a trial space for each distinct operator.

    The operator changes as the integrator enters a piece, so only one integrator can use it at a time.
    """

    def __init__(
        self,
        full: System,
        forcing: Forcing,
        pencil: Pencil,
        resolvents: Resolvents,
        norm: Norm,
        resolvents_for: Callable[[Pencil], Resolvents],
    ) -> None:
        """The nonlinearity of `full` is the difference of the operator from that of the pencil."""
        super().__init__(full, forcing, pencil, resolvents, norm, None)
        assert full.nonlinearity
        self._change, self._lifts, self._resolvents_for = full.nonlinearity, forcing.lifts, resolvents_for
        self._frozen, self._zero = (pencil, resolvents), np.zeros((1, pencil.size))
        self._operators: dict[bytes, tuple[Pencil, Resolvents]] = {}
        self._in_use, self._prepared = b"", set[bytes]()
        self._wanted: tuple[IntegrationSettings, float] | None = None
        self._steady_sources = self._forcing.sources
        rounding = full.gathered_rounding and replace(full.gathered_rounding, effect=_needs_full_order)
        self.system = replace(
            self.system,
            nonlinearity=None,
            stages=None,
            modes=None,
            iteration=None,
            gathered_rounding=rounding,
            switch=self._switch,
        )

    def prepare(self, settings: IntegrationSettings, share: float = 1.0) -> None:
        """Has each trial space built when its operator is first met."""
        if settings.parameters.is_estimate:  # which has two integrators
            raise NeedsFullOrder
        self._wanted, self._prepared, self._in_use = (settings, share), set(), b""

    def _switch(self, instant: Times, u: Array, L_u: Array) -> Array:
        """Takes up the operator at the instant, and returns its image of u."""
        self._change.require_finite(instant, self._zero)
        entries = self._change.jacobians(instant, self._zero, 1.0)[-1][0]
        digest = b"".join(self._pencil.comm.allgather(sha256(entries).digest()))
        if digest == self._in_use and instant.origin > 0:
            return L_u
        if digest not in self._operators:
            self._operators[digest] = self._with_change(entries)
        self._in_use, (pencil, resolvents) = digest, self._operators[digest]
        self._trials.switch(pencil, resolvents)
        self._fold_in_lifts(instant)
        image = self.coordinates(pencil.images(self.basis.expanded(u[None])))
        if self._wanted and digest not in self._prepared:
            self._prepared.add(digest)
            # The memory of the past acts as the load that the last operator left.
            loads = np.vstack([self._forcing.sources.extents(), image, L_u * (instant.origin > 0)])
            self._build_trial_space(pencil, loads, *self._wanted)
        return image[0]

    def _with_change(self, entries: Array) -> tuple[Pencil, Resolvents]:
        if len(self._operators) == _MOST_OPERATORS:
            raise NeedsFullOrder
        if not self._pencil.comm.allreduce(entries.any()):
            return self._frozen
        resolvents = self._resolvents_for(pencil := self._pencil.plus(entries))
        resolvents.widen_spacing()
        return pencil, resolvents

    def _fold_in_lifts(self, instant: Times) -> None:
        """Adds to the sources what the change of the operator makes of the Dirichlet data."""
        if count := len(self._lifts.factors):
            times = instant._replace(offsets=np.repeat(instant.offsets, count))
            images = self.coordinates(self._change.values(times, self._lifts.vectors, np.zeros(count)))
            self._forcing.sources = sources = copy(self._steady_sources)
            sources.factors = sources.factors + self._lifts.factors
            sources.vectors = np.vstack([sources.vectors, -images])


def _needs_full_order(u: Array, L_u: Array) -> float:
    """Where rounding in tiny cells may matter, it is measured only for the frozen operator."""
    raise NeedsFullOrder
