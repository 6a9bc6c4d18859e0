"""Toy problems and solvers. A worker process imports this module, so it imports little."""

import os

import numpy as np

from benchmarks.solvers import Outcome
from benchmarks.suites import Problem


def bowl(name="bowl", bounds=None):
    return Problem(name, lambda x: (x**2).sum(), np.ones(2), bounds)


def answer(problem, *, at):
    return lambda: Outcome(np.full(2, at), True, nit=1, nfev=3, njev=2, nhev=4)


def crash(problem):
    return lambda: os._exit(3)


def spin(problem):
    def solve():
        while True:
            pass

    return solve
