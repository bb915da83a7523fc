"""Splits a formula into products phi(x) psi(t), so that most evaluations are scalar, or by species."""

from app.problem.formula.tree import ONE, ZERO, Node, add, multiply, unknowns_in

_MOST_TERMS = 200


def separate(formula: Node) -> tuple[list[tuple[Node, Node]], Node]:
    """The pairs (phi, psi), with distinct phi, and the remainder r in formula = sum phi(x) psi(t) + r."""
    time_factors: dict[Node, list[Node]] = {}
    remainder = []
    for term in _terms(formula):
        factors = term.args if term.op == "mul" else (term,)
        if any(factor.is_mixed for factor in factors):
            remainder.append(term)
        elif term != ZERO:
            phi = multiply(ONE, *(f for f in factors if f.variables - {"t"}))
            psi = multiply(ONE, *(f for f in factors if f.variables <= {"t"}))
            time_factors.setdefault(phi, []).append(psi)
    if len(time_factors) > _MOST_TERMS:
        return [], formula
    # Multiplying out has gained nothing if nothing separates.
    rest = add(*remainder) if time_factors else formula
    return [(phi, add(*psis)) for phi, psis in time_factors.items()], rest


def linear_parts(formula: Node) -> dict[int | None, Node] | None:
    """The factors {i: c_i, None: c} in formula = c + sum_i c_i u_i; None if it is not linear in the u_i."""
    if "u" not in formula.variables:
        return {None: formula}
    if formula.op == "variable":
        return {unknowns_in(formula)[formula.value]: ONE}
    varying = [arg for arg in formula.args if "u" in arg.variables]
    if formula.op == "mul" and len(varying) == 1 and (inner := linear_parts(varying[0])):
        others = [arg for arg in formula.args if "u" not in arg.variables]
        return {key: multiply(*others, part) for key, part in inner.items()}
    sums: dict[int | None, Node] = {}
    for term in formula.args if formula.op == "add" else ():
        if (parts := linear_parts(term)) is None:
            return None
        sums |= {key: add(sums.get(key, ZERO), part) for key, part in parts.items()}
    return sums or None


def _terms(node: Node) -> list[Node]:
    if not node.is_mixed:
        return [node]
    if node.op == "add":
        return [term for arg in node.args for term in _terms(arg)]
    if node.op != "mul":
        return [node]
    products = [ONE]
    for factor in node.args:
        # A gate stays whole, or it would no longer hide an undefined cofactor.
        terms = [factor] if factor.is_gate else _terms(factor)
        if len(products) * len(terms) > 50 * _MOST_TERMS:
            return [node]
        products = [multiply(product, term) for product in products for term in terms]
    return products
