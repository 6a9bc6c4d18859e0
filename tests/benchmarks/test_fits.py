"""The ordinary fits: their truth against the objectives' own derivatives, and the verdicts."""

import jax
import numpy as np
import pytest

from benchmarks import fits as command
from benchmarks.suites import estimates, fits
from jaxcg import Status

FAMILIES = ["line", "regression", "logistic", "poisson", "peak", "decay", "normal"]


def family(name, dtype="float64", seed=0):
    return [case.load() for case in fits.cases(dtype, seed) if case.group == name]


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_the_truth_is_the_minimum_on_the_rounded_data(name):
    problems = family(name, "float32")
    fun = problems[0].fun
    derivatives = jax.jit(lambda *at: (jax.grad(fun)(*at), jax.hessian(fun)(*at)))
    for problem in problems:
        used, *columns = problem.data
        data = used, *(column.astype(np.float64) for column in columns)
        gradient, hessian = map(np.asarray, derivatives(problem.solution, *data))
        errors = problem.standard_errors
        hessian = hessian * np.outer(errors, errors)
        assert np.all(np.linalg.eigvalsh(hessian) > 0), problem.name
        assert np.abs(np.linalg.solve(hessian, gradient * errors)).max() < 1e-4, problem.name
        # The covariance is a multiple of the inverse Hessian, and the multiple is 1 for these two.
        variances = np.diag(np.linalg.inv(hessian))
        multiple = 1 if name in ("poisson", "normal") else variances[0]
        rtol = 0.3 if name in ("peak", "decay") else 1e-4
        np.testing.assert_allclose(variances, multiple, rtol=rtol, err_msg=problem.name)


def test_a_line_has_the_standard_errors_of_the_textbook():
    t, y = np.arange(2000.0, 2005), np.array([1.0, 3, 2, 5, 4])
    coefficients, covariance = np.polyfit(t, y, 1, cov=True)
    found = estimates.least_squares(t, y)
    np.testing.assert_allclose(found.x, coefficients[::-1])
    np.testing.assert_allclose(found.standard_errors**2, np.diag(covariance)[::-1], rtol=1e-6)


def test_separable_classes_have_no_estimate():
    with pytest.raises(estimates.NoEstimateError):
        estimates.logistic(np.arange(6.0), np.array([0.0, 0, 0, 1, 1, 1]))


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_has_one_shape_and_finite_starts(name, float32):
    problems = family(name, "float32")
    assert len({tuple(array.shape for array in problem.data) for problem in problems}) == 1
    evaluate = jax.jit(problems[0].value_and_grad)
    for problem in problems:
        value, gradient = evaluate(problem.x0, problem.data)
        assert np.isfinite([value, *gradient]).all(), problem.name


def test_a_seed_draws_the_same_fits_in_both_precisions():
    def responses(dtype, seed):
        return fits.cases(dtype, seed)[0].load().data[-1]

    assert len(fits.cases("float64")) == 200
    assert np.array_equal(responses("float64", 1).astype(np.float32), responses("float32", 1))
    assert not np.array_equal(responses("float64", 1), responses("float64", 2))


def test_the_error_is_that_of_the_worst_parameter():
    peak = family("peak")[0]
    x = peak.solution + [0.5, -2, 0, 0] * peak.standard_errors
    assert fits.error(peak, x) == pytest.approx(2)
    assert fits.error(peak, peak.solution * [1, 1, -1, 1]) == 0
    assert fits.error(peak, x * np.nan) == np.inf


def test_claims_are_set_against_the_truth():
    def record(status, distance):
        claim = {"solver": "auto", "status": status, "success": status == Status.CONVERGED}
        return claim | {"solved": distance < 0.1, "standard_errors": distance, "njev": 5, "nhev": 2}

    records = [record(Status.CONVERGED, distance) for distance in (0, 0.5, 2)]
    records += [record(Status.UNBOUNDED, 0), record(Status.PRECISION_LIMIT, 2)]
    records += [{"solver": "auto", "solved": False, "error": "time limit"}]
    assert command.tally(dict(enumerate(records))) == {
        "right": 2,
        "false success": 1,
        "false UNBOUNDED": 1,
        "false failure": 1,
        "median gradients": 7,
    }


@pytest.mark.slow
def test_one_fit_gives_both_tables(tmp_path):
    subset = ["--problems", "line/00-ages-zeros", "--solvers", "hhsfr", "--precisions", "float64"]
    command.main([*subset, "--results", str(tmp_path)])
    assert "| jaxcg hhsfr | float64 | 1 | 0 | 0 | 0 |" in (tmp_path / "fits.md").read_text()
    assert "| 2 | CONVERGED, " in (tmp_path / "fits-float64-problems.md").read_text()
