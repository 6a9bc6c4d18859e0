"""Each rule against its printed formula, written out here on vectors, and the papers' theorems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxcg
from jaxcg import Method, Products, rules
from jaxcg.solvers.direction import compute_beta
from tests.problems import quadratic, random_quadratic, rosenbrock

RULES = {name: rule for name, rule in rules.RULES.items() if name not in ("ttprp", "spectral")}
C2 = 0.4
seeds = st.integers(0, 2**32 - 1)


def printed(g, g0, d, a):
    y, s = g - g0, a * d
    fr, prp, hs = g @ g / (g0 @ g0), g @ y / (g0 @ g0), g @ y / (d @ y)
    dy, cd, ls = g @ g / (d @ y), -g @ g / (g0 @ d), -g @ y / (g0 @ d)
    floor, b2, t = 0.4 * g0 @ d / (d @ d), -y @ y / (g0 @ d), 2 * g @ d / (g0 @ d)

    def ccomb(s):
        theta = ((y @ g) * (y @ s) - (y @ g) * (g0 @ g0)) / (
            (y @ g) * (y @ s) - (g @ g) * (g0 @ g0)
        )
        theta = np.clip(theta, 0, 1)
        return (1 - theta) * prp + theta * g @ g / (y @ s)

    theta = np.clip(-(s @ g) * (g0 @ g0) / ((g @ g) * (y @ d) - (g @ y) * (g0 @ g0)), 0, 1)
    return {
        "fr": fr,
        "prp": prp,
        "prp+": max(prp, 0),
        "hs": hs,
        "hs+": max(hs, 0),
        "dy": dy,
        "cd": cd,
        "ls": ls,
        "ts": prp if 0 <= prp <= fr else fr,
        "hus": max(0, min(prp, fr)),
        "gn": max(-fr, min(prp, fr)),
        "hdy": max(-(1 - C2) / (1 + C2) * dy, min(hs, dy)),
        "hdyz": max(0, min(hs, dy)),
        "lscdmax": max(0, min(ls, cd)),
        "hz": max(hs - 2 * (y @ y) * (g @ d) / (d @ y) ** 2, floor),
        "dk": max(hs - (y @ y) * (g @ d) / (d @ y) ** 2, 0.5 * g @ d / (d @ d)),
        "ccomb": ccomb(d),
        "ccomb-printed": a * ccomb(s),
        "hhsfr": (1 - theta) * hs + theta * fr,
        "hlscd-m1": ls,
        "hlscd-m2": b2,
        "hlscd-m3": t * b2 - ls,
        "hlscd-m4": max(0, t * b2 - ls),
        "hlscd": max(0, t * b2 + ls),
    }


def products(g, g0, d, a):
    y = g - g0
    return Products(g @ g, g @ y, g @ d, g0 @ g0, g0 @ d, d @ y, y @ y, d @ d, np.float64(a), C2)


@jax.jit
def betas(p):
    return {name: rule(p) for name, rule in RULES.items()}


def after_a_step(seed, slope_ratios=(-2, 0.9)):
    """Returns g, g0, d and a, with d downhill and the new slope a random multiple of the old."""
    generator = np.random.default_rng(seed)
    g, g0, d = generator.normal(size=(3, 5)) * generator.lognormal(size=(3, 1))
    d *= -np.sign(g0 @ d)
    g += (generator.uniform(*slope_ratios) * g0 @ d - g @ d) / (d @ d) * d
    return g, g0, d, generator.lognormal()


@settings(max_examples=200)
@given(seeds)
def test_every_rule_is_its_printed_formula(seed):
    vectors = after_a_step(seed)
    computed = {name: float(beta) for name, beta in betas(products(*vectors)).items()}
    assert computed == pytest.approx(printed(*vectors), rel=1e-7)


@given(seeds)
def test_ccomb_is_conjugate_between_its_ends(seed):
    g, g0, d, a = after_a_step(seed)
    beta = jax.device_get(betas(products(g, g0, d, a)))
    assume(min(beta["prp"], beta["dy"]) < beta["ccomb"] < max(beta["prp"], beta["dy"]))
    assert (g - g0) @ (beta["ccomb"] * d) == pytest.approx((g - g0) @ g)


@settings(max_examples=200)
@given(seeds)
def test_the_ls_cd_hybrids_descend_after_any_step(seed):
    g, g0, d, a = after_a_step(seed, (-5, 5))
    beta = jax.device_get(betas(products(g, g0, d, a)))
    for name in ("hlscd", "hlscd-m3", "hlscd-m4"):
        assert g @ (beta[name] * d - g) <= -7 / 8 * g @ g * (1 - 1e-12)


@pytest.mark.parametrize("gs_sign", [-1, 1])
@pytest.mark.parametrize("yg_sign", [-1, 1])
def test_the_guard_keeps_ccomb_downhill_in_each_sign_case(gs_sign, yg_sign):
    cases = [after_a_step(seed, (0, 0.9) if gs_sign < 0 else (-3, 0)) for seed in range(1000)]
    cases = [(g, g0, d, a) for g, g0, d, a in cases if np.sign((g - g0) @ g) == yg_sign]
    assert len(cases) > 20
    batch = Products(*np.array([products(*case) for case in cases]).T)
    guard = jax.jit(jax.vmap(lambda p: compute_beta(RULES["ccomb-printed"], None, p, 1, True)[0]))
    for (g, g0, d, a), beta in zip(cases, np.asarray(guard(batch)), strict=True):
        assert g @ (a * d) / ((g - g0) @ (a * d)) < 1
        assert g @ (beta * d - g) < 0


def test_ccomb_can_point_uphill_and_then_restarts():
    g, g0, d = np.array([[-4, 3.75], [1, 0], [-1, 1]])
    p = products(g, g0, d, 1)
    assert abs(g @ g0) < 0.2 * g @ g
    assert g @ (float(RULES["ccomb"](p)) * d - g) == pytest.approx(0.107, abs=1e-3)
    assert compute_beta(RULES["ccomb"], "powell", p, 1, True)[:2] == (0, True)


HHSFR_CLAIM = (1 - 2.2 * C2) / (1 - C2)


@settings(max_examples=200)
@given(seeds)
def test_hhsfrs_descent_claim_holds_with_room_to_spare(seed):
    g, g0, d, a = after_a_step(seed, (-C2, C2))
    # Lengthen g at right angles to g0 and d, until Powell's test passes.
    orthogonal = np.linalg.svd([g0, d])[2][-1]
    g += orthogonal * np.sign(orthogonal @ g) * np.sqrt(5 * abs(g @ g0))
    assert abs(g @ g0) < 0.2 * g @ g
    slope = g @ (float(betas(products(g, g0, d, a))["hhsfr"]) * d - g) / (g @ g)
    # Where g·d > 0, beta is at most HS, whose term in the slope is below 1.2 c2 / (1 + c2).
    assert slope <= -(1 - 0.2 * C2) / (1 + C2) < -HHSFR_CLAIM


def test_hhsfrs_descent_claim_fails_without_powells_restart():
    g, g0, d = np.array([[-0.3], [1], [-1]])
    assert abs(g @ d) <= C2 * abs(g0 @ d)
    assert g @ (float(RULES["hhsfr"](products(g, g0, d, 0.01))) * d - g) > -HHSFR_CLAIM * g @ g


def switch_rule(index):
    """Returns the rule at a traced index, so that all the rules share one compiled solver."""
    return lambda p: jax.lax.switch(index, list(RULES.values()), p)


NOT_CONJUGATE = {"hlscd-m2", "hlscd-m3", "hlscd-m4"}


@pytest.mark.parametrize("name", sorted(RULES.keys() - NOT_CONJUGATE))
def test_n_steps_solve_a_quadratic(name):
    method = Method(
        switch_rule(jnp.asarray(list(RULES).index(name))), c1=1e-9, c2=1e-7, restart=None
    )
    for seed in range(3):
        args = random_quadratic(seed, 6)
        result = jaxcg.minimize(quadratic, np.zeros(6), args, method=method, tol=1e-6)
        assert result.nit == 6
        np.testing.assert_allclose(result.x, np.linalg.solve(*args), atol=1e-6)


@pytest.mark.parametrize("name", RULES)
def test_the_solver_feeds_each_rule_the_true_products(name):
    method = Method(switch_rule(jnp.asarray(list(RULES).index(name))), restart=None)
    start = np.array([-1.2, 1, 0.3, -0.4])
    record = jax.device_get(
        jaxcg.minimize(rosenbrock, start, method=method, maxiter=8, history="iterates").history
    )
    g = np.asarray(jax.vmap(jax.grad(rosenbrock))(record.x))
    d = np.diff(record.x, axis=0) / record.step[1:, None]
    assert not record.restart[2:].all()
    for k in range(1, 8):
        beta = (
            0 if record.restart[k + 1] else printed(g[k], g[k - 1], d[k - 1], record.step[k])[name]
        )
        assert record.beta[k + 1] == pytest.approx(beta, rel=1e-6)
        np.testing.assert_allclose(d[k], beta * d[k - 1] - g[k], rtol=1e-6, atol=1e-8)


def test_the_module_exports_each_rule_under_its_name_and_it_works_entry_by_entry():
    names = {name: name.replace("-", "_").replace("+", "_plus") for name in jaxcg.METHODS[1:]}
    assert sorted(rules.__all__) == sorted(names.values())

    table = np.random.default_rng(0).uniform(0.1, 1, (len(Products._fields), 2))
    for name, attribute in names.items():
        rule = getattr(rules, attribute)
        assert rule is rules.RULES[name]
        together = jax.tree.leaves(rule(Products(*table)))[0]
        apart = [jax.tree.leaves(rule(Products(*column)))[0] for column in table.T]
        np.testing.assert_allclose(together, apart, rtol=1e-14)
