"""What the audit needs of an answer that the solver had no part in."""

from typing import Protocol

from scripts.audit.description import Array


class NoReference(Exception):
    """The problem cannot be judged. The message says why."""


class Reference(Protocol):
    tolerance: float  # to ask of the solver: the drawn one, or a looser one that can be judged

    def __call__(self, origins: Array, offsets: Array) -> tuple[Array, Array]:
        """A row of nodal values per instant origin + offset, and the norm of each row's possible error."""
        ...
