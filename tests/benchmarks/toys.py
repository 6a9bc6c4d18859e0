"""Toy problems and solvers. A worker process imports this module, so it imports little."""

import os
import time

import jax
import numpy as np

from benchmarks.solvers import Outcome
from benchmarks.suites import Problem


def bowl(name="bowl", bounds=None):
    return Problem(name, lambda x: (x**2).sum(), np.ones(2), bounds)


def answer(problem, *, at):
    return lambda: Outcome(np.full(2, at), True, nit=1, nfev=3, njev=2)


def crash(problem):
    return lambda: os._exit(3)


def spin(problem):
    def solve():
        while True:
            pass

    return solve


def slow_to_trace(problem):
    def spend_a_second(x):
        until = time.process_time() + 1
        while time.process_time() < until:
            pass
        return x

    return lambda: Outcome(jax.jit(spend_a_second)(np.zeros(2)), True, 1, nfev=3, njev=2, nhev=4)
