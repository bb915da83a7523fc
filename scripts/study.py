"""A parameter study in Python: what `subdiffx sweep` does, with any analysis you like.

    mpirun -n 2 python scripts/study.py

is the same study as

    subdiffx sweep paper-jumps --vary equation.alpha=0.3,0.5,0.7 --vary solver.order=4,6 --out study
"""

from itertools import product

from mpi4py import MPI

import app

world = MPI.COMM_WORLD
base = app.read_case("paper-jumps")
rows = []
# Each rank solves its share of the runs alone, on COMM_SELF.
for alpha, order in list(product([0.3, 0.5, 0.7], [4, 6]))[world.rank :: world.size]:
    solution = app.solve(base.replace({"equation.alpha": alpha, "solver.order": order}), comm=MPI.COMM_SELF)
    rows.append((alpha, order, solution.summary["steps"], float(solution.probes(1.0)[0])))

if shares := world.gather(rows):
    print("alpha,order,steps,u")
    for row in sorted(row for share in shares for row in share):
        print(*row, sep=",")
