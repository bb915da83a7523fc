"""Writes the equation of a stored case in symbols for the report, with only the terms that it has."""

from typing import Any

from app.results.report.html import as_text


def equation_in_symbols(case: dict[str, Any]) -> str:
    """The case's differential equation as Unicode text, with a line for each species."""
    return "\n".join(_of_species(case, name) for name in case.get("species") or [""])


def _of_species(case: dict[str, Any], name: str) -> str:
    equation, u = case["equation"] | case.get("species", {}).get(name, {}), name or "u"
    is_mobile = case["mesh"].get("shape") != "point" and not (name and equation.get("diffusion") in (0, "0"))
    regions = [table | table.get(name, {}) for table in case["regions"].values()]

    def has(key: str) -> bool:
        return any(table.get(key) not in (None, 0, "0") for table in (equation, *regions))

    alpha = equation["alpha"]
    derivatives = [f"∂{u}/∂t" if alpha == 1 else f"∂ₜᵅ{' ' * bool(name)}{u}"]
    for term in equation.get("terms", ()):
        derivatives.append(f"{as_text(term['weight'])} ∂ₜ^{as_text(term['alpha'])} {u}")
    left = " + ".join(derivatives)
    if has("capacity"):
        left = f"capacity · ({left})" if len(derivatives) > 1 else f"capacity · {left}"
    left += f" − div(diffusion ∇{u})" * is_mobile
    terms = {"advection": f" + advection · ∇{u}" * is_mobile, "reaction": f" + reaction · {u}"}
    terms["nonlinear"] = f" + nonlinear({', '.join(case.get('species') or 'u')})"
    left += "".join(text for key, text in terms.items() if has(key))
    right = {"source": "source", "supply": "supply" if alpha == 1 else "J¹⁻ᵅ supply"}
    has_points = is_mobile and any(name in point.get("species", [name]) for point in case.get("points", ()))
    inputs = [text for key, text in right.items() if has(key)] + ["point sources"] * has_points
    return f"{left} = {' + '.join(inputs) or 0}" + f",  with α = {as_text(alpha)}" * (alpha != 1)
