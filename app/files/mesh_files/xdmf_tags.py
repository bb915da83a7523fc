"""Decides which cell attributes of an XDMF file are tags, since the format stores them like any field."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from xml.etree.ElementTree import Element as XmlNode

import numpy as np
from numpy.typing import NDArray

from app.errors import suggestion
from app.files.mesh_files.arrays import are_whole, as_integers
from app.files.mesh_files.checks import MeshError, damaged
from app.files.mesh_files.elements import UNTAGGED, Block
from app.files.mesh_files.xdmf_arrays import read_array

# Among several attributes of a grid, these are the tags.
_USUAL_NAMES = ("gmsh:physical", "name_to_read", "cell_tags", "facet_tags", "medit:ref")
_NAME_OF_TAGS = re.compile(
    r"(.*[ _:])?(tag|marker|label|region|(sub)?domain|material|zone|boundar(y|ie)|physical)s?(_?ids?)?", re.I
)
_NAME_OF_BOOKKEEPING = re.compile(
    r"vtk.*|.*(partition|rank|process|owner|ghost).*|(cell|element)_?ids?", re.I
)
# Beyond this many elements, a value of its own for each is a numbering.
_FEW_ELEMENTS = 16


@dataclass(frozen=True)
class TagSet:
    """An XDMF cell attribute of whole numbers that may be tags, as blocks of the elements that it marks."""

    name: str
    blocks: list[Block]
    is_doubtful: bool  # it looks like a field of values
    is_passed_over: bool  # it counts only if the case names it

    def of_dimension(self, dimension: int) -> "TagSet":
        blocks = [b for b in self.blocks if b.element.dimension == dimension and (b.tags != UNTAGGED).any()]
        return replace(self, blocks=blocks)

    @property
    def numbers(self) -> set[int]:
        return {number for block in self.blocks for number in np.unique(block.tags).tolist()} - {UNTAGGED}

    def members(self, number: int) -> set[frozenset[int]]:
        return {frozenset(row) for b in self.blocks for row in b.corners[b.tags == number].tolist()}


def read_tag_sets(grid: XmlNode, folder: Path, elements: list[Block]) -> list[TagSet]:
    """The grid's scalar cell attributes of whole numbers, each as a candidate set of tags on `elements`."""
    attributes = [
        attribute
        for attribute in grid.iterfind("Attribute")
        if attribute.get("Center") == "Cell" and attribute.get("AttributeType", "Scalar") == "Scalar"
    ]
    ends = np.cumsum([0, *(len(block.nodes) for block in elements)])
    sets: list[TagSet] = []
    for attribute in sorted(attributes, key=lambda node: node.get("Name") not in _USUAL_NAMES):
        name = attribute.get("Name") or grid.get("Name") or "unnamed"
        # Nobody chose Gmsh's entities as groups.
        is_passed_over = name == "gmsh:geometrical" or any(tags.name in _USUAL_NAMES for tags in sets)
        try:
            values = read_array(attribute, folder)
            if len(values) != ends[-1]:
                raise damaged("a cell Attribute does not have one value for each element")
        except MeshError:
            if sets or is_passed_over:
                continue  # a field beside the tags need not be readable
            raise
        if not are_whole(values):
            continue
        tags = as_integers(values)
        if name == "gmsh:physical":
            tags = np.where(tags == 0, UNTAGGED, tags)
        blocks = [
            replace(block, tags=part, only_tags=True)
            for block, part in zip(elements, np.split(tags, ends[1:-1]), strict=False)
        ]
        is_stored_whole = values.dtype.kind != "f" or _is_untyped_text(attribute)
        sets.append(TagSet(name, blocks, _is_doubtful(name, tags, is_stored_whole), is_passed_over))
    return sets


def _is_untyped_text(attribute: XmlNode) -> bool:
    """Whether the values are inline integers with no declared type, which is how DOLFINx writes tags."""
    return any(
        item.get("Format", "XML") == "XML"
        and not {"NumberType", "DataType"} & item.attrib.keys()
        and "." not in (item.text or "")
        for item in attribute.iterfind("DataItem")
    )


def _is_doubtful(name: str, tags: NDArray[np.int64], is_stored_whole: bool) -> bool:
    if name in _USUAL_NAMES or _NAME_OF_TAGS.fullmatch(name):
        return False
    is_numbering = len(np.unique(tags)) == len(tags) > _FEW_ELEMENTS
    return not is_stored_whole or is_numbering or bool(_NAME_OF_BOOKKEEPING.fullmatch(name))


def choose_tags(
    sets: list[TagSet], dimension: int, kind: str, chosen: str | None
) -> tuple[list[Block], tuple[str, ...]]:
    """The tagged cells or facets, with warnings: of the set named `chosen`, or else of all plausible sets.

    Raises MeshError if `chosen` does not exist, or if two sets give one number to different elements.
    """
    key = f"mesh.{kind}_tags"
    sets = _uniquely_named([found for tags in sets if (found := tags.of_dimension(dimension)).blocks])
    if chosen is not None:
        for tags in sets:
            if tags.name == chosen:
                return tags.blocks, ()
        remedy = suggestion(chosen, [tags.name for tags in sets]) if sets else "remove that key"
        raise MeshError(f"it has no {kind} tags named {chosen!r}, as {key} asks", remedy)
    sets = [tags for tags in sets if not tags.is_passed_over]
    sets = [tags for tags in sets if not tags.is_doubtful] or sets
    for one, other in combinations(sets, 2):
        for number in sorted(one.numbers & other.numbers):
            if one.members(number) != other.members(number):
                raise MeshError(
                    f"it has several sets of {kind} tags, {', '.join(repr(tags.name) for tags in sets)}, "
                    f"which disagree on the number {number}",
                    f'choose one, as in {key} = "{sets[0].name}", or give each set numbers of its own',
                )
    warnings = tuple(
        f"the attribute {tags.name!r} is taken for the {kind} tags, although it may be a field of values; "
        f'if it is meant, set {key} = "{tags.name}".'
        for tags in sets
        if tags.is_doubtful
    )
    return [block for tags in sets for block in tags.blocks], warnings


def _uniquely_named(sets: list[TagSet]) -> list[TagSet]:
    """The sets with repeated names numbered, as in mesh_tags#2. By default DOLFINx names them all alike."""
    seen: Counter[str] = Counter()
    named = []
    for tags in sets:
        seen[tags.name] += 1
        named.append(tags if seen[tags.name] == 1 else replace(tags, name=f"{tags.name}#{seen[tags.name]}"))
    return named
