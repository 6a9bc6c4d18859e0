"""A few CUTEst problems from end to end, and the peers' counts of evaluations."""

import json
import sys
from importlib.util import find_spec

import jax
import numpy as np
import pytest

import jaxcg
from benchmarks import cutest as command
from benchmarks.solvers import registry
from benchmarks.suites import Problem, cutest

# importorskip would import all of sif2jax, which takes minutes and turns x64 on.
needs_sif2jax = pytest.mark.skipif(find_spec("sif2jax") is None, reason="needs sif2jax")


@pytest.mark.slow
@needs_sif2jax
def test_three_problems_give_a_table_and_profiles(tmp_path):
    pytest.importorskip("matplotlib")
    subset = ["--problems", "BEALE", "DENSCHNA", "ROSENBR", "--solvers", "hhsfr", "scipy-lbfgsb"]
    command.main([*subset, "--results", str(tmp_path)])
    lines = (tmp_path / "cutest" / "hhsfr.jsonl").read_text().splitlines()
    assert [json.loads(line)["solved"] for line in lines] == [True] * 3
    assert "| SciPy L-BFGS-B | 3 |" in (tmp_path / "cutest.md").read_text(encoding="utf-8")
    assert (tmp_path / "cutest.png").exists()


@pytest.mark.slow
@needs_sif2jax
def test_a_rule_of_ones_own_runs_as_the_named_rule_with_its_formula(tmp_path, monkeypatch):
    (tmp_path / "own_rules.py").write_text("def mine(p):\n    return p.gg / p.dy\n")
    monkeypatch.syspath_prepend(tmp_path)
    options = ["--problems", "BEALE", "--solvers", "scipy-cg", "--results", str(tmp_path)]
    for rule in "dy", "own_rules:mine":
        command.main([*options, "--rule", rule])
    named, own = (
        json.loads(next((tmp_path / "cutest").glob(pattern)).read_text())
        for pattern in ("dy.jsonl", "mine-*.jsonl")
    )
    assert own["solved"]
    assert own["iterations"] == named["iterations"]
    assert "| mine | 1 |" in (tmp_path / "cutest.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("rule", ["nothing", "no_such_module:rule", "math:nothing"])
def test_a_rule_that_cannot_be_loaded_is_named(rule):
    with pytest.raises(SystemExit, match=f"Cannot load the rule {rule}"):
        command.with_rule(rule)


@needs_sif2jax
def test_problems_follow_the_precision_and_leave_sif2jax_unimported():
    with jax.enable_x64(False):
        (problem,) = cutest.bounded(["HS1"])
        assert problem.x0.dtype == problem.fun(problem.x0).dtype == np.float32
    assert "sif2jax" not in sys.modules


@pytest.mark.slow
@pytest.mark.parametrize(("package", "name"), [("optax", "optax-lbfgs"), ("jaxopt", "jaxopt-cg")])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_peer_reports_the_evaluations_it_makes(package, name):
    pytest.importorskip(package)
    calls = []

    def fun(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return (x[0] ** 2 - 1) ** 2 + 3 * (x[1] - x[0]) ** 2

    with jax.enable_x64():
        outcome = registry.SOLVERS[name].prepare(Problem("valley", fun, np.array([3.0, -2.0])))()
    jax.effects_barrier()
    assert outcome.success
    assert outcome.nfev == len(calls)


@pytest.mark.slow
@needs_sif2jax
def test_an_eager_float32_solve_reaches_the_minimum_of_an_ill_conditioned_polynomial_fit(float32):
    (problem,) = [case.load() for case in cutest.cases() if case.name == "PALMER4C"]
    result = jaxcg.minimize(problem.fun, np.float32(problem.x0), problem.data)

    # The objective is quadratic, so one Newton step in float64 gives its minimum.
    with jax.enable_x64():
        x0 = np.float64(problem.x0)
        hessian = jax.hessian(problem.fun)(x0, *problem.data)
        step = np.linalg.solve(hessian, jax.grad(problem.fun)(x0, *problem.data))
        minimum = float(problem.fun(x0 - step, *problem.data))
    assert result.success
    assert result.fun == pytest.approx(minimum, rel=0.01)
