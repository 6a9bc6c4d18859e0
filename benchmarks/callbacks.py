"""What a callback that does nothing adds to the CPU time of an eager solve, once compiled."""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcg

_CALLBACK_EVERY = 20


def _network_loss(weights: list[Array], inputs: Array) -> Array:
    hidden = jnp.tanh(jnp.tanh(inputs @ weights[0]) @ weights[1])
    return jnp.mean((hidden @ weights[2] - jnp.sin(inputs[:, 0]) * inputs[:, 1]) ** 2)


def _rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _make_solves() -> dict[str, Callable[..., jaxcg.Result]]:
    normal = np.random.default_rng(0).normal
    weights = [normal(0, shape[0] ** -0.5, shape) for shape in ((20, 32), (32, 32), (32,))]

    solves: dict[str, Callable[..., jaxcg.Result]] = {}
    for num_rows in (1000, 5000):
        inputs = jnp.asarray(normal(size=(num_rows, 20)))
        solves[f"a network on {num_rows:,} rows"] = functools.partial(
            jaxcg.minimize, _network_loss, weights, inputs, method="lbfgs", maxiter=300
        )
    solves["Rosenbrock in 1,000 variables"] = functools.partial(
        jaxcg.minimize, _rosenbrock, np.full(1000, -1.2), method="hhsfr", maxiter=2000
    )
    return solves


def _time_iteration(solve: Callable[..., jaxcg.Result], **options: Any) -> float:
    """Returns the CPU seconds of one iteration, averaged over a solve."""
    start = time.process_time()
    result = jax.block_until_ready(solve(tol=0, **options))
    return (time.process_time() - start) / int(result.nit)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=15, help="timed pairs of solves")
    repeats = parser.parse_args().repeats

    watched = {"callback": lambda result: None, "callback_every": _CALLBACK_EVERY}
    for name, solve in _make_solves().items():
        _time_iteration(solve, **watched)  # This compiles.
        pairs = [
            (_time_iteration(solve), _time_iteration(solve, **watched)) for _ in range(repeats)
        ]
        without, with_callback = np.transpose(pairs)
        print(
            f"{name}: {1e3 * np.median(without):.2f} ms an iteration, and "
            f"{np.median(with_callback / without):.2f} times that with "
            f"callback_every={_CALLBACK_EVERY}"
        )


if __name__ == "__main__":
    main()
