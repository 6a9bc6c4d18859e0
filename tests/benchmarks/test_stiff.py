"""The ill-conditioned benchmark on a tiny job, its arithmetic, and the Newton peers' counts."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import stiff as command
from benchmarks.harness import speed, storage
from benchmarks.solvers import registry
from benchmarks.suites import Problem, stiff


def run(seconds, misses=0):
    return speed.Run(seconds, 9.0, misses, 0.0, 30, None, iterations=10, gradients=20, memory=2**20)


@pytest.mark.parametrize("name", ["scipy-trust-krylov", "scipy-newton-cg"])
def test_a_newton_peer_counts_its_hvps_and_stops_on_the_largest_entry(name):
    calls = []

    def fun(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return jnp.sum(x**4)

    # Each Newton step shrinks the gradient to 8/27 of itself, and its 2-norm is ten times larger.
    outcome = registry.SOLVERS[name].prepare(Problem("quartic", fun, np.ones(100)))()
    jax.effects_barrier()
    assert outcome.success
    assert 2e-7 < np.max(4 * outcome.x**3) <= 1e-6
    assert outcome.nhev > 0
    assert outcome.nfev + outcome.nhev == len(calls)


def test_a_budget_of_evaluations_stops_optax():
    problem = replace(stiff.trend(50), maxfev=30)
    assert 30 <= registry.SOLVERS["optax-lbfgs"].prepare(problem)().nfev < 50


@pytest.mark.slow
def test_runs_are_saved_and_only_the_missing_ones_made(tmp_path, monkeypatch):
    tiny = command.JOBS["correlated"]._replace(load=lambda: stiff.correlated(100, 3))
    monkeypatch.setitem(command.JOBS, "correlated", tiny)
    options = ["--jobs", "correlated", "--repeats", "1", "--results", str(tmp_path), "--solvers"]
    command.main([*options, "auto"])
    first = storage.read(tmp_path / "stiff", "auto")["correlated"]
    assert first["misses"] == 0
    assert first["gradients"] >= first["iterations"] > 0

    command.main([*options, "auto", "scipy-newton-cg", "--time-limit", "1e-9"])
    assert storage.read(tmp_path / "stiff", "auto")["correlated"] == first
    text = (tmp_path / "stiff.md").read_text(encoding="utf-8")
    assert "| correlated | jaxcg auto |" in text
    assert "| correlated | SciPy Newton-CG |  |  | slow |" in text


def test_a_baseline_that_missed_gives_a_lower_bound():
    timings = {
        "correlated": {"memory-20": run(8, misses=1), "auto": run(1)},
        "trend": {"memory-20": run(2), "auto": run(1), "hhsfr-hessian": run(1)},
        "kernel": {"memory-20": run(4), "auto": run(1), "optax-lbfgs": run(1, misses=1)},
        "pinn": {"auto": run(1)},
        "trend-large": {"hhsfr-hessian": run(10)},
    }
    text = command.report(timings)
    assert "| correlated | jaxcg auto | 10 | 20 | 1 s | 9 s | ≥ 8.0 |" in text
    assert "| kernel | optax.lbfgs | 10 | 20 | 1 s, missed | 9 s |  |" in text
    assert "| --- | ---: |\n| jaxcg auto | ≥ 4.0 |\n\n" in text
    assert "| jaxcg auto | 0.0e+00 | 30 | 1 s |" in text
    assert "| 200,000 | 10 | 20 | 10 s | 9 s | 1.0 MiB |" in text
