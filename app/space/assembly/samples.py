"""The jumps of the solution when samples are withdrawn from reservoirs."""

from functools import partial

import numpy as np

from app.linear_algebra import of_one_species
from app.parallel import Comm
from app.problem.times import Array
from app.space.algebra.pencil import Pencil
from app.space.assembly.operators import Operators
from app.stepping.protocols import Withdrawal


def withdrawals(each: list[Operators], pencil: Pencil) -> list[Withdrawal]:
    """One for each species in each reservoir that is sampled. `pencil` is that of all species. Collective.

    A sample is an impulse in the reservoir's equation, so it takes exactly its own amount from the system.
    """
    found = []
    for species, operators in enumerate(each):
        for reservoir, _ in operators.boundaries.reservoirs:
            if reservoir.sample_times:
                node = operators.elements.at_reservoir(reservoir.number)[None]
                jump = of_one_species(
                    operators.as_functions(-reservoir.sample_volume * node), species, len(each)
                )
                value = partial(_value, pencil.comm, of_one_species(node, species, len(each))[0])
                found.append(
                    Withdrawal(set(reservoir.sample_times), value, np.vstack([jump, pencil.images(jump)]))
                )
    return found


def _value(comm: Comm, weights: Array, row: Array) -> float:
    return float(comm.allreduce(weights @ row))
