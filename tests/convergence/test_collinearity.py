"""Tests float32 fits whose columns are collinear to rounding error, against float64 algebra."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status

pytestmark = pytest.mark.usefixtures("float32")

ROWS = 60
SEEDS = range(4)


def loss(w, table, y, is_likelihood):
    """Returns a sum of squares, or the normal likelihood with its variance profiled out."""
    squares = jnp.sum((table @ w - y) ** 2)
    return jnp.where(is_likelihood, ROWS / 2 * jnp.log(squares / ROWS), squares / 2)


def fit_all(table, centred, **options):
    """Yields each solve of several data sets, and by how many nats it missed the best fit.

    `centred` has the same span as `table`, and well-conditioned columns.
    """
    table = np.float32(table)
    for seed in SEEDS:
        generator = np.random.default_rng(seed)
        signal = centred @ generator.choice([-1, 1], centred.shape[1])
        y = np.float32(signal + 20 * (seed % 2) + 0.2 * generator.normal(size=ROWS))
        least = np.sum((centred @ np.linalg.lstsq(centred, np.float64(y))[0] - y) ** 2)

        for start, is_likelihood in [(0, False), (1, False), (0, True)]:
            x0 = np.full(table.shape[1], start, np.float32)
            result = jaxcg.minimize(loss, x0, (table, y, np.bool_(is_likelihood)), **options)
            reached = np.sum((np.float64(table) @ np.float64(result.x) - y) ** 2)
            yield result, ROWS / 2 * np.log(reached / least)


def powers(first, span, num_columns):
    """Returns the powers of times from `first` on, padded to four columns, and a centred basis."""
    t = np.float64(np.float32(first + np.linspace(0, span, ROWS)))
    table = np.pad(np.vander(t, num_columns), ((0, 0), (0, 4 - num_columns)))
    return table, np.polynomial.legendre.legvander((t - t.mean()) / (span / 2), num_columns - 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [(1.7e9, 600, 2), (1.7e9, 1800, 2), (2010, 10, 4), (2000, 20, 4), (1990, 30, 4), (1950, 70, 4)],
    ids=str,
)
def test_a_fit_is_right_or_says_that_precision_ran_out(design):
    for result, gap in fit_all(*powers(*design)):
        if result.success:
            assert gap < 0.5, result
        else:
            assert "float64" in result.message, result


@pytest.mark.slow
def test_bounds_do_not_hide_the_loss_of_precision():
    for design in (1.7e9, 600, 2), (2000, 20, 4):
        for result, gap in fit_all(*powers(*design), bounds=(-1e12, None)):
            assert not result.success or gap < 0.5, result


def test_a_trend_that_rounding_hides_names_both_remedies():
    result, gap = next(fit_all(*powers(1.7e9, 600, 2)))
    assert gap > 10
    assert result.status == Status.PRECISION_LIMIT
    assert "Centre" in result.message
    assert "float64" in result.message


@pytest.mark.parametrize("design", [(1.7e9, 1e6, 2), (273, 100, 4)], ids=str)
def test_a_fit_that_is_only_ill_conditioned_succeeds(design):
    for result, gap in fit_all(*powers(*design)):
        assert result.success, result
        assert gap < 0.5  # That is one standard error.


def test_a_fit_at_the_edge_of_precision_is_right_even_if_unconfirmed():
    # The check fails to confirm about 7% of such fits, and which ones depends on the rounding.
    solves = list(fit_all(*powers(1.7e9, 2e5, 2)))
    for result, gap in solves:
        assert gap < 0.5, result
        assert result.success or result.status == Status.PRECISION_LIMIT, result
    assert sum(bool(result.success) for result, _ in solves) >= 0.75 * len(solves)


@pytest.mark.parametrize("name", ["copy", "indicators", "sum", "kelvin", "indicators and years"])
def test_redundant_parameters_succeed(name):
    generator = np.random.default_rng(0)
    a, b = generator.normal(size=(2, ROWS))
    ones = np.ones(ROWS)
    index = np.arange(ROWS)
    table = {
        "copy": np.c_[ones, a, a, b],
        "indicators": np.c_[ones, np.eye(3)[index % 3]],
        "sum": np.c_[ones, a, b, a + b],
        "kelvin": np.c_[ones, b, 15 + 5 * a, 288.15 + 5 * a],
        "indicators and years": np.c_[ones, np.eye(2)[index % 2], 2000 + index // 3],
    }[name]
    basis = np.linalg.svd(table / np.linalg.norm(table, axis=0))[0][:, :3]
    for result, gap in fit_all(table, 8 * basis):
        assert result.success, result
        assert gap < 0.05


def test_a_minimum_of_zero_along_a_whole_line_succeeds():
    # x is all null direction, but there are no data for its rounding error to spoil.
    generator = np.random.default_rng(0)
    table = generator.normal(size=(ROWS, 4))
    table = np.float32(table - table.mean(1, keepdims=True))
    for start in np.float32(generator.normal(3, 1, (4, 4))):
        result = jaxcg.minimize(loss, start, (table, np.zeros(ROWS, np.float32), np.False_))
        assert result.success, result
        assert result.fun < 1e-9
