"""The runner's bookkeeping and isolation, and the arithmetic of the reports."""

from functools import partial

import jax
import numpy as np
import pytest

from benchmarks import papers
from benchmarks.cutest_float32 import is_right
from benchmarks.harness import cli, report, runner, timing
from benchmarks.harness.judging import judge_gradient
from benchmarks.solvers import Solver
from benchmarks.suites import Case, moved, rescaled
from tests.benchmarks.toys import answer, bowl, crash, spin

RIGHT = Solver("right", partial(answer, at=0.0))
WRONG = Solver("wrong", partial(answer, at=1.0))


def run(folder, solvers, names, *arguments):
    options = cli.suite_parser(None).parse_args(["--results", str(folder), *arguments])
    cases = [Case(name, 2, partial(bowl, name)) for name in names]
    return runner.run(runner.Benchmark("toy", cases, solvers), options)


@pytest.mark.slow
def test_a_run_resumes_after_an_interruption_and_can_be_redone(tmp_path):
    saved = tmp_path / "toy" / "one.jsonl"
    saved.parent.mkdir()
    lines = ['{"problem": "a", "solved": "kept"}', '{"problem": "b", "sol']
    saved.write_text("\n".join(lines))
    records = run(tmp_path, {"one": RIGHT}, "ab")["one"]
    assert records["a"]["solved"] == "kept"
    assert records["a"]["nhev"] == 0
    assert (records["b"]["solved"], records["b"]["work"]) == (True, 3 + 2 * 2 + 3 * 4)

    run(tmp_path, {"one": WRONG}, "b", "--redo", "one")
    records = run(tmp_path, {"one": crash}, "ab")["one"]
    assert records["a"]["solved"] == "kept"
    assert (records["b"]["success"], records["b"]["solved"]) == (True, False)


@pytest.mark.slow
def test_a_crash_or_a_runaway_costs_one_record(tmp_path):
    solvers = {"crash": Solver("crash", crash), "spin": Solver("spin", spin)}
    records = run(tmp_path, solvers, "a", "--time-limit", "0.1")
    assert records["crash"]["a"]["error"] == "crashed with exit code 3"
    assert records["spin"]["a"]["error"] == "time limit"
    assert not any(own["a"]["solved"] for own in records.values())


def test_an_unknown_solver_is_refused_with_the_choices(tmp_path):
    with pytest.raises(SystemExit, match="Choose from: one"):
        run(tmp_path, {"one": RIGHT}, "a", "--solvers", "two")


def test_a_solver_is_missed_only_if_it_was_asked_for_or_begun(tmp_path, capsys):
    (tmp_path / "toy").mkdir()
    for solver, problems in (("done", "ab"), ("begun", "a")):
        lines = [f'{{"problem": "{problem}", "solved": true}}\n' for problem in problems]
        (tmp_path / "toy" / f"{solver}.jsonl").write_text("".join(lines))
    solvers = dict.fromkeys(["done", "begun", "asked", "other"], RIGHT)
    records = run(tmp_path, solvers, "ab", "--report-only", "--solvers", "done", "asked")
    assert list(records) == ["done"]
    assert capsys.readouterr().out.splitlines() == [
        "Not reported: begun has yet to run 1 of 2 problems.",
        "Not reported: asked has yet to run 2 of 2 problems.",
    ]


def test_bounds_are_judged_by_the_projected_gradient():
    problem = bowl(bounds=(np.full(2, 0.5), np.full(2, np.inf)))
    assert judge_gradient(problem, np.full(2, 0.5))["solved"]
    assert not judge_gradient(problem, np.full(2, 0.6))["solved"]
    assert not judge_gradient(problem, np.full(2, 0.5 - 1e-9))["solved"]


def test_variations_are_seeded():
    assert np.array_equal(moved(bowl(), 1).x0, moved(bowl(), 1).x0)
    assert not np.array_equal(moved(bowl(), 1).x0, moved(bowl(), 2).x0)
    scaled = rescaled(bowl(), 1)
    assert scaled.scale != 1
    assert scaled.fun(scaled.x0) == pytest.approx(2 * scaled.scale)


def record(cost, *, value=0.0, solved=True):
    return dict.fromkeys(report.METRICS, cost) | {"solved": solved, "value": value, "limit": 1}


def test_costs_are_compared_only_where_both_reach_the_same_value():
    base = dict.fromkeys("abcd", record(10))
    own = {"a": record(20), "b": record(80), "c": record(1, value=5), "d": record(1, solved=False)}
    benchmark = runner.Benchmark("toy", list("abcd"), {"base": RIGHT, "own": WRONG})
    text = report.summary(benchmark, {"base": base, "own": own}, "base")
    assert "| wrong | 3 | 4.00 | 4.00 | 4.00 | 2 |" in text


def test_giving_up_early_is_not_a_win():
    pairs = [(record(1), record(2)), (record(1, solved=False), record(2)), (record(2), record(2))]
    assert papers.tally(pairs, "iterations") == (1, 1, 1)


def test_a_float32_answer_is_right_up_to_rounding_however_high_the_start():
    assert is_right(value=1e6 + 0.1, polished=1e6, start=1e6 + 1, rounding=0.1)
    assert not is_right(value=1.0, polished=0.0, start=1e20, rounding=0.0)
    assert not is_right(value=5.0, polished=5.0, start=1.0, rounding=0.0)
    assert not is_right(value=np.nan, polished=np.nan, start=1.0, rounding=0.0)


def test_the_stopwatch_stands_still_while_jax_traces_and_compiles():
    ticks = []

    def tick_while_traced(x):
        ticks.append(100)
        return x + 1

    with timing.Stopwatch(clock=lambda: sum(ticks)) as stopwatch:
        ticks.append(1)
        jax.jit(tick_while_traced)(np.zeros(2))
        ticks.append(2)
    ticks.append(4)
    assert sum(ticks) == 107
    assert stopwatch.read() == 3
    assert stopwatch.compiled
