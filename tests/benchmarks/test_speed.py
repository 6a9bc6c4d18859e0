"""The speed benchmarks from end to end on tiny jobs, and the arithmetic of their reports."""

import numpy as np
import pytest

import jaxcg
from benchmarks import denoise, plain_call, race, scaling
from benchmarks.harness import first_calls, speed
from benchmarks.harness.judging import judge_starts
from benchmarks.solvers import registry
from benchmarks.solvers.registry import HEAD_TO_HEAD
from benchmarks.suites import jobs, small_models


def rows(path):
    """The cells of the first table in a report, by the first cell of each row."""
    table = next(part for part in path.read_text(encoding="utf-8").split("\n\n") if part[0] == "|")
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()]
    return {first: dict(zip(lines[0][1:], rest, strict=True)) for first, *rest in lines[2:]}


def run(seconds, misses=0):
    return speed.Run(seconds, seconds, misses, 0.0, None, None)


@pytest.mark.slow
def test_every_solver_denoises_a_small_image(tmp_path):
    denoise.main(["--side", "16", "--repeats", "1", "--results", str(tmp_path)])
    # A miss would be added to the label.
    assert list(rows(tmp_path / "denoise.md")) == list(denoise.PROGRAMS)


@pytest.mark.slow
def test_scaling_reports_the_memory_of_what_it_cannot_run(tmp_path, monkeypatch):
    monkeypatch.delitem(HEAD_TO_HEAD, "jaxcg auto")
    monkeypatch.setattr(scaling, "_memory_budget", lambda: 20 * 4 * 2000)
    shape = ["--sizes", "--leaves", "2", "--leaf-size", "1000"]
    scaling.main([*shape, "--repeats", "1", "--results", str(tmp_path)])
    peer, ours = rows(tmp_path / "scaling.md").values()
    assert peer["an iteration"] == "does not fit"
    assert float(peer["vectors"]) > 20 > float(ours["vectors"])
    assert float(ours["ns a variable"]) > 0


@pytest.mark.slow
def test_the_timing_benchmark_checks_answers_and_draws_a_chart(tmp_path, monkeypatch):
    monkeypatch.setitem(jobs.JOBS, "logistic", lambda: jobs.large_logistic(200, 5))
    solvers = ["hhsfr", "sklearn-newton-cholesky"]
    race.main(
        ["--jobs", "logistic", "--solvers", *solvers, "--repeats", "1", "--results", str(tmp_path)]
    )
    table = rows(tmp_path / "race.md")
    assert float(table["jaxcg hhsfr"]["logistic"]) > 0
    assert float(table["scikit-learn newton-cholesky"]["logistic"]) > 0
    assert (tmp_path / "race.png").exists()


@pytest.mark.slow
def test_host_solvers_take_every_start_unless_time_runs_out():
    job = jobs.rosenbrock_starts(3)
    solvers = {name: race.SOLVERS[name] for name in ("scipy", "cg-descent", "sklearn-lbfgs")}
    runs = speed.compare(job, solvers, repeats=1, time_limit=600)
    assert {name: own.misses for name, own in runs.items()} == {"scipy": 0, "cg-descent": 0}
    late = speed.compare(job, registry.choose("cg-descent"), repeats=1, time_limit=-1)
    assert late == {"cg-descent": None}


def test_each_start_is_judged_on_its_own_gradient():
    answers = np.array([np.ones(10), np.zeros(10), np.full(10, np.nan)])
    values, solved = judge_starts(jobs.rosenbrock_starts(3), answers)
    np.testing.assert_array_equal(values, [0, 9, np.nan])
    np.testing.assert_array_equal(solved, [True, False, False])


def test_a_miss_or_a_time_out_earns_no_speed_up():
    results = {
        "digits": {"optax": run(2), "auto": run(1), "scipy": run(1), "hhsfr": None},
        "cancer": {"optax": run(8), "auto": run(1), "scipy": run(1, misses=1)},
        "network": {"optax": run(1), "auto": run(128)},
    }
    assert race.mean_speed_up(results, "auto") == pytest.approx(0.5)
    text = race.report(results, ["optax", "auto", "hhsfr", "scipy"], repeats=1, time_limit=1)
    assert "| jaxcg auto | 2.0 | 8.0 | 0.0078 | 0.50 |" in text
    assert "| SciPy L-BFGS-B | 2.0 | missed |  |  |" in text
    assert "| jaxcg hhsfr | slow |  |  |  |" in text


def test_steps_in_a_python_loop_are_compared_with_each_other():
    results = {
        "digits": {"optax": run(1), "optax-step": run(6), "auto-step": run(2)},
        "cancer": {"optax": run(1)},
    }
    text = race.report(results, ["optax", "optax-step", "auto-step"], repeats=1, time_limit=1)
    assert "| optax.lbfgs, Python loop | 6 s |\n| jaxcg nonlinear_cg, Python loop | 3.0 |\n" in text


@pytest.mark.slow
def test_the_python_loop_ends_at_the_tolerance():
    job = jobs.large_logistic(200, 5)
    with job.precision():
        outcome = registry.SOLVERS["auto-step"].prepare(job)()
        assert judge_starts(job, outcome.x)[1].all()
    assert 0 < outcome.nit < outcome.nfev < 100


def test_first_calls_are_given_as_multiples_of_the_baseline():
    text = first_calls.report({("optax.lbfgs", 3): 2.0, ("jaxcg auto, eager", 3): 3.0})
    assert "| optax.lbfgs | 2 s |  |  |  |" in text
    assert "| jaxcg auto, eager | 1.5 |  |  |  |" in text


def test_the_needed_evaluations_end_at_the_first_value_within_eight_ulps():
    ulp = np.spacing(np.float32(1))
    values = np.float32([2, 1 + 9 * ulp, 1 + 8 * ulp, 1, 1])
    history = jaxcg.History(*[values] * 5, length=np.int32(4), nfev=np.array([1, 5, 7, 20, 20]))
    assert plain_call.count_needed(history, values[-1]) == 7


def test_a_first_call_that_fails_gets_no_time():
    with pytest.raises(RuntimeError, match="did not succeed"):
        first_calls.seconds(lambda *_: (None, False), [small_models.bowl(3)])
