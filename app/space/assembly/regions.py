"""Assigns a material to each cell, by the mesh's tags and by the `where` formulas of regions."""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from app.errors import InputError
from app.parallel import Comm, together
from app.problem.blending import blended_material
from app.problem.equations import Material, Species
from app.problem.fields import Formula, finite_values
from app.problem.times import Array
from app.space.fine_data.resolution import ON_A_FACE
from app.space.fine_data.sampling import FormulaShape
from app.space.fine_data.simplices import Simplices, in_space
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements


class Region(NamedTuple):
    """This rank's cells that lie wholly in a region, and those that the edge of its `condition` may cut."""

    whole: Indices
    cut: Indices
    condition: Formula | None


class Regions:
    """Partitions the cells into `materials`, blending two in cut cells. The `named` regions may overlap."""

    def __init__(self, species: Species, all_species: tuple[str, ...], elements: Elements) -> None:
        default = species.material
        domain, comm, none = elements.domain, elements.comm, elements.cells[:0]
        self.named = {tag.label: Region(tag.members, none, None) for tag in domain.regions}
        materials, owner = [default], np.zeros(len(elements.cells), dtype=int)
        self.warnings: list[str] = []
        names: dict[int, str] = {}
        for name, material in species.regions.items():
            if material.where is None:
                region = Region(domain.cells(f"regions.{name}", name), none, None)
            elif any(name in (tag.name, str(tag.number)) for tag in domain.regions):
                raise InputError(
                    f"regions.{name}.where: the mesh has a region {name!r} already; "
                    "remove where, or choose another name"
                )
            else:
                region = self.named[name] = _by_formula(material.where, elements)
                before = owner[region.cut]
                for other in sorted(_on_any_rank(comm, before)):
                    owner[region.cut[before == other]] = len(materials)
                    pair = material, materials[other]
                    materials.append(blended_material(material.where, *pair, domain.dimension, all_species))
            for other in sorted(names.keys() & _on_any_rank(comm, owner[region.whole])):
                if lost := _own_keys(materials[other], default) - _own_keys(material, default):
                    self.warnings.append(
                        f"regions.{name} overlaps regions.{names[other]}, whose {' and '.join(sorted(lost))} "
                        "it sets back to the default there. Repeat that in the later table, or swap them."
                    )
            owner[region.whole], names[len(materials)] = len(materials), name
            materials.append(material)
        self.materials: list[tuple[Material, Indices]] = [
            (material, elements.cells[owner == index])
            for index, material in enumerate(materials)
            if comm.allreduce(int((owner == index).sum()))
        ]

    def changed(self, change: Callable[[Material], Material]) -> "Regions":
        """A copy of the regions with `change` applied to each material."""
        other = copy(self)
        other.materials = [(change(material), cells) for material, cells in self.materials]
        return other


def _on_any_rank(comm: Comm, numbers: Indices) -> set[int]:
    return set().union(*comm.allgather(set(numbers.tolist())))


def _own_keys(material: Material, default: Material) -> set[str]:
    own = {key for key, value in vars(material).items() if value is not getattr(default, key)}
    pairs = zip(("alpha", "decay", "terms"), material.trappings[0], default.trappings[0], strict=False)
    return (own - {"where", "trappings"}) | {key for key, value, usual in pairs if value != usual}


def values_by_cell(formula: Formula, simplices: Simplices) -> Array:
    """The formula's constant value in each owned cell; NaN if it varies or is not covered. Collective."""
    elements, roots = simplices.elements, simplices.whole()
    shape = FormulaShape(formula, simplices, ON_A_FACE * elements.domain.diameter)
    with together(elements.comm):
        at_centres = shape.values(simplices.centres(roots))[0]
        values = np.where(shape.bounds(roots).variation == 0, at_centres, np.nan)
    low, high = np.full(len(elements.cells), np.inf), np.full(len(elements.cells), -np.inf)
    with np.errstate(invalid="ignore"):
        np.minimum.at(low, simplices.cells, values)
        np.maximum.at(high, simplices.cells, values)
    return np.where(low == high, low, np.nan)


def _by_formula(condition: Formula, elements: Elements) -> Region:
    simplices = Simplices(elements, elements.cells)
    with together(elements.comm):
        finite_values(condition, in_space(simplices.centres(simplices.whole())), None)
    values = values_by_cell(condition, simplices)
    return Region(elements.cells[np.abs(values) > 0], elements.cells[np.isnan(values)], condition)
