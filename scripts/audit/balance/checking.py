"""Solves one drawn problem in the balance form, and compares it with its reference."""

import time
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from scripts.audit.balance.description import Balance
from scripts.audit.balance.reference import Answer, InvertedSolution
from scripts.audit.balance.stating import stated
from scripts.audit.balance.transform import Transform
from scripts.audit.checking import from_root, instants_of, nodal_values, node_order, solved
from scripts.audit.description import Array
from scripts.audit.reference import NoReference

# Each decade of time since a breakpoint costs the reference two contours.
_MOST_DECADES, _LAST_DECADES, _EARLIEST = 14, 3, 1e-200
# Of the amounts that pass, which can be far more than the body holds.
_DIGITS = 1e-8
# No theorem bounds a single total, so only a miss by this many times the amount's bound fails.
_FAR_OFF = 100.0
# The other totals are compared at so many of the instants, as each costs a convolution.
_TOTALS = 24


class Outcome(NamedTuple):
    """What became of one seed. The *claim* is the bound, or the estimate where there is none."""

    seed: int
    kind: str
    ranks: int = 1
    seconds: float = 0.0
    steps: int = 0
    ratio: float | None = None  # the worst error over the claim
    worst_share: float = 0.0  # its time over T
    is_estimate: bool = False
    imbalance: float | None = None  # what the amounts fail to add up by, over the claim times the volume
    miss: float | None = None  # the worst error of a total, over the same
    missed_total: str = ""
    refusal: str | None = None
    skipped_for: str | None = None  # why there is no reference to judge by
    crash: str | None = None

    @property
    def is_broken(self) -> bool:
        limits = ((self.ratio, 1.0), (self.imbalance, 1.0), (self.miss, _FAR_OFF))
        return any(share is not None and not share <= limit for share, limit in limits)


def audit(problem: Balance, comm: MPI.Intracomm = MPI.COMM_SELF) -> Outcome:
    """All ranks solve the problem together, and get the same outcome."""
    started, outcome = time.perf_counter(), Outcome(problem.seed, problem.kind, comm.size)
    try:
        outcome = _solved_and_compared(problem, comm, outcome)
    except NoReference as reason:
        outcome = outcome._replace(skipped_for=str(reason))
    return outcome._replace(seconds=time.perf_counter() - started)


def imbalances(transform: Transform, totals: dict[str, Array], exact: dict[str, Array]) -> list[Array]:
    """For the domain and each reservoir whose balance has to close, the terms that add up to 0, as rows.

    `exact` gives what was supplied.
    """
    problem, first, balances = transform.problem, transform.prefixes[0], []
    if problem.keeps_amount:
        initial = sum(system.initial_load.sum() for system in transform.systems)
        kinds = ("amount", "trapped", "decayed")[: 3 if problem.form == "balance" else 1]
        terms = [totals[prefix + kind] for prefix in transform.prefixes for kind in kinds]
        terms += [values for name, values in totals.items() if "outflow_" in name and "_rate_" not in name]
        balances.append(np.array([*terms, -exact["supplied"] - initial]))
    for side, one in problem.reservoirs.items():
        if not one.decay:
            held, withdrawn = (totals[f"{first}{kind}_{one.name}"] for kind in ("reservoir", "withdrawn"))
            given = one.volume * one.initial + exact[f"supplied_{one.name}"]
            balances.append(
                np.array([one.volume * held, withdrawn, -totals[f"{first}outflow_{side}"], -given])
            )
    return balances


def _solved_and_compared(problem: Balance, comm: MPI.Intracomm, outcome: Outcome) -> Outcome:
    known: list[InvertedSolution] = []  # on rank 0

    def prepare() -> float:
        known.append(InvertedSolution(problem))
        return known[0].tolerance

    solution, refusal = solved(problem, from_root(comm, prepare), comm, stated)
    if solution is None:
        return outcome._replace(refusal=refusal)
    summary = solution.summary
    is_estimate = summary["time_error_bound"] is None
    outcome = outcome._replace(refusal=refusal, steps=summary["steps"], is_estimate=is_estimate)
    if refusal and (is_estimate or not solution.steps):
        return outcome
    claim = summary["time_error_estimate" if is_estimate else "time_error_bound"]
    assert claim is not None, "the run succeeded with neither a bound nor an estimate"
    origins, offsets = _affordable(problem, *instants_of(problem, solution))
    claims = np.array(
        [claim if is_estimate else solution.bound(*at) for at in zip(origins, offsets, strict=True)]
    )
    assert claims.max() <= claim * (1 + 1e-12), "bound(t) exceeds the summary's"
    nodes, computed = nodal_values(problem, solution, origins, offsets, comm)
    totals = solution.totals(origins[:_TOTALS], offsets[:_TOTALS]) if problem.grid else {}
    observed, names = solution.record.observed(origins, offsets).T, solution.record.description.total_names
    at_all_instants = dict(zip(names, observed[len(observed) - len(names) :], strict=True))

    def compare() -> Outcome:
        transform, answer = known[0].transform, known[0](origins, offsets)
        order = node_order(transform.systems[0], nodes)
        stirred = [
            at_all_instants[f"{transform.prefixes[0]}reservoir_{one.name}"]
            for one in problem.reservoirs.values()
        ]
        errors = np.column_stack([*(rows[:, order] for rows in computed), *stirred]) - answer.unknowns
        # Only what the reference's own error cannot explain counts against the solver.
        ratios = _over(transform.norms(errors) - answer.doubts, claims)
        worst = ratios.argmax()
        share = float(origins[worst] + offsets[worst]) / problem.final_time
        found = outcome._replace(ratio=float(ratios[worst]), worst_share=share)
        exact, doubts = (
            {name: values[:_TOTALS] for name, values in each.items()}
            for each in (answer.totals, answer.doubts_of_totals)
        )
        some = answer._replace(totals=exact, doubts_of_totals=doubts)
        return _with_totals(found, transform, totals, some, claim) if totals else found

    return from_root(comm, compare)


def _with_totals(
    outcome: Outcome, transform: Transform, totals: dict[str, Array], answer: Answer, claim: float
) -> Outcome:
    allowed = claim * transform.amount_per_norm
    gaps = [
        _over(np.abs(terms.sum(axis=0)), allowed + _DIGITS * np.abs(terms).sum(axis=0)).max()
        for terms in imbalances(transform, totals, answer.totals)
    ]
    kinds = ("outflow", "withdrawn", *("trapped", "decayed") * (transform.problem.form == "balance"))
    misses = {}
    for name, exact in answer.totals.items():
        if name.rpartition(".")[2].startswith(kinds):
            stem, joint, sides = name.partition("outflow_")
            computed = sum(totals[stem + joint + side] for side in sides.split("+"))
            errors = np.abs(computed - exact) - answer.doubts_of_totals[name]
            misses[name] = float(_over(errors, allowed + _DIGITS * np.abs(exact)).max())
    worst = max(misses, key=misses.__getitem__)
    return outcome._replace(
        imbalance=float(max(gaps)) if gaps else None, miss=misses[worst], missed_total=worst
    )


def _over(errors: Array, allowed: Array) -> Array:
    """Their ratios: 0 where there is no error, and infinite where it is no number."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(np.where(errors <= 0, 0, errors / allowed), nan=np.inf, posinf=np.inf)


def _affordable(problem: Balance, origins: Array, offsets: Array) -> tuple[Array, Array]:
    """The instants in the last decades of the offset, and in those others that have the most."""
    shares = offsets / problem.final_time
    decades = np.floor(np.log10(np.where(offsets > 0, offsets, problem.final_time)))
    is_early = (offsets > 0) & (shares < _EARLIEST)
    each, counts = np.unique(decades[~is_early], return_counts=True)
    is_kept = np.isin(decades, each[np.argsort(-counts, kind="stable")[:_MOST_DECADES]])
    is_kept = (is_kept | (shares > 10.0**-_LAST_DECADES) | (offsets == 0)) & ~is_early
    return origins[is_kept], offsets[is_kept]
