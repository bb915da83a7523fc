"""Solves the sub-problems of `split` at the same time, each on a sub-communicator."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from app.errors import InputError, Interrupted, ToleranceError
from app.parallel import Resources, for_large_messages
from app.problem.problem import Problem
from app.results.sub_problems import Vectors
from app.runs.coordinates import Coordinates, in_best_coordinates
from app.runs.interrupts import Interrupts
from app.space.discretisation import Discretisation
from app.space.discretise import discretise
from app.space.meshes.memory import sharing_nodes
from app.space.meshes.numbering import Layout
from app.stepping.engine import Engine
from app.stepping.settings import IntegrationSettings
from app.stepping.splitting import sub_system
from app.stepping.steps import Accepted, Residuals, Step

# A group holds the whole mesh and one sub-problem's steps. With more unknowns per rank, no rank is spare.
_MOST_UNKNOWNS_PER_RANK = 150_000


class _Taken(NamedTuple):
    """A step of a sub-problem, on its group's own mesh."""

    step: Step
    vectors: Vectors
    residuals: Residuals


def is_worth_sharing(problem: Problem, layout: Layout, each_settings: list[IntegrationSettings]) -> bool:
    """Whether there are several sub-problems, and ranks enough to give each group a whole mesh."""
    groups = min(layout.comm.size, len(each_settings))
    # The user's own mesh, and an adapted one, live on the run's communicator.
    can_be_rebuilt = problem.case.mesh.domain is None and not problem.adaptation
    fits = layout.dofs <= _MOST_UNKNOWNS_PER_RANK * (layout.comm.size // groups)
    return groups > 1 and can_be_rebuilt and fits


def solve_on_rank_groups(
    problem: Problem,
    layout: Layout,
    whole: IntegrationSettings,
    each_settings: list[IntegrationSettings],
    keep: Callable[[int, Step, Vectors, Residuals], None],
    interrupts: Interrupts,
) -> None:
    """Solves the sub-problems in rounds, one per group of ranks, and gives every step to `keep` on all."""
    world = layout.comm
    groups = min(world.size, len(each_settings))
    group = world.rank % groups  # so the root of group g is rank g
    with Resources() as resources, sharing_nodes(world):
        comm = world.Split(group)
        resources.callback(comm.Free)
        mine = discretise(problem, comm, resources)  # type: ignore[arg-type]
        table = mine.layout.table()
        positions = [
            layout.positions_in(for_large_messages(world).bcast(table, root)) for root in range(groups)
        ]
        for first in range(0, len(each_settings), groups):
            work = partial(_sub_problem, mine, whole, each_settings, first + group, interrupts)
            steps, failure = in_best_coordinates(work)
            outcomes = world.allgather((len(steps), failure))
            for root, (count, _) in enumerate(outcomes[:groups]):
                for index in range(count):
                    step, rows, residuals = for_large_messages(world).bcast(
                        _gathered(mine.layout, steps[index]) if root == group else None, root
                    )
                    keep(first + root, step, Vectors(rows.take(positions[root], axis=1)), residuals)
            for _, failure in outcomes:
                if failure:
                    raise failure


def _sub_problem(
    mine: Discretisation,
    whole: IntegrationSettings,
    each_settings: list[IntegrationSettings],
    index: int,
    interrupts: Interrupts,
    is_reduced: bool,
) -> tuple[list[_Taken], BaseException | None]:
    """The steps of sub-problem `index`, if there is one, and the error that ended them early."""
    steps = []
    try:
        if index < len(each_settings):
            coordinates = Coordinates(mine.systems, is_reduced)
            engine = Engine(sub_system(coordinates.system, whole, index), each_settings[index])
            for step, rows, residuals in engine.run():
                steps.append(_Taken(step, coordinates.vectors(rows), residuals))
                interrupts.check(mine.layout.comm)
    except (InputError, ToleranceError, Interrupted) as error:
        return steps, error
    return steps, None


def _gathered(layout: Layout, taken: _Taken) -> Accepted | None:
    parts = for_large_messages(layout.comm).gather(taken.vectors.whole()[:, : layout.size * layout.is_writer])
    return None if parts is None else Accepted(taken.step, np.concatenate(parts, axis=1), taken.residuals)
