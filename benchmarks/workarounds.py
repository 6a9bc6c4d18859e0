"""What each compiler work-around in `jaxcg/jax_support` saves: the first call without it."""

import time
from collections.abc import Sequence
from functools import partial

import jax

from benchmarks import scaling
from benchmarks.harness import cli
from benchmarks.harness.report import duration, ratio, table, write_timed
from benchmarks.solvers import registry
from benchmarks.solvers.interface import compile_program
from benchmarks.suites import Problem, jobs
from jaxcg.jax_support.workarounds import switched_off

# Each work-around, on the kind of problem that it is there for.
CASES = {
    "grouping": ("the digits", jobs.digits_softmax),
    "once": ("1,024 starts under vmap", jobs.rosenbrock_starts),
    "split": ("100 leaves", partial(scaling.quartic_bowl, 10_000, 100)),
}


def _seconds(problem: Problem) -> float:
    """The CPU time to trace and compile, which other load on the machine hardly changes."""
    jax.clear_caches()
    start = time.process_time()
    with problem.precision():
        compile_program(registry.SOLVERS["auto-jit"].program, problem)
    return time.process_time() - start


def main(arguments: Sequence[str] | None = None) -> None:
    options = cli.speed_parser(__doc__, repeats=2).parse_args(arguments)
    rows = []
    for name, (description, load) in CASES.items():
        problem, with_it, without = load(), [], []
        for _ in range(options.repeats):
            with_it.append(_seconds(problem))
            with switched_off(name):
                without.append(_seconds(problem))
        on, off = min(with_it), min(without)
        rows.append([f"`{name}`", description, duration(on), duration(off), ratio(off / on)])
    text = table(["work-around", "problem", "with it", "without", "ratio"], rows)
    method = (
        f"CPU time to trace and compile the default under `jit`, the best of {options.repeats}."
    )
    write_timed("workarounds", options, f"{text}\n\n{method}")


if __name__ == "__main__":
    main()
