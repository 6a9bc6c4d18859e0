"""What a new user tries first: small likelihoods in float32, and one bowl at several sizes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats

from benchmarks.suites.problem import Problem

# These are for a peer that has no stop of its own, and are loose so that it does little solving.
_problem = partial(Problem, tol=0.1, maxiter=100)


def bowl(size: int) -> Problem:
    """Smoothing with a robust loss. It is quick to solve, so a first call is nearly all waiting."""

    def fun(x: Array, observed: Array) -> Array:
        return jnp.sum(jnp.sqrt(1 + (x - observed) ** 2)) + jnp.sum(jnp.diff(x) ** 2)

    observed = np.float32(np.random.default_rng(0).normal(size=size))
    return _problem(f"{size:,}", fun, np.zeros(size, np.float32), data=(observed,))


def six_models() -> list[Problem]:
    """Negative log-likelihoods of 2 to 9 parameters, each on 200 rows."""
    generator = np.random.default_rng(0)
    t, features = np.linspace(0, 4, 200), generator.normal(size=(200, 8))
    scores, noise = features @ np.linspace(-0.5, 0.5, 8), generator.normal(size=200)
    two_groups = noise + 4 * (generator.random(200) < 0.4)
    models = (
        (_normal, [0, 0], 3 + 2 * noise),
        (_decay, [1, 1, 0], t, 2 * np.exp(-1.5 * t) + 0.5 + 0.05 * noise),
        (_peak, [1, 1.5, 1, 0], t, 3 * np.exp(-2 * (t - 2) ** 2) + 1 + 0.05 * noise),
        (_mixture, [0, -1, 3, 0, 0], two_groups),
        (_poisson, [0] * 8, features, generator.poisson(np.exp(scores))),
        (_logistic, [0] * 9, features, scores + generator.logistic(size=200) > 0),
    )
    return [
        _problem(fun.__name__, fun, np.float32(x0), data=tuple(map(np.float32, data)))
        for fun, x0, *data in models
    ]


def _normal(p: Array, y: Array) -> Array:
    return -jnp.sum(stats.norm.logpdf(y, p[0], jnp.exp(p[1])))


def _decay(p: Array, t: Array, y: Array) -> Array:
    return jnp.sum(((p[0] * jnp.exp(-p[1] * t) + p[2] - y) / 0.05) ** 2) / 2


def _peak(p: Array, t: Array, y: Array) -> Array:
    return jnp.sum(((p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3] - y) / 0.05) ** 2) / 2


def _mixture(p: Array, y: Array) -> Array:
    first = jax.nn.log_sigmoid(p[0]) + stats.norm.logpdf(y, p[1], jnp.exp(p[3]))
    second = jax.nn.log_sigmoid(-p[0]) + stats.norm.logpdf(y, p[2], jnp.exp(p[4]))
    return -jnp.sum(jnp.logaddexp(first, second))


def _poisson(p: Array, features: Array, counts: Array) -> Array:
    return jnp.sum(jnp.exp(features @ p) - counts * (features @ p))


def _logistic(p: Array, features: Array, labels: Array) -> Array:
    scores = p[0] + features @ p[1:]
    return jnp.sum(jax.nn.softplus(scores) - labels * scores)
