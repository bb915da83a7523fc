"""Solves the sub-problems of `split` at the same time, each on a sub-communicator."""

from collections.abc import Callable

import numpy as np

from app.errors import InputError, Interrupted, ToleranceError
from app.parallel import Resources
from app.problem.problem import Problem
from app.runs.interrupts import Interrupts
from app.space.discretisation import Discretisation, discretise
from app.space.meshes.numbering import Layout
from app.stepping.course import Course
from app.stepping.engine import Engine
from app.stepping.splitting import sub_system
from app.stepping.steps import Accepted

# A group holds the whole mesh and one sub-problem's steps. With more unknowns per rank, no rank is spare.
_MOST_UNKNOWNS_PER_RANK = 150_000


def is_worth_sharing(problem: Problem, discretisation: Discretisation, sub_problems: int) -> bool:
    layout = discretisation.layout
    groups = min(layout.comm.size, sub_problems)
    # The user's own mesh lives on the user's communicator.
    can_be_rebuilt = problem.case.mesh.domain is None
    return (
        groups > 1
        and can_be_rebuilt
        and layout.dofs <= _MOST_UNKNOWNS_PER_RANK * (layout.comm.size // groups)
    )


def solve_on_rank_groups(
    problem: Problem,
    layout: Layout,
    whole: Course,
    courses: list[Course],
    keep: Callable[[int, Accepted], None],
    interrupts: Interrupts,
) -> None:
    """In each round every group solves one sub-problem, then hands its steps to all ranks."""
    world = layout.comm
    groups = min(world.size, len(courses))
    group = world.rank % groups  # so the root of group g is rank g
    with Resources() as resources:
        comm = world.Split(group)
        resources.callback(comm.Free)
        mine = discretise(problem, comm, resources)  # type: ignore[arg-type]
        table = mine.layout.table()
        positions = [layout.positions_in(world.bcast(table, root)) for root in range(groups)]
        for first in range(0, len(courses), groups):
            steps: list[Accepted] = []
            failure = None
            try:
                if first + group < len(courses):
                    system = sub_system(mine.system, whole, first + group)
                    for accepted in Engine(system, courses[first + group]).run():
                        steps.append(accepted)
                        interrupts.check(mine.layout.comm)
            except (InputError, ToleranceError, Interrupted) as error:
                failure = error
            outcomes = world.allgather((len(steps), failure))
            for root, (count, _) in enumerate(outcomes[:groups]):
                for index in range(count):
                    shared = world.bcast(
                        _gathered(mine.layout, steps[index]) if root == group else None, root
                    )
                    keep(first + root, shared._replace(vectors=shared.vectors.take(positions[root], axis=1)))
            for _, failure in outcomes:
                if failure:
                    raise failure


def _gathered(layout: Layout, accepted: Accepted) -> Accepted | None:
    parts = layout.comm.gather(accepted.vectors[:, : layout.size * layout.is_writer])
    return None if parts is None else accepted._replace(vectors=np.concatenate(parts, axis=1))
