"""Solve Poisson's equation on the unit square with a physics-informed network, to five digits.

The loss is the equation's squared residual at 300 points. Its Hessian keeps changing and one value
costs more than a full quasi-Newton matrix does, so `method="bfgs"` suits it.
"""

import argparse
import itertools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import jaxcg

Layers = list[tuple[Array, Array]]

POINTS = np.random.default_rng(0).random((300, 2))
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 50)] * 2), axis=-1)
STEPS = 1500


def exact(point: Array) -> Array:
    return jnp.sin(jnp.pi * point[..., 0]) * jnp.sin(2 * jnp.pi * point[..., 1])


def network(layers: Layers, point: Array) -> Array:
    """The trial solution, which its last factor makes zero on the boundary."""
    units = 2 * point - 1
    for weights, bias in layers[:-1]:
        units = jnp.tanh(units @ weights + bias)
    return (units @ layers[-1][0] + layers[-1][1])[..., 0] * jnp.prod(point * (1 - point), -1)


def loss(layers: Layers) -> Array:
    def residual(point: Array) -> Array:
        hessian = jax.jacfwd(jax.jacfwd(network, 1), 1)(layers, point)
        return jnp.trace(hessian) + 5 * jnp.pi**2 * exact(point)

    return jnp.mean(jax.vmap(residual)(POINTS) ** 2)


def optax_losses(layers: Layers) -> Array:
    optimiser = optax.lbfgs()

    def step(carry: tuple[Layers, Any], _: None) -> tuple[tuple[Layers, Any], Array]:
        now, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(now, state=state)
        updates, state = optimiser.update(grad, state, now, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(now, updates), state), value

    return jax.lax.scan(step, (layers, optimiser.init(layers)), length=STEPS)[1]


@jax.enable_x64()
def main(folder: Path) -> np.ndarray:
    generator = np.random.default_rng(0)
    start = [
        (jnp.asarray(generator.normal(0, inputs**-0.5, (inputs, units))), jnp.zeros(units))
        for inputs, units in itertools.pairwise([2, 16, 16, 1])
    ]
    fit = jaxcg.minimize(loss, start, method="bfgs", tol=1e-9, maxiter=STEPS, history=True)
    solution, peer = np.asarray(network(fit.x, GRID)), optax_losses(start)
    error = solution - np.asarray(exact(GRID))
    print(f"After {STEPS} iterations, the loss is {fit.fun:.1e}, and optax's is {peer[-1]:.1e}.")
    print(f"The solution's largest error is {np.max(np.abs(error)):.1e}.")

    figure = Figure(figsize=(10, 4), layout="constrained")
    field, course = figure.subplots(1, 2)
    figure.colorbar(field.imshow(error, origin="lower", extent=(0, 1, 0, 1)), label="error")
    course.plot(peer, color="tab:gray", label="optax.lbfgs")
    jaxcg.plot.history({'jaxcg, method="bfgs"': fit}, quantity="fun", ax=course)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := folder / "physics_network.png")
    print(f"Saved {picture}")
    return solution


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default="output", help="for the picture")
    main(parser.parse_args().folder)
