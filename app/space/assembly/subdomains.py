"""Splits regions into subdomains at the jumps of nodal data, since a node on a jump needs both values."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.parallel import maximum, together
from app.problem.equations import Material
from app.problem.fields import Field, Formula, formulas_among
from app.problem.formula import tree
from app.problem.formula.tree import Node
from app.problem.times import Array
from app.space.assembly.regions import values_by_cell
from app.space.fine_data.resolution import STATES, instants_of, steady_formulas
from app.space.fine_data.simplices import Simplices
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements

# Each subdomain costs a mass matrix, and a solve for its edge. A region with more stays whole.
_MOST_SUBDOMAINS, _MOST_COMBINATIONS = 16, 256
# From the cells' centres to their nodes. More is taken for a pole that rounding has missed.
_MOST_RISE = 100.0


class Subdomain(NamedTuple):
    """This rank's cells of one region, given by its index, in which the `switches` have fixed values."""

    region: int
    cells: Indices
    switches: Mapping[Node, Node]

    def part_of(self, field: Field) -> Field:
        """The field with the subdomain's switches fixed, which continues it smoothly up to the edge."""
        if not (self.switches and field.formula):
            return field
        return field.formula.with_tree(_switched(field.formula.tree, self.switches))


def find_subdomains(
    elements: Elements, species: Sequence[Sequence[tuple[Material, Indices]]], final_time: float
) -> list[Subdomain]:
    """Splits each region where nodal data jump on cell faces, given each species' materials. Collective."""
    subdomains = []
    for index, region in enumerate(zip(*species, strict=True)):
        formulas = formulas_among(field for material, _ in region for field in nodal_fields(material))
        cells = region[0][1]
        own = [Subdomain(index, *subdomain) for subdomain in _parted(elements, cells, formulas)]
        is_sound = all(_reaches_the_edge(one, part, elements, final_time) for part in own for one in formulas)
        subdomains += own if own and is_sound else [Subdomain(index, cells, {})]
    return subdomains


def nodal_fields(material: Material) -> list[Field]:
    """The material's fields that are interpolated at nodes, with the capacity that divides them, if any."""
    data = material.nodal_data
    return [*data, material.capacity] if data and material.capacity else data


def _parted(
    elements: Elements, cells: Indices, formulas: list[Formula]
) -> list[tuple[Indices, dict[Node, Node]]]:
    if not (switches := _switches_on_faces(elements, cells, formulas)):
        return []
    own, labels = np.unique(np.column_stack(list(switches.values())), axis=0, return_inverse=True)
    combinations = np.unique(np.vstack(elements.comm.allgather(own)), axis=0)
    if len(combinations) > _MOST_COMBINATIONS:
        return []
    by_outcome: dict[tuple[Node, ...], tuple[NDArray[np.bool_], dict[Node, Node]]] = {}
    for combination in combinations:
        values = dict(zip(switches, map(tree.constant, combination.tolist()), strict=True))
        outcome = tuple(_switched(formula.tree, values) for formula in formulas)
        is_inside, _ = by_outcome.setdefault(outcome, (np.zeros(len(cells), dtype=bool), values))
        is_inside |= (own == combination).all(axis=1)[labels]
    subdomains = [(cells[is_inside], values) for is_inside, values in by_outcome.values()]
    return subdomains if len(subdomains) <= _MOST_SUBDOMAINS else []


def _reaches_the_edge(formula: Formula, subdomain: Subdomain, elements: Elements, final_time: float) -> bool:
    """Whether the formula stays bounded up to the subdomain's edge, unlike where(x > 0, sin(x) / x, 1)."""
    if (part := formula.with_tree(_switched(formula.tree, subdomain.switches))) is formula:
        return True
    nodes = elements.nodes[:, elements.marked(elements.cell_dofs[subdomain.cells].ravel())]
    centres = elements.centres(subdomain.cells)
    sizes = np.zeros(2)
    for steady in steady_formulas(part, instants_of(formula, final_time), STATES[0]):
        with together(elements.comm):
            at_nodes, inside = (np.abs(steady.values(x)) for x in (nodes, centres))
        own = [np.nan_to_num(one, nan=np.inf, posinf=np.inf).max(initial=0.0) for one in (at_nodes, inside)]
        sizes = np.maximum(sizes, own)
    at_nodes, inside = maximum(elements.comm, sizes)
    return bool(at_nodes / _MOST_RISE <= inside < np.inf)


def _switches_on_faces(elements: Elements, cells: Indices, formulas: list[Formula]) -> dict[Node, Array]:
    """The outermost switches in x, y and z alone that cut no cell, with their value in each cell."""
    found: dict[Node, Array] = {}
    pending = [(formula, node) for formula in formulas for node in _switches(formula.tree)]
    simplices, seen = Simplices(elements, cells) if pending else None, set()
    while simplices is not None and pending:
        formula, node = pending.pop()
        if node not in seen:
            seen.add(node)
            values = values_by_cell(formula.with_tree(node), simplices)[cells]
            if elements.comm.allreduce(int((~np.isfinite(values)).sum())):
                pending += [(formula, inner) for arg in node.args for inner in _switches(arg)]
            else:
                found[node] = values
    return found


def _switches(node: Node) -> Iterator[Node]:
    if node.variables and node.variables <= set("xyz") and (node.is_gate or node.is_step):
        yield node
    elif node.variables & set("xyz"):
        for arg in node.args:
            yield from _switches(arg)


def _switched(node: Node, values: Mapping[Node, Node]) -> Node:
    if not (node.args and node.variables & set("xyz")):
        return node
    return values.get(node) or tree.rebuild(node, [_switched(arg, values) for arg in node.args])
