"""Compares two degrees by what is measured: the probes, the means, and the outflows over the volume."""

import numpy as np

from app.problem.times import Array
from app.results.outflows import TrackOutflows
from app.results.tracks import Entry, Track, Vectors
from app.runs.observing import Observer
from app.space.discretisation import Discretisation
from app.stepping.collocation import value_weights
from app.stepping.course import Course
from app.stepping.steps import Step


class Goals:
    """Those of one discretisation, along the steps of a course without splitting. Collective."""

    def __init__(self, discretisation: Discretisation, course: Course) -> None:
        self._course, self._track = course, Track(0.0)
        self._observer = Observer(discretisation, course)
        count, names = discretisation.probe_count, discretisation.total_names
        self._columns = [
            *range(count),
            *(count + i for i, name in enumerate(names) if name.startswith("mean")),
        ]
        self._volume = float(discretisation.observe(np.ones((1, discretisation.layout.size)))[0, count])

    def add(self, step: Step, vectors: Vectors) -> None:
        observed, flows = self._observer(0, step, vectors, is_wanted=True)
        self._track.append(Entry(step, None, observed, None, flows))

    def at(self, times: Array) -> Array:
        """A row per time after 0."""
        rows = []
        for entry, theta in filter(None, (self._track.locate(t, 0.0) for t in times.tolist())):
            assert entry.observed is not None
            rows.append(
                value_weights(np.array([theta]), self._course.method.order)[0]
                @ entry.observed[:, self._columns]
            )
        outflows = TrackOutflows(self._track, self._course.method.derivative)(0.0, times)
        return np.hstack([rows, outflows[:, : outflows.shape[1] // 2] / self._volume])
