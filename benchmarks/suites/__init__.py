"""Problem sets: `cutest`, `andrei` and `nist`."""

from benchmarks.suites.problem import Bundle, Case, Problem, bundled, moved, rescaled

__all__ = ["Bundle", "Case", "Problem", "bundled", "moved", "rescaled"]
