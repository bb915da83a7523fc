"""The column names of probes.csv and totals.csv. With species they have a prefix, as in "A.mean"."""

import re
from collections.abc import Collection


def column(species: str, quantity: str) -> str:
    return f"{species}.{quantity}" if species else quantity


def species_and_quantity(name: str, species: Collection[str]) -> tuple[str, str]:
    """Splits a column name such as "A.mean" in two. Without a prefix from `species`, the first is empty."""
    first, _, rest = name.partition(".")
    return (first, rest) if first in species and rest else ("", name)


def probe_columns(count: int, species: Collection[str]) -> list[str]:
    """The column names p1 to p<count>, for one species after the other."""
    return [column(one, f"p{number}") for one in species or [""] for number in range(1, count + 1)]


def outflow_columns(boundaries: list[str], species: Collection[str]) -> list[str]:
    """The column names outflow_<b>, then outflow_rate_<b>, for boundaries b with any species prefix."""
    pairs = [species_and_quantity(name, species) for name in boundaries]
    return [column(one, f"{kind}_{name}") for kind in ("outflow", "outflow_rate") for one, name in pairs]


def is_value_of_u(name: str, species: Collection[str]) -> bool:
    """Whether the column holds a probe, a mean or a reservoir, and so has the units and the error of u."""
    return bool(re.match(r"p\d+$|mean|reservoir_", species_and_quantity(name, species)[1]))
