"""One run from start to finish: it joins the problem, space, stepping and results."""
