"""Every solver behind one interface: see `Solver`.

Third-party solvers are imported only when they are run.
"""

from benchmarks.solvers.interface import MAX_ITERATIONS, TOLERANCE, Outcome, Solve, Solver

__all__ = ["MAX_ITERATIONS", "TOLERANCE", "Outcome", "Solve", "Solver"]
