"""A child process that solves, so that a crash or a runaway costs one record and not the run."""

import gc
import logging
import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.harness.judging import Judge
from benchmarks.harness.storage import Record
from benchmarks.harness.timing import Stopwatch
from benchmarks.solvers import Solver
from benchmarks.suites import Case, Problem, bundled

# CPU seconds for the parts that are not timed: compiling, and judging the answer.
_SETUP_LIMIT = 300.0
# An eager solve this quick is timed again, as the rest of a first call's set-up would swamp it.
_QUICK_SECONDS = 0.5
_OUT_OF_TIME = 124  # The worker's exit code, as for timeout(1).


class Task(NamedTuple):
    """One solve. The cases of a group are loaded, and their compiled code dropped, together."""

    group: tuple[Case, ...]
    case: Case
    solver: Solver
    judge: Judge
    x64: bool
    bundle: bool
    time_limit: float


class Worker:
    """A child process that does tasks, and is replaced when it dies."""

    def __init__(self) -> None:
        self._child: tuple[Any, Connection] | None = None

    def do(self, task: Task) -> Record:
        if self._child is None:
            context = multiprocessing.get_context("spawn")  # JAX does not survive a fork.
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs,), daemon=True)
            process.start()
            theirs.close()
            self._child = process, ours
        process, connection = self._child
        try:
            connection.send(task)
            # The worker's watchdog ends a runaway. This wait ends one that hangs idle.
            if connection.poll(4 * (task.time_limit + _SETUP_LIMIT)):
                return connection.recv()
            error = "hung"
        except (EOFError, ConnectionError):
            process.join()
            timed_out = process.exitcode == _OUT_OF_TIME
            error = "time limit" if timed_out else f"crashed with exit code {process.exitcode}"
        self.close()
        return {"solved": False, "error": error}

    def close(self) -> None:
        if self._child is not None:
            process, connection = self._child
            process.kill()
            process.join()
            connection.close()
            self._child = None


class _Watchdog:
    """Ends this process when it overdraws its CPU time, even from inside compiled code.

    It is a thread because a kernel CPU timer would coarsen `time.process_time` to whole ticks.
    """

    def __init__(self) -> None:
        self._overdrawn: Callable[[], bool] = lambda: False
        threading.Thread(target=self._watch, daemon=True).start()

    def allow(self, seconds: float, clock: Callable[[], float] = time.process_time) -> None:
        """Allow ``seconds`` on ``clock``, and the limit of a set-up for what that leaves out."""
        deadline, latest = clock() + seconds, time.process_time() + seconds + _SETUP_LIMIT
        self._overdrawn = lambda: clock() >= deadline or time.process_time() >= latest

    def _watch(self) -> None:
        while not self._overdrawn():
            time.sleep(0.25)
        os._exit(_OUT_OF_TIME)


def _serve(connection: Connection) -> None:
    # Overflows and failed searches are routine here, and end up in the records.
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C.

    watchdog = _Watchdog()
    problems: dict[str, Problem] = {}
    while True:
        try:
            task: Task = connection.recv()
        except EOFError:
            return
        watchdog.allow(_SETUP_LIMIT)
        try:
            with jax.enable_x64(task.x64):
                if task.case.name not in problems:
                    problems = _load(task.group, task.bundle)
                record = _solve(task, problems[task.case.name], watchdog)
        except ImportError as error:
            record = {"missing": str(error)}  # Not the solver's failure, so not to be saved.
        except Exception as error:  # A solver may raise anything.
            logging.getLogger(__name__).exception("%s failed", task.solver.label)
            record = {"solved": False, "error": f"{type(error).__name__}: {error}"[:300]}
        connection.send(record)


def _load(group: tuple[Case, ...], bundle: bool) -> dict[str, Problem]:
    jax.clear_caches()
    gc.collect()
    problems = [case.load() for case in group]
    if bundle and len(problems) > 1:
        problems = bundled(problems)
    return {case.name: problem for case, problem in zip(group, problems, strict=True)}


def _solve(task: Task, problem: Problem, watchdog: _Watchdog) -> Record:
    solve = task.solver.prepare(problem)
    with Stopwatch(time.process_time) as stopwatch:
        watchdog.allow(task.time_limit, stopwatch.read)
        outcome = solve()
    watchdog.allow(_SETUP_LIMIT)
    seconds = stopwatch.read()
    if stopwatch.compiled and seconds < _QUICK_SECONDS:
        with Stopwatch(time.process_time) as again:
            solve()
        seconds = min(seconds, again.read())
    nfev, njev, nhev = int(outcome.nfev), int(outcome.njev), int(outcome.nhev)
    return task.judge(problem, np.asarray(outcome.x)) | {
        "success": bool(outcome.success),
        "status": int(outcome.status),
        "iterations": int(outcome.nit),
        "nfev": nfev,
        "njev": njev,
        "nhev": nhev,
        "work": nfev + 2 * njev + 3 * nhev,
        "time": seconds,
    }
