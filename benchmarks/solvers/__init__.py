"""Every solver behind one interface, `Solver`, and by name in `registry`.

Peers that jaxcg does not depend on are imported only when they are run.
"""

from benchmarks.solvers.interface import Outcome, Solve, Solver

__all__ = ["Outcome", "Solve", "Solver"]
