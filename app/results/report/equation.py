"""The equation of a stored case, with only the terms that it has."""

from typing import Any

from app.results.report.html import as_text


def equation_in_symbols(case: dict[str, Any]) -> str:
    equation, has_space = case["equation"], case["mesh"].get("shape") != "point"

    def has(key: str) -> bool:
        return any(table.get(key) not in (None, 0, "0") for table in (equation, *case["regions"].values()))

    alpha = equation["alpha"]
    derivatives = ["∂u/∂t" if alpha == 1 else "∂ₜᵅu"]
    derivatives += [
        f"{as_text(term['weight'])} ∂ₜ^{as_text(term['alpha'])} u" for term in equation.get("terms", ())
    ]
    left = " + ".join(derivatives)
    if has("capacity"):
        left = f"capacity · ({left})" if len(derivatives) > 1 else f"capacity · {left}"
    left += " − div(diffusion ∇u)" * has_space
    terms = {"advection": " + advection · ∇u", "reaction": " + reaction · u", "nonlinear": " + nonlinear(u)"}
    left += "".join(text for key, text in terms.items() if has(key))
    right = {"source": "source", "supply": "supply" if alpha == 1 else "J¹⁻ᵅ supply"}
    inputs = [text for key, text in right.items() if has(key)] + ["point sources"] * bool(case.get("points"))
    return f"{left} = {' + '.join(inputs) or 0}" + f",  with α = {as_text(alpha)}" * (alpha != 1)
