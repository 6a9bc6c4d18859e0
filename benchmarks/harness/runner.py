"""Runs solvers on problems, and keeps the results so that a run can be resumed.

Each solve adds one JSON line to ``<results>/<benchmark>/<solver>.jsonl``. Times and time limits are
CPU seconds without compilation, which other load on the machine hardly changes.
"""

import argparse
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from benchmarks.harness import cli, storage
from benchmarks.harness.judging import Judge, judge_gradient
from benchmarks.harness.storage import Records
from benchmarks.harness.worker import Task, Worker
from benchmarks.solvers import Solver
from benchmarks.suites import Case

# XLA does not return all the memory of a dropped program, so workers are replaced now and then.
_GROUPS_PER_WORKER = 40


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


def run(benchmark: Benchmark, options: argparse.Namespace) -> Records:
    """Run what is missing, and return the records of each solver that has run every case."""
    asked = cli.solvers_to_run(benchmark.solvers, options)
    folder = options.results / benchmark.name
    names = [case.name for case in benchmark.cases]
    if not options.report_only:
        for solver in options.redo:
            storage.forget(folder, solver, names)
        _run_missing(benchmark, asked, folder, options.time_limit)

    complete = {}
    for solver in benchmark.solvers:
        saved = storage.read(folder, solver)
        missing = sum(name not in saved for name in names)
        if not missing:
            complete[solver] = {name: saved[name] for name in names}
        elif saved or solver in asked:
            print(f"Not reported: {solver} has yet to run {missing} of {len(names)} problems.")
    if not complete:
        raise SystemExit("There is nothing to report.")
    return complete


def _run_missing(benchmark: Benchmark, solvers: list[str], folder: Path, limit: float) -> None:
    saved = {solver: storage.read(folder, solver) for solver in solvers}
    groups: dict[int | str, list[Case]] = {}
    for case in benchmark.cases:
        if any(case.name not in saved[solver] for solver in solvers):
            key = case.size if benchmark.bundle else case.group or case.name
            groups.setdefault(key, []).append(case)
    total = sum(case.name not in saved[solver] for case in benchmark.cases for solver in solvers)
    if not total:
        return

    progress = tqdm(total=total, desc=benchmark.name, unit="solve")
    with closing(Worker()) as worker, progress:
        for count, group in enumerate(map(tuple, groups.values()), start=1):
            for name, case in ((s, c) for s in solvers for c in group if c.name not in saved[s]):
                progress.set_postfix_str(f"{case.name} {name}", refresh=False)
                solver = benchmark.solvers[name]
                settings = benchmark.judge, benchmark.x64, benchmark.bundle, limit
                record = worker.do(Task(group, case, solver, *settings))
                if "missing" in record:
                    raise SystemExit(f"Cannot run {name}: {record['missing']}")
                if "error" in record:
                    progress.write(f"{case.name}, {name}: {record['error']}")
                heading = {"problem": case.name, "solver": name, "n": case.size, "limit": limit}
                storage.append(folder, name, heading | record)
                progress.update()
            if count % _GROUPS_PER_WORKER == 0:
                worker.close()
