"""The names of the columns of probes.csv and totals.csv. With species, they start with one and a point."""

import re
from collections.abc import Collection


def column(species: str, quantity: str) -> str:
    return f"{species}.{quantity}" if species else quantity


def species_and_quantity(name: str, species: Collection[str]) -> tuple[str, str]:
    """`species` are the names in the case, if it has any."""
    first, _, rest = name.partition(".")
    return (first, rest) if first in species and rest else ("", name)


def probe_columns(count: int, species: Collection[str]) -> list[str]:
    """For so many probes of each species."""
    return [column(one, f"p{number}") for one in species or [""] for number in range(1, count + 1)]


def outflow_columns(boundaries: list[str], species: Collection[str]) -> list[str]:
    """The amounts and then the rates, for boundaries that are named like columns."""
    pairs = [species_and_quantity(name, species) for name in boundaries]
    return [column(one, f"{kind}_{name}") for kind in ("outflow", "outflow_rate") for one, name in pairs]


def is_value_of_u(name: str, species: Collection[str]) -> bool:
    """Whether it is a probe or a mean, and so has the units and the error of u."""
    return bool(re.match(r"p\d+$|mean", species_and_quantity(name, species)[1]))
