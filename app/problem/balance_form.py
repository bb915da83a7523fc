"""The rules of the balance form: which keys need it, and where the Caputo form would mislead."""

from collections.abc import Iterator
from typing import Any

from app.errors import InputError
from app.problem import schema
from app.problem.equations import Species

_ADD_IT = (
    'needs form = "balance" in [equation], in which only transport has a memory; add that, or remove this'
)


def checked(case: schema.Case) -> schema.Case:
    """The case with the defaults of its form. Raises InputError for a key that does not fit the form."""
    if not case.is_balance:
        for key in _keys_of_the_balance_form(case):
            raise InputError(f"{key}: {_ADD_IT}")
        return case
    if case.solver.strategy == "split":
        raise InputError('solver.strategy: "split" is for the Caputo form only; use "shift"')
    for name, reservoir in (case.reservoirs or {}).items():
        _check_sampling(f"reservoirs.{name}", reservoir)
    if "guarantee" in case.solver.model_fields_set:
        return case
    return case.model_copy(update={"solver": case.solver.model_copy(update={"guarantee": "estimate"})})


def _keys_of_the_balance_form(case: schema.Case) -> Iterator[str]:
    everywhere = {"equation": case.equation} | {
        f"species.{name}": one for name, one in (case.species or {}).items()
    }
    by_region: dict[str, schema.Data] = {}
    for name, region in case.regions.items():
        by_region[f"regions.{name}"] = region
        by_region |= {f"regions.{name}.{species}": own for species, own in (region.model_extra or {}).items()}
    for key, table in by_region.items():
        yield from (f"{key}.{name}" for name in ("alpha", "terms") if getattr(table, name) is not None)
    for key, table in (everywhere | by_region).items():
        if table.decay is not None:
            yield f"{key}.decay"
        for number, term in enumerate(table.terms or (), 1):
            if term.tempering is not None:
                yield f"{key}.terms[{number}].tempering"
    yield from (f"reservoirs.{name}" for name in case.reservoirs or ())


def _check_sampling(key: str, reservoir: schema.Reservoir) -> None:
    if not (sampling := reservoir.sampling):
        return
    if sampling.volume > reservoir.volume:
        raise InputError(
            f"{key}.sampling.volume: {sampling.volume:g} is more than the reservoir's volume, "
            f"{reservoir.volume:g}; take at most that"
        )
    if min(sampling.times, default=1.0) <= 0:
        raise InputError(f"{key}.sampling.times: list times after 0; `initial` is the concentration at 0")
    if len(set(sampling.times)) < len(sampling.times):
        raise InputError(f"{key}.sampling.times: a time is listed twice; list each once")


def warnings_on_form(case: schema.Case, species: list[Species]) -> list[str]:
    """Warnings where the stated form is unlikely to mean what its user does."""
    if case.is_balance:
        is_idle = case.mesh.shape == "point" and any(one.material.trappings[0].alpha < 1 for one in species)
        idle = (
            'alpha has no effect: with form = "balance" only transport has a memory, and a point has no '
            'transport. For a fractional relaxation, set form = "caputo".'
        )
        return [idle] * is_idle
    if case.equation.form or any(material.exact for one in species for material in one.materials):
        return []
    timed = [
        field.key
        for one in species
        for field in one.changing_fields
        if one.derivative.alpha < 1 and field.varies_in_time
    ]
    return [
        f"{key} changes with t, which in the Caputo form acts on the whole past too, so that what has left "
        'can flow back. For a real experiment, set equation.form = "balance". To keep this equation, set '
        'form = "caputo".'
        for key in timed[:1]
    ]


def remark_on_form(case: dict[str, Any]) -> list[str]:
    """A line for the verdict of a stored case that has no form, and a reaction or a film with a memory."""
    equation, regions = case["equation"], list(case["regions"].values())
    if "form" in equation:
        return []
    for name, own in (case.get("species") or {"": {}}).items():
        tables = [equation | own, *regions, *(region.get(name, {}) for region in regions)]
        reacts = any(
            one.get(key) not in (None, 0, "0") for one in tables for key in ("reaction", "nonlinear")
        )
        has_film = any(
            one["type"] == "robin" and name in one.get("species", [name]) for one in case["boundary"]
        )
        if tables[0]["alpha"] < 1 and (reacts or has_film) and not any("exact" in one for one in tables):
            return [
                "This is the Caputo form, in which reactions and Robin walls have the same memory as "
                'diffusion. For ordinary rates, set equation.form = "balance".'
            ]
    return []
