"""What each compiler work-around in `jaxcg/jax_support` saves: the first call without it."""

import time
from collections.abc import Callable, Sequence
from functools import partial

import jax

from benchmarks import scaling
from benchmarks.harness import cli, first_calls
from benchmarks.harness.report import duration, ratio, table, write_timed
from benchmarks.solvers import registry
from benchmarks.solvers.interface import compile_program
from benchmarks.suites import Problem, jobs, small_models
from jaxcg.jax_support.workarounds import switched_off


def _jitted(problem: Problem) -> None:
    compile_program(registry.SOLVERS["auto-jit"].program, problem)


def _eager(problem: Problem) -> None:
    first_calls.CALLS["jaxcg auto, eager"](problem, problem.x0, problem.data)


def _mixture() -> Problem:
    return small_models.six_models()[3]


# Each work-around, on the kind of problem that it is there for.
CASES = {
    "grouping": ("the digits", jobs.digits_softmax, _jitted),
    "once": ("a mixture of two normals", _mixture, _jitted),
    "split": ("100 leaves", partial(scaling.quartic_bowl, 10_000, 100), _jitted),
    "haste": ("the mixture, eagerly", _mixture, _eager),
}


def _seconds(call: Callable[[Problem], None], problem: Problem) -> float:
    """The CPU time to trace and compile, which other load on the machine hardly changes."""
    jax.clear_caches()
    start = time.process_time()
    with problem.precision():
        call(problem)
    return time.process_time() - start


def main(arguments: Sequence[str] | None = None) -> None:
    options = cli.speed_parser(__doc__, repeats=2).parse_args(arguments)
    rows = []
    for name, (description, load, call) in CASES.items():
        problem, with_it, without = load(), [], []
        for _ in range(options.repeats):
            with_it.append(_seconds(call, problem))
            with switched_off(name):
                without.append(_seconds(call, problem))
        on, off = min(with_it), min(without)
        rows.append([f"`{name}`", description, duration(on), duration(off), ratio(off / on)])
    text = table(["work-around", "problem", "with it", "without", "ratio"], rows)
    method = f"CPU time to trace and compile the default, the best of {options.repeats}."
    write_timed("workarounds", options, f"{text}\n\n{method}")


if __name__ == "__main__":
    main()
