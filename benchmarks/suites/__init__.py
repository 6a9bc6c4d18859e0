"""Problem sets, one to a module, and the record that they share."""

from benchmarks.suites.problem import (
    Bundle,
    Case,
    Data,
    LinearModel,
    Problem,
    bundled,
    moved,
    rescaled,
)

__all__ = ["Bundle", "Case", "Data", "LinearModel", "Problem", "bundled", "moved", "rescaled"]
