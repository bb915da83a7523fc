"""Usage, from the top folder: [mpirun -n N] python -m scripts.audit.balance [options]"""

import sys

from mpi4py import MPI

from scripts.audit.balance.checking import Outcome, audit
from scripts.audit.balance.drawing import draw
from scripts.audit.balance.reporting import log_line, passes, report
from scripts.audit.running import audit_seeds


def _audited(seed: int, comm: MPI.Intracomm) -> Outcome:
    problem = draw(seed)
    try:
        return audit(problem, comm)
    except Exception as error:  # a crash is a finding, and must not hide the others
        return Outcome(seed, problem.kind, comm.size, crash=repr(error))


if outcomes := audit_seeds(__doc__, 2000, _audited, log_line, lambda seed: draw(seed).grid is not None):
    print(report(outcomes))
    sys.exit(not passes(outcomes))
