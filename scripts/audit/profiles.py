"""The nonlinear terms, as formulas for the solver and as arrays for the reference."""

import numpy as np

from scripts.audit.description import Array, Draw

NARROW = ("gaussian", "lorentzian")


def formula(problem: Draw, u: str) -> str:
    term = problem.nonlinear
    assert term
    v = f"(({u}) / {problem.size!r})"
    near = f"(({v} - {term.centre!r}) / {term.width!r})"
    during = f"((t / {problem.final_time!r} - {term.centre!r}) / {term.width!r})"
    profile = {
        "logistic": f"{v} * ({v} - 1)",
        "bistable": f"{v}**3 - {v}",
        "sine": f"-sin(pi * {v}) / pi",
        "spell": f"{v}**3 + {v} * (1 - 2 * exp(-({during}**2)))",
        "gaussian": f"exp(-({near}**2))",
        "lorentzian": f"1 / (1 + {near}**2)",
    }[term.profile]
    return f"{term.rate * problem.size!r} * ({profile})"


def values(problem: Draw, t: Array | float, u: Array) -> Array:
    term = problem.nonlinear
    assert term
    v = u / problem.size
    match term.profile:
        case "logistic":
            profile = v * (v - 1)
        case "bistable":
            profile = v * (v * v - 1)
        case "sine":
            profile = -np.sin(np.pi * v) / np.pi
        case "spell":
            during = (t / problem.final_time - term.centre) / term.width
            profile = v * (v * v + 1 - 2 * np.exp(-(during**2)))
        case "gaussian":
            profile = np.exp(-(((v - term.centre) / term.width) ** 2))
        case _:
            profile = 1 / (1 + ((v - term.centre) / term.width) ** 2)
    return term.rate * problem.size * profile
