"""The quasi-Newton preconditioners, against the BFGS formula on dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg.preconditioners.base import CurvaturePair
from jaxcg.solvers.config import auto_memory, make_preconditioner
from jaxcg.vectors.layout import Layout, Space
from tests.problems import random_quadratic

SIZE = 6


def learn_matrix(memory, diagonal, pairs):
    """Updates a preconditioner with each pair (s, y), and returns it as a dense matrix."""
    x = [jnp.zeros(SIZE)]
    space = Space(Layout.from_tree(x, pack=False), x[0].dtype)
    preconditioner = make_preconditioner(space, memory, diagonal, None, paths_are_lines=True)

    @jax.jit
    def matrix(pairs):
        def update(state, pair):
            s, y = pair
            return preconditioner.update(
                state, CurvaturePair([s], [y], s @ y, jnp.asarray(True), s @ s), x
            ), None

        state, _ = jax.lax.scan(update, preconditioner.init(x), pairs)
        return jax.vmap(lambda v: preconditioner.apply(state, [v], x)[0])(jnp.eye(SIZE))

    return np.asarray(matrix(np.array(pairs)))


def bfgs_update(inverse, s, y):
    left = np.eye(SIZE) - np.outer(s, y) / (s @ y)
    return left @ inverse @ left.T + np.outer(s, s) / (s @ y)


def unrelated_pairs(count):
    """Pairs with s·y0 = 0 and y·s0 ≠ 0, which no quadratic gives, so that none is corrected."""
    generator = np.random.default_rng(0)
    pairs = []
    for _ in range(count):
        s, noise = generator.normal(size=(2, SIZE))
        for _, y0 in pairs[-1:]:
            s -= (s @ y0) / (y0 @ y0) * y0
        pairs.append((s, s + 0.3 * noise))
    return pairs


@pytest.mark.parametrize("count", [2, 7])
def test_lbfgs_applies_the_last_bfgs_updates_to_a_scaled_identity(count):
    pairs = unrelated_pairs(count)
    s, y = pairs[-1]
    expected = np.eye(SIZE) * (s @ y) / (y @ y)
    for pair in pairs[-3:]:
        expected = bfgs_update(expected, *pair)
    np.testing.assert_allclose(learn_matrix(3, False, pairs), expected, atol=1e-12)


def test_full_matrix_is_bfgs_with_a_scale_that_only_grows():
    expected = np.eye(SIZE)
    for index, (s, y) in enumerate(pairs := unrelated_pairs(7)):
        gamma = s @ y / (y @ expected @ y)
        expected = bfgs_update(expected * (max(gamma, 1) if index else gamma), s, y)
    np.testing.assert_allclose(learn_matrix("full", False, pairs), expected, atol=1e-12)


def test_with_strong_coupling_the_diagonal_is_gilbert_and_lemarechals():
    expected = np.eye(SIZE)
    pairs = []
    for s, noise in np.random.default_rng(0).normal(size=(3, 2, SIZE)):
        y = s + 30 * (noise - (noise @ s) / (s @ s) * s)
        full_matrix = bfgs_update(expected * (s @ y) / (y @ expected @ y), s, y)
        expected = np.diag(1 / np.diag(np.linalg.inv(full_matrix)))
        pairs.append((s, y))
    np.testing.assert_allclose(learn_matrix(0, True, pairs), expected, rtol=1e-4)


def test_the_diagonal_finds_a_diagonal_hessian():
    hessian = np.geomspace(1, 1e3, SIZE)
    steps = np.random.default_rng(0).normal(size=(60, SIZE)) / np.sqrt(hessian)
    learnt = learn_matrix(0, True, [(s, hessian * s) for s in steps])
    np.testing.assert_allclose(learnt, np.diag(1 / hessian), rtol=1e-2)


def test_on_a_quadratic_two_secant_equations_hold():
    hessian, _ = random_quadratic(0, SIZE)
    steps = np.random.default_rng(1).normal(size=(2, SIZE))
    inverse = learn_matrix(2, False, [(s, hessian @ s) for s in steps])
    np.testing.assert_allclose(steps @ hessian @ inverse, steps, atol=1e-12)


@pytest.mark.parametrize(
    ("size", "num_pairs"),
    # A pair takes 8 bytes a variable, so 512 MiB holds 6.7 pairs of 1e7, and 2.2 of 3e7.
    [(100, 30), (10**4, 8), (10**6, 8), (10**7, 6), (2 * 10**7, 3), (3 * 10**7, 0)],
)
def test_auto_takes_as_many_pairs_as_fit_its_memory_limit(size, num_pairs):
    layout = Layout.from_tree(jax.ShapeDtypeStruct((size,), np.float32), pack=False)
    assert auto_memory(layout, True) == num_pairs
