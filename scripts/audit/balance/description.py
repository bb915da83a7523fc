"""What a drawn problem in the balance form consists of."""

from dataclasses import dataclass, field, replace

import numpy as np

from scripts.audit.balance.parts import Fading, Kinetics, Reservoir, Wall
from scripts.audit.description import Draw
from scripts.audit.total.known import SIDES


@dataclass
class Balance(Draw):
    """One species, with the others as its partners. Only the first has reservoirs.

    `kinetics` and `walls` stand in place of `terms`, `left`, `rest` and `robin`. Every switch is a supply, in
    a volume or at a point, and reactions and transfers are ordinary rates.
    """

    kinetics: tuple[Kinetics, Kinetics] = (Kinetics(), Kinetics())  # of the rest, and of the part
    partition: float = 1.0  # of the part, the same for all species
    walls: dict[str, Wall | Reservoir] = field(default_factory=dict)  # by side; an immobile species has none
    fading: Fading | None = None
    form: str = "balance"  # "caputo" tries the audit itself, on problems where the two agree

    @property
    def each(self) -> list["Balance"]:
        """The species."""
        return [one for one in self.species if isinstance(one, Balance)]

    @property
    def sides(self) -> list[str]:
        """Those that are a boundary."""
        sides = [side for pair in SIDES[: self.dimension] for side in pair]
        return sides[1:] if self.symmetry else sides

    @property
    def reservoirs(self) -> dict[str, Reservoir]:
        """By side."""
        return {side: wall for side, wall in self.walls.items() if isinstance(wall, Reservoir)}

    @property
    def keeps_amount(self) -> bool:
        """Whether there is no reaction, and no drift that gains or loses water."""
        return not any(
            one.reaction or one.part_reaction or (one.drift and np.diag(one.drift.gradient).any())
            for one in self.each
        )

    @property
    def kind(self) -> str:
        space = f"{self.grid.cell} {self.grid.degree} as {self.grid.given_as}" if self.grid else "point"
        alphas = " and ".join(dict.fromkeys(str(one.alpha) for one in self.kinetics))
        method = f"{self.solver['norm']}, order {self.solver['order']}, to {self.relative_tolerance:.0e}"
        return ", ".join([space, f"alpha {alphas}", *self.traits, method])

    def partitioned(self) -> "Balance":
        """The same problem, with the partition multiplied into the part's coefficients."""
        return replace(
            self,
            partition=1.0,
            contrast=self.contrast * self.partition,
            capacity_contrast=self.capacity_contrast * self.partition,
            part_reaction=self.part_reaction * self.partition + self.reaction * (self.partition - 1),
        )
