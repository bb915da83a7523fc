"""Whether a theorem bounds the error of the balance form by the time integral of its residual.

- With alpha = 1 the equation has a comparison principle, whatever its traps, reactions and reservoirs.
- With one memory on all the transport, and no other term, w obeys that of the Caputo form. The error of u
  is J^(1 - alpha) of that of w.
- In L2, memories on steady, symmetric operators are positive definite kernels (Nohel and Shea 1976), so
  they can only lower the error's energy.

No theorem is known for different memories, or for a memory beside an ordinary rate, in the maximum norm.
"""

from typing import NamedTuple

from app.errors import InputError
from app.problem.equations import Species
from app.problem.schema import Solver
from app.space.assembly.operators import Operators


class Theorems(NamedTuple):
    """In which norms the integral of the residual is a bound."""

    in_max_norm: bool
    in_l2: bool

    @classmethod
    def of(cls, species: list[Species], operators: list[Operators], is_coupled: bool) -> "Theorems":
        """`is_coupled` says whether any equation has a g, or a term in another species."""
        in_max_norm = all(
            _holds_in_max_norm(one, own, is_coupled) for one, own in zip(species, operators, strict=True)
        )
        return cls(
            in_max_norm, len(species) == 1 and not is_coupled and _holds_in_l2(species[0], operators[0])
        )

    def give_a_bound(self, options: Solver) -> bool:
        """Whether one holds in the user's norm. Raises InputError if not, and the user wants a bound."""
        if self.in_max_norm or (self.in_l2 and options.norm == "l2"):
            return True
        if options.guarantee == "bound":
            raise InputError(
                "solver.guarantee: no theorem bounds the error of this problem in the balance form; "
                "remove it for an estimate" + ', or set solver.norm = "l2"' * self.in_l2
            )
        return False


def _holds_in_max_norm(species: Species, operators: Operators, is_coupled: bool) -> bool:
    materials = [material for material, _ in operators.coefficients.regions]
    trappings = {one._replace(where=None) for material in materials for one in material.trappings}
    if operators.piles_up:
        return False
    if not species.is_mobile or all(one.alpha == 1 for one in trappings):
        return True
    if is_coupled or len(trappings) > 1 or not all(material.reaction.is_zero for material in materials):
        return False
    (trapping,) = trappings
    has_losses = any(
        one.transfer or one.sample_times or one.decay != trapping.decay or not one.clearance.is_zero
        for one in species.reservoirs
    )
    if has_losses or any(condition.type == "robin" for condition in species.conditions):
        return False
    return not species.changing_fields or _has_exact_lifts(operators)


def _holds_in_l2(species: Species, operators: Operators) -> bool:
    materials = [material for material, _ in operators.coefficients.regions]
    inlets = [one.coefficient for one in species.conditions if one.type == "supply" and one.coefficient]
    has_drift = any(material.advection for material in materials)
    is_steady = not any([one.changes for one in inlets] + [one.diffusion.changes for one in materials])
    return operators.is_symmetric and is_steady and not has_drift and _has_exact_lifts(operators)


def _has_exact_lifts(operators: Operators) -> bool:
    """Whether the polynomials that stand for the Dirichlet data are the data themselves."""
    values = [condition.value for condition, _ in operators.boundaries.dirichlet]
    return all(value.is_piecewise_constant or not value.varies_in_time for value in values)
