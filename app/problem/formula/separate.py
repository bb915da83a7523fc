"""Splits a formula into products phi(x) psi(t) and a remainder, so that most evaluations are scalar."""

from app.problem.formula.tree import ONE, ZERO, Node, add, multiply

_MOST_TERMS = 200


def separate(formula: Node) -> tuple[list[tuple[Node, Node]], Node]:
    """Pairs (phi, psi), with distinct phi, and what is left of the formula."""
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
