"""Solves on the steps of an earlier run, so that the result is a smooth function of the problem's numbers."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from app.errors import ToleranceError
from app.parallel import Comm, Resources
from app.problem.problem import Problem
from app.results.record import Record
from app.runs.coordinates import Coordinates, in_best_coordinates
from app.runs.following import follow
from app.runs.recorder import Recorder
from app.space.discretisation import Reuse
from app.space.discretise import discretise
from app.stepping.barriers.parameters import BarrierParameters
from app.stepping.collocation import collocation
from app.stepping.settings import IntegrationSettings
from app.stepping.steps import Residuals, Step

# Of the barrier. What the steps' equations are left short of is not smooth.
_SHARE = 0.1
_UNCHECKED = Residuals(*np.empty((3, 0)))


class FrozenSteps(NamedTuple):
    """The time steps of a run without `split`, with their order and barrier parameters."""

    steps: list[Step]
    order: int
    parameters: BarrierParameters
    landmarks: list[float]  # the problem's own breakpoints, and its final time

    @classmethod
    def of(cls, problem: Problem, record: Record) -> "FrozenSteps":
        description = record.description
        landmarks = [*problem.breakpoints, problem.final_time]
        return cls(record.steps, description.order, description.barrier_parameters, landmarks)

    def stretched(self, problem: Problem) -> list[Step]:
        """The steps, stretched piece by piece to the breakpoints and the final time of that problem."""
        landmarks = [*problem.breakpoints, problem.final_time]
        if landmarks == self.landmarks:
            return self.steps
        if len(landmarks) != len(self.landmarks):
            raise ToleranceError("the number of jumps in the data changes with a parameter")
        old = [*sorted({step.breakpoint for step in self.steps}), self.landmarks[-1]]
        new = np.interp(old, self.landmarks, landmarks).tolist()
        pieces = dict(zip(old, zip(pairwise(old), pairwise(new), strict=True), strict=False))
        steps = []
        for step in self.steps:
            (start, end), (new_start, new_end) = pieces[step.breakpoint]
            ends = [offset / (end - start) * (new_end - new_start) for offset in (step.start, step.end)]
            steps.append(replace(step, term=replace(step.term, time=new_start), start=ends[0], end=ends[1]))
        return steps


def solve_frozen(problem: Problem, frozen: FrozenSteps, comm: Comm, reuse: Reuse) -> Record:
    """The problem's solution on the frozen steps. Their residuals are not checked, so it has no bound."""
    steps, options = frozen.stretched(problem), problem.case.solver
    with Resources() as resources:
        discretisation = discretise(problem, comm, resources, reuse._replace(lam=frozen.parameters.lam))
        settings = IntegrationSettings(
            collocation(problem.derivatives, frozen.order, problem.memories),
            options,
            problem.final_time,
            sorted({step.breakpoint for step in steps}),
            options.weights,
            frozen.parameters,
            amplification=1.0,
            is_nonlinear=discretisation.systems.full.nonlinearity is not None,
        )
        recorder = Recorder(problem, discretisation, settings, None, None)

        def record_steps(is_reduced: bool) -> None:
            coordinates = Coordinates(discretisation.systems, is_reduced)
            coordinates.prepare(settings)
            recorder.start(settings.parameters)
            for step, _, _, vectors in follow(coordinates, settings, steps, lambda level: _SHARE):
                recorder.record(0, replace(step, is_certified=False), vectors, _UNCHECKED)

        in_best_coordinates(record_steps)
    return recorder.as_record()
