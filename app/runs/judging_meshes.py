"""Judges a mesh that adapts: after each pass over the whole time it stands, is refined, or is given up."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from app.errors import ToleranceError
from app.runs.attempts import TIME_SHARE, Accept, MeshPlan, Plan, Refuse, Retry, Verdict
from app.runs.space_check import SpaceError
from app.space.fine_data.places import in_words
from app.space.meshes.grading import Aim, Marks
from app.stepping.barriers.parameters import BarrierParameters
from app.stepping.failures import BlowUpError, GrowthError, two_digits

# Shares of the tolerance: the space error that a pass may end with, and what refinement aims at. What these
# and the time error leave is for an estimate that falls short.
_ACCEPTED, _AIM = 0.7, 0.45
# A pass that cannot be the last holds its time error to this share of the space error to expect, and of
# the solution.
_LOOSE_SHARE, _OF_THE_SOLUTION = 0.05, 1e-3
# By dimension: the most by which a pass tries to lower the error.
_MOST_REDUCTION = {1: 1e5, 2: 1e3, 3: 30.0}
_MOST_FAILURES = 3
_TOO_NARROW = (
    "the data have a feature that is too narrow for any mesh within mesh.max_unknowns and "
    "the memory, so the error is unknown; widen the feature that the warning names"
)


class Obstacle(NamedTuple):
    """Why a mesh cannot be refined, as a clause of a message."""

    words: str
    is_max_unknowns: bool = False


class MeshEvidence(NamedTuple):
    """Facts about the mesh in use, and the ways to refine it. Each gives the next mesh, if it can."""

    dimension: int
    refine: Callable[[Marks, Aim], MeshPlan | Obstacle]
    cut_all_cells: Callable[[], MeshPlan | Obstacle]
    cut_blind_cells: Callable[[], MeshPlan | Obstacle]
    is_blind: bool = False  # whether some cells cannot see a narrow feature of the data
    is_too_coarse: bool = False  # for a drift, or for the problem to be discretised at all
    is_nonlinear: bool = False
    norm: str = "max"


def for_data(mesh: MeshPlan, evidence: MeshEvidence) -> Retry | None:
    """A retry on a finer mesh, if this one is blind to a feature of the data and can be refined there."""
    if evidence.is_blind and isinstance(finer := evidence.cut_blind_cells(), MeshPlan):
        return Retry(Plan(finer), "The mesh missed a narrow feature of the data, and was refined there.")
    return None


def after_failure(mesh: MeshPlan, evidence: MeshEvidence, failure: ToleranceError) -> Retry | Refuse:
    """A retry on a finer mesh if this one may have caused the failure, and else the refusal."""
    # Undershoots may feed a nonlinear term. Trying that is cheap only in 1D.
    may_undershoot = evidence.dimension == 1 and evidence.is_nonlinear and mesh.failures == 0
    is_suspect = evidence.is_too_coarse or (may_undershoot and isinstance(failure, BlowUpError | GrowthError))
    finer = evidence.cut_all_cells() if is_suspect and mesh.failures < _MOST_FAILURES else None
    if isinstance(finer, MeshPlan):
        reason = "The last attempt failed on a mesh that may be too coarse, so every cell was cut."
        return Retry(Plan(replace(finer, failures=mesh.failures + 1)), reason)
    return Refuse(failure)


def judge(
    mesh: MeshPlan, parameters: BarrierParameters, found: SpaceError, size: float, evidence: MeshEvidence
) -> Verdict:
    """The verdict on the last of the mesh's passes, which has that space error and solution's size."""
    tolerance, error, time_error = parameters.tolerance, found.judged, mesh.adaptation.passes[-1].time_error
    is_tight = parameters.time_share <= TIME_SHARE
    again = Retry(Plan(mesh), "The mesh is kept, but the time steps were too loose for the last pass.")
    if evidence.is_blind:
        return for_data(mesh, evidence) or Refuse(ToleranceError(_TOO_NARROW))
    if found.with_flows <= _ACCEPTED * tolerance:
        return Accept() if is_tight else again
    if found.rate == 0 and mesh.adaptation.goal == "field":
        cause = f"the Dirichlet values jump at {in_words(found.place)}"
        return Retry(Plan(for_probes(mesh, cause)), f"The mesh now adapts to the probes, since {cause}.")
    assert found.marks and found.aim
    reduction = max(_AIM * tolerance / found.with_flows, 1 / _MOST_REDUCTION[evidence.dimension])
    finer = evidence.refine(found.marks, found.aim._replace(reduction=reduction * found.aim.reduction))
    if isinstance(finer, MeshPlan):
        if reduction * found.with_flows > _ACCEPTED * tolerance:
            loose = min(_LOOSE_SHARE * reduction * error, _OF_THE_SOLUTION * size)
            finer = replace(finer, time_share=max(loose / tolerance, TIME_SHARE))
        return Retry(
            Plan(finer), f"The mesh was refined, since its error of {found.with_flows:.2g} was too large."
        )
    if error + time_error <= tolerance:
        return Accept()
    if not is_tight and error < (1 - TIME_SHARE) * tolerance:
        return again
    may_turn_to_probes = mesh.adaptation.goal == "field" and evidence.norm == "max"
    return Refuse(_out_of_reach(finer, error + time_error, found.place, may_turn_to_probes))


def for_probes(mesh: MeshPlan, cause: str) -> MeshPlan:
    """The plan with the probes and totals as its goal, and with a warning that names the cause."""
    if mesh.adaptation.goal == "probes":
        return mesh
    warning = (
        f"mesh.adapt: {cause}, so no mesh meets the tolerance everywhere. It holds for the "
        'probes, the means and the outflows instead; adapt = "probes" asks for that.'
    )
    return replace(mesh, adaptation=replace(mesh.adaptation, goal="probes", warnings=[warning]))


def _out_of_reach(
    obstacle: Obstacle, error: float, place: list[float], may_turn_to_probes: bool
) -> ToleranceError:
    remedies = [f"set solver.tolerance = {two_digits(1.5 * error, upwards=True)}"]
    if obstacle.is_max_unknowns:
        remedies.append("raise that limit and use --resume")
    if may_turn_to_probes:
        remedies.append('set mesh.adapt = "probes" if only the probes and totals matter')
    return ToleranceError(
        f"the total error is still about {error:.2g}, mostly from near {in_words(place)}, and "
        f"{obstacle.words}. The best solution is kept; {', or '.join(remedies)}"
    )
