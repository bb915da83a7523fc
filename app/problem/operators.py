"""Which space operators a problem has: one for each distinct memory among its species and regions."""

from dataclasses import replace

from app.problem.equations import Species, Trapping
from app.problem.memory import INSTANT, Memory


def operator_memories(
    species: list[Species], final_time: float, has_space: bool, is_linear: bool
) -> tuple[Memory, ...]:
    """The memories of fluxes and traps, normalised at the final time, and then `INSTANT` if it is needed."""
    found = [
        trapping.of_flux for one in species if one.is_mobile and has_space for trapping in _trappings(one)
    ]
    found += [trapping.of_traps for one in species for trapping in _trappings(one) if trapping.of_traps]
    memories = dict.fromkeys(one.normalised(final_time) for one in found if not one.is_instant)
    has_instant = INSTANT in found or not (memories and is_linear) or any(map(_has_ordinary_rates, species))
    return (*memories, *[INSTANT] * has_instant)


def trap_contents(species: list[Species], final_time: float) -> list[Memory]:
    """The kernels that give what traps hold, where decay makes that less than what they have taken up."""
    traps = [each.of_traps for one in species for each in _trappings(one) if each.of_traps and each.decay]
    return list(dict.fromkeys(replace(one.normalised(final_time), is_content=True) for one in traps))


def _trappings(species: Species) -> list[Trapping]:
    return [trapping for material in species.materials for trapping in material.trappings]


def _has_ordinary_rates(species: Species) -> bool:
    """Whether there is a reaction, g, a decay, a Robin wall, or a reservoir with a film or a loss."""
    return (
        not all(one.reaction.is_zero and one.nonlinear.is_zero for one in species.materials)
        or any(one.decay for one in _trappings(species))
        or any(one.type == "robin" for one in species.conditions)
        or any(one.transfer or one.decay or not one.clearance.is_zero for one in species.reservoirs)
    )
