"""Objectives whose minimisers are known."""

import jax.numpy as jnp
import numpy as np
from scipy import special

START = np.array([-1.2, 1.0])
HYBRIDS_AND_AUTO = ["hhsfr", "ccomb", "hlscd", "auto"]


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def quadratic(x, matrix, target):
    return x @ matrix @ x / 2 - target @ x


def random_quadratic(seed, size, condition=30.0):
    """The arguments of `quadratic`."""
    generator = np.random.default_rng(seed)
    basis, _ = np.linalg.qr(generator.normal(size=(size, size)))
    return basis * np.geomspace(1, condition, size) @ basis.T, generator.normal(size=size)


def logistic_data(rows, columns=4, spread=1.0, seed=0):
    """Features, labels, and the fit by Newton's method."""
    generator = np.random.default_rng(seed)
    features = spread * generator.normal(size=(rows, columns))
    scores = features @ generator.normal(size=columns) / spread
    labels = (generator.random(rows) < special.expit(scores)).astype(float)
    weights = np.zeros(columns)
    for _ in range(30):
        p = special.expit(features @ weights)
        weights -= np.linalg.solve(features.T * (p * (1 - p)) @ features, features.T @ (p - labels))
    return features, labels, weights
