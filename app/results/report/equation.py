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

    is_balance, alpha = equation.get("form") == "balance", equation["alpha"]
    alphas = {alpha, *(table["alpha"] for table in regions if "alpha" in table)}
    has_memory = is_balance and is_mobile and alphas != {1}
    w = f"w_{name}" if has_memory and name else "w" if has_memory else u
    if is_balance:
        has_traps = any(table.get("terms") for table in (equation, *regions))
        derivatives = [f"∂{u}/∂t", *[f"decay · {u}"] * has("decay"), *["terms"] * has_traps]
    else:
        derivatives = [f"∂{u}/∂t" if alpha == 1 else f"∂ₜᵅ{' ' * bool(name)}{u}"]
        derivatives += [
            f"{as_text(one['weight'])} ∂ₜ^{as_text(one['alpha'])} {u}" for one in equation.get("terms", ())
        ]
    left = " + ".join(derivatives)
    if has("capacity") or has("partition"):
        left = f"capacity · ({left})" if len(derivatives) > 1 else f"capacity · {left}"
    left += f" − div(diffusion ∇{w})" * is_mobile
    terms = {"advection": f" + advection · ∇{w}" * is_mobile, "reaction": f" + reaction · {u}"}
    terms["nonlinear"] = f" + nonlinear({', '.join(case.get('species') or 'u')})"
    left += "".join(text for key, text in terms.items() if has(key))
    right = {"source": "source", "supply": "supply" if alpha == 1 or is_balance else "J¹⁻ᵅ supply"}
    has_points = is_mobile and any(name in point.get("species", [name]) for point in case.get("points", ()))
    inputs = [text for key, text in right.items() if has(key)] + ["point sources"] * has_points
    line = f"{left} = {' + '.join(inputs) or 0}"
    if not has_memory:
        return line + f",  with α = {as_text(alpha)}" * (alpha != 1 and not is_balance)
    memory = f"exp(−decay t) ∂ₜ¹⁻ᵅ(exp(decay t) {u})" if has("decay") else f"∂ₜ¹⁻ᵅ{' ' * bool(name)}{u}"
    own = [
        f"{as_text(table['alpha'])} in {region}"
        for region, table in zip(case["regions"], regions, strict=True)
        if "alpha" in table
    ]
    orders = ", ".join([*own, as_text(alpha) + " elsewhere" * bool(own)])
    return f"{line},  with {w} = {memory} and α = {orders}"
