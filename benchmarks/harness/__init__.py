"""Runs solvers on problems and reports on them.

`runner` solves each problem of a suite once and counts. `speed` repeats a solve to time it.
"""
