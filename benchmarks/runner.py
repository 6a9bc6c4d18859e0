"""Runs solvers on problems, and keeps the results so that a run can be resumed.

Each solve adds one JSON line to ``<results>/<benchmark>/<solver>.jsonl``. Solves run one at a
time in a worker process, so a crash or a runaway costs one record and not the run. Times and
time limits are CPU seconds without compilation, which other load on the machine hardly changes.
"""

import argparse
import gc
import json
import logging
import math
import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from benchmarks.solvers import TOLERANCE, Solver
from benchmarks.solvers.oracle import Oracle
from benchmarks.suites import Case, Problem, bundled

RESULTS = Path(__file__).parent / "results"
TIME_LIMIT = 120.0

# CPU seconds for the parts that are not timed: compiling, and judging the answer.
_SETUP_LIMIT = 300.0
# XLA does not return all the memory of a dropped program, so workers are replaced now and then.
_GROUPS_PER_WORKER = 40
# Compiling takes longer than most solves. Where XLA has this flag, it compiles in a third of the
# time. It applies to every solver alike, and changes their counts only through rounding.
_QUICK_COMPILER = "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters"
_OUT_OF_TIME = 124  # The worker's exit code, as for timeout(1).

Record = dict[str, Any]
Records = dict[str, dict[str, Record]]
"""Records by solver, then by problem."""
Judge = Callable[[Problem, np.ndarray], Record]
"""Says of a returned point whether it is ``"solved"``, with any evidence worth keeping."""


def judge_gradient(problem: Problem, x: np.ndarray, *, norm: float = np.inf) -> Record:
    """Solved means feasible, with a recomputed (projected) gradient within the tolerance."""
    value, gradient = Oracle(problem).value_and_grad(x)
    feasible = True
    if problem.bounds is not None:
        lower, upper = problem.bounds
        feasible = bool(np.all((lower <= x) & (x <= upper)))
        # This is x - clip(x - g), in a form that does not lose a small g against a large x.
        gradient = np.clip(gradient, x - upper, x - lower)
    size = float(np.linalg.norm(gradient, norm)) / problem.scale
    solved = feasible and bool(np.isfinite(value)) and size <= TOLERANCE
    return {"solved": solved, "value": value / problem.scale, "gradient": size}


@dataclass(frozen=True)
class Benchmark:
    """Solvers, problems, and how answers are judged.

    Attributes:
        bundle: Compile each solver once for all the problems of a size (`suites.bundled`).
    """

    name: str
    cases: Sequence[Case]
    solvers: Mapping[str, Solver]
    judge: Judge = judge_gradient
    x64: bool = True
    bundle: bool = False


def command_line(description: str | None) -> argparse.ArgumentParser:
    """The options that every benchmark takes."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--solvers", nargs="+", metavar="NAME", help="run only these solvers")
    add("--problems", nargs="+", metavar="NAME", help="run and report only these problems")
    add("--max-size", type=int, metavar="N", help="leave out problems with more variables")
    add("--redo", nargs="+", default=[], metavar="NAME", help="run these solvers afresh")
    add("--report-only", action="store_true", help="run nothing, and report the saved results")
    add("--publish", action="store_true", help="put the report in the manual")
    add("--results", type=Path, default=RESULTS, metavar="FOLDER", help="where results are kept")
    add(
        "--time-limit",
        type=float,
        default=TIME_LIMIT,
        metavar="SECONDS",
        help="CPU time after which a solve counts as unsolved (default: %(default)s)",
    )
    return parser


def select(cases: Iterable[Case], options: argparse.Namespace) -> list[Case]:
    """The cases that the options ask for. ``NAME`` also selects every ``NAME/variation``."""
    chosen = list(cases)
    if options.problems:
        aliases = {case.name: {case.name, case.name.partition("/")[0]} for case in chosen}
        _require_known(options.problems, set().union(*aliases.values()), "problem")
        chosen = [case for case in chosen if aliases[case.name] & set(options.problems)]
    if options.max_size is not None:
        chosen = [case for case in chosen if case.size <= options.max_size]
    if not chosen:
        raise SystemExit("No problem is selected.")
    return chosen


def run(benchmark: Benchmark, options: argparse.Namespace) -> Records:
    """Run what is missing, and return the records of each solver that has run every case."""
    _require_known([*(options.solvers or []), *options.redo], benchmark.solvers, "solver")
    if options.time_limit <= 0:
        raise SystemExit("--time-limit must be positive.")
    folder = options.results / benchmark.name
    names = [case.name for case in benchmark.cases]
    if not options.report_only:
        for solver in options.redo:
            _forget(folder, solver, names)
        asked = dict.fromkeys([*(options.solvers or []), *options.redo]) or benchmark.solvers
        _run_missing(benchmark, list(asked), folder, options.time_limit)

    complete = {}
    for solver in benchmark.solvers:
        saved = _read(folder, solver)
        if missing := sum(name not in saved for name in names):
            print(f"Not reported: {solver} has yet to run {missing} of {len(names)} problems.")
        else:
            complete[solver] = {name: saved[name] for name in names}
    if not complete:
        raise SystemExit("There is nothing to report.")
    return complete


def _require_known(names: Iterable[str], known: Iterable[str], kind: str) -> None:
    if unknown := sorted(set(names) - set(known)):
        choices = " ".join(sorted(known))
        raise SystemExit(f"Unknown {kind}: {', '.join(unknown)}. Choose from: {choices}")


def _read(folder: Path, solver: str) -> dict[str, Record]:
    path = folder / f"{solver}.jsonl"
    records = {}
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            record = json.loads(line)
        except json.JSONDecodeError:
            continue  # A line cut short by an interruption. Its solve is run again.
        records[record["problem"]] = record
    return records


def _append(folder: Path, solver: str, record: Record) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{solver}.jsonl"
    unfinished = path.exists() and path.read_bytes()[-1:] not in (b"", b"\n")
    with path.open("a") as file:
        file.write("\n" * unfinished + json.dumps(record) + "\n")


def _forget(folder: Path, solver: str, problems: Sequence[str]) -> None:
    if saved := _read(folder, solver):
        kept = [json.dumps(record) + "\n" for name, record in saved.items() if name not in problems]
        (folder / f"{solver}.jsonl").write_text("".join(kept))


class _Job(NamedTuple):
    """One solve. The cases of a group are loaded, and their compiled code dropped, together."""

    group: tuple[Case, ...]
    case: Case
    solver: Solver
    judge: Judge
    x64: bool
    time_limit: float


def _run_missing(benchmark: Benchmark, solvers: list[str], folder: Path, limit: float) -> None:
    saved = {solver: _read(folder, solver) for solver in solvers}
    groups: dict[int | str, list[Case]] = {}
    for case in benchmark.cases:
        if any(case.name not in saved[solver] for solver in solvers):
            groups.setdefault(case.size if benchmark.bundle else case.name, []).append(case)
    total = sum(case.name not in saved[solver] for case in benchmark.cases for solver in solvers)
    if not total:
        return

    progress = tqdm(total=total, desc=benchmark.name, unit="solve")
    with closing(_Worker()) as worker, progress:
        for count, group in enumerate(map(tuple, groups.values()), start=1):
            for name, case in ((s, c) for s in solvers for c in group if c.name not in saved[s]):
                progress.set_postfix_str(f"{case.name} {name}", refresh=False)
                solver = benchmark.solvers[name]
                record = worker.do(_Job(group, case, solver, benchmark.judge, benchmark.x64, limit))
                if "missing" in record:
                    raise SystemExit(f"Cannot run {name}: {record['missing']}")
                if "error" in record:
                    progress.write(f"{case.name}, {name}: {record['error']}")
                heading = {"problem": case.name, "solver": name, "n": case.size, "limit": limit}
                _append(folder, name, heading | record)
                progress.update()
            if count % _GROUPS_PER_WORKER == 0:
                worker.close()


class _Worker:
    """A child process that does jobs, and is replaced when it dies."""

    def __init__(self) -> None:
        self._child: tuple[Any, Connection] | None = None

    def do(self, job: _Job) -> Record:
        if self._child is None:
            context = multiprocessing.get_context("spawn")  # JAX does not survive a fork.
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs,), daemon=True)
            process.start()
            theirs.close()
            self._child = process, ours
        process, connection = self._child
        try:
            connection.send(job)
            # The worker's watchdog ends a runaway. This wait ends one that hangs idle.
            if connection.poll(4 * (job.time_limit + _SETUP_LIMIT)):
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
        self._deadline = math.inf
        threading.Thread(target=self._watch, daemon=True).start()

    def allow(self, seconds: float) -> None:
        self._deadline = time.process_time() + seconds

    def _watch(self) -> None:
        while time.process_time() < self._deadline:
            time.sleep(0.25)
        os._exit(_OUT_OF_TIME)


def _serve(connection: Connection) -> None:
    # Overflows and failed searches are routine here, and end up in the records.
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C.
    os.environ["XLA_FLAGS"] = f"{_QUICK_COMPILER} {os.environ.get('XLA_FLAGS', '')}"
    watchdog = _Watchdog()
    problems: dict[str, Problem] = {}
    while True:
        try:
            job: _Job = connection.recv()
        except EOFError:
            return
        watchdog.allow(_SETUP_LIMIT)
        try:
            with jax.enable_x64(job.x64):
                if job.case.name not in problems:
                    problems = _load(job.group)
                record = _solve(job, problems[job.case.name], watchdog)
        except ImportError as error:
            record = {"missing": str(error)}  # Not the solver's failure, so not to be saved.
        except Exception as error:  # A solver may raise anything.
            logging.getLogger(__name__).exception("%s failed", job.solver.label)
            record = {"solved": False, "error": f"{type(error).__name__}: {error}"[:300]}
        connection.send(record)


def _load(group: tuple[Case, ...]) -> dict[str, Problem]:
    jax.clear_caches()
    gc.collect()
    problems = [case.load() for case in group]
    if len(problems) > 1:
        problems = bundled(problems)
    return {case.name: problem for case, problem in zip(group, problems, strict=True)}


def _solve(job: _Job, problem: Problem, watchdog: _Watchdog) -> Record:
    solve = job.solver.prepare(problem)
    watchdog.allow(job.time_limit)
    start = time.process_time()
    outcome = solve()
    seconds = time.process_time() - start
    watchdog.allow(_SETUP_LIMIT)
    nfev, njev = int(outcome.nfev), int(outcome.njev)
    return job.judge(problem, np.asarray(outcome.x)) | {
        "success": bool(outcome.success),
        "status": int(outcome.status),
        "iterations": int(outcome.nit),
        "nfev": nfev,
        "njev": njev,
        "work": nfev + 2 * njev,
        "time": seconds,
    }
