"""Puts the estimate of the space error into sentences, with advice on how to refine the mesh."""

import math
from typing import Any

from app.results.description import Description

# The advice aims this far below the tolerance, since the rate is reached only in the limit.
_AIM = 0.7
# A mesh of more unknowns than this is beyond most machines.
_AFFORDABLE = 1e7
_HIGHEST_DEGREE = 4
# Keeps a hopeless factor from overflowing.
_MOST_DIGITS = 15
# The gap between a curve and its chords falls with this power of their length.
_CHORD_RATE = 2
# The error at the output times is told apart from the peak once it is this share of it.
_TRANSIENT = 0.5


def space_verdict(summary: dict[str, Any], description: Description) -> list[str]:
    """Sentences on the space error, with advice. Old summaries have None for rate, place and geometry."""
    estimate, at_outputs = summary["space_error_estimate"], summary["space_error_at_outputs"]
    if estimate is None:
        if description.dimension and summary["status"] == "ok":
            return ["The space error was not estimated; solver.space_check = true does that."]
        return []
    judged, tolerance = estimate if at_outputs is None else at_outputs, summary["tolerance"]
    is_for_probes = description.adaptation and description.adaptation.goal == "probes"
    if description.adaptation:
        what = "the probes and totals" if is_for_probes else "the whole field"
        error = summary["space_error_at_probes"] if is_for_probes else at_outputs
        lines = [
            f"The mesh is adapted to {what}. "
            f"Its error at the output times is about {error:.2g} (an estimate)."
        ]
    else:
        lines = _on_given_mesh(summary, description, judged)
    if judged < _TRANSIENT * estimate and not is_for_probes:
        lines.append(f"In between, as just after t = 0 or a jump, it peaks at about {estimate:.2g}.")
    if (of_geometry := summary["geometry_error_estimate"]) is not None:
        lines.append(
            "The boundary looks curved but is meshed with straight cells. The estimate leaves out the "
            f"error of that geometry, which may be roughly {of_geometry:.1g}."
        )
        if of_geometry > tolerance:
            lines.append(
                "That is above the tolerance: use curved cells (Mesh.ElementOrder = 2 in Gmsh), or mesh "
                f"the curve anew, {_factor(of_geometry / tolerance, _CHORD_RATE):,} times finer."
            )
    return lines


def _on_given_mesh(summary: dict[str, Any], description: Description, judged: float) -> list[str]:
    when = "" if summary["space_error_at_outputs"] is None else " at the output times"
    lines = [f"The space error is about {judged:.2g}{when} (an estimate)."]
    if summary["space_error_at_probes"] is not None and summary["norm"] == "max":
        or_jumps = " or jumps where it is immobile" * bool(description.species)
        return [
            *lines,
            f"But u is infinite at a point source{or_jumps}, and no mesh mends that. At the probes, and in "
            f"the means and the outflows per volume, it is about {summary['space_error_at_probes']:.2g}; "
            'mesh.adapt = "probes" holds that to the tolerance.',
        ]
    if layer := summary["thin_layer"]:
        lines.append(_layer_advice(summary, description, layer))
    if judged > summary["tolerance"] and not (layer and summary["space_error_rate"] != 0):
        lines.append(_advice(summary, description, judged / summary["tolerance"]))
    return lines


def space_warnings(summary: dict[str, Any], of_columns: list[str]) -> list[str]:
    """The warnings about columns, joined to one about a layer too thin for the space estimate, if any is."""
    if not (layer := summary["thin_layer"]):
        return of_columns
    return [
        f"mesh is too coarse for a layer or peak of width about {layer['width']:.1g} near "
        f"x = ({_in_words(layer['place'])}). The space error may be far above its estimate: roughly "
        f"{layer['error']:.1g}. Refine the mesh there." + "".join(f" The {one}" for one in of_columns)
    ]


def _in_words(place: list[float]) -> str:
    return ", ".join(f"{coordinate:.4g}" for coordinate in place)


def _finer(mesh: dict[str, Any], factor: int) -> str:
    if mesh.get("cells"):
        return f"mesh.cells = {[factor * count for count in mesh['cells']]}"
    return f"a mesh {factor:,} times finer"


def _layer_advice(summary: dict[str, Any], description: Description, layer: dict[str, Any]) -> str:
    factor = math.ceil(min(layer["refinement"], 10**_MOST_DIGITS))
    opening = f"What the mesh misses near x = ({_in_words(layer['place'])}) exceeds the tolerance"
    if (unknowns := summary["dofs"] * float(factor) ** description.dimension) > _AFFORDABLE:
        return f"{opening}. {_grading(unknowns, factor)}"
    return f"{opening}: try {_finer(description.case['mesh'], factor)}, or mesh.adapt = true."


def _grading(unknowns: float, factor: int) -> str:
    return (
        f"Refining everywhere would take about {unknowns:.1g} unknowns, so use a graded mesh file, whose "
        f"cells are {factor:,} times smaller at the worst places."
    )


def _factor(excess: float, rate: float) -> int:
    """The refinement that cuts an error ~ h^rate by `excess`. It is whole, to keep the cells' faces."""
    return math.ceil(10 ** min(math.log10(excess / _AIM) / rate, _MOST_DIGITS))


def _advice(summary: dict[str, Any], description: Description, excess: float) -> str:
    mesh = description.case["mesh"]
    smooth_rate, rate = mesh["degree"] + 1, summary["space_error_rate"]
    rate = smooth_rate if rate is None else rate
    place = _in_words(summary["space_error_place"] or [])
    if rate == 0:
        return (
            "That exceeds the tolerance, and refining cannot help: the Dirichlet values jump at "
            f"x = ({place}). Away from there the error is smaller. Make the values meet, or judge it with "
            'solver.norm = "l2".'
        )
    factor = _factor(excess, rate)
    unknowns = summary["dofs"] * float(factor) ** description.dimension
    advice = f"That exceeds the tolerance: try {_finer(mesh, factor)}, or mesh.adapt = true."
    if rate >= smooth_rate:
        is_dear = unknowns > _AFFORDABLE and mesh["degree"] < _HIGHEST_DEGREE
        return advice + " A higher mesh.degree would need far fewer unknowns." * is_dear
    if unknowns > _AFFORDABLE:
        advice = f"That exceeds the tolerance. {_grading(unknowns, factor)}"
    return (
        f"{advice} The solution has a corner, a kink or a thin layer near x = ({place}), where the error "
        f"falls only like the cell size to the power {rate:.2g}."
    )
