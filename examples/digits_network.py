"""Train a small network on the digits, full batch, with three optimisers in one optax loop."""

import argparse
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jaxcg

Layers = list[tuple[Array, Array]]


def logits(layers: Layers, pixels: Array) -> Array:
    (inner, inner_bias), (outer, outer_bias) = layers
    return jnp.tanh(pixels @ inner + inner_bias) @ outer + outer_bias


def train(
    optimiser: optax.GradientTransformationExtraArgs,
    steps: int,
    layers: Layers,
    pixels: np.ndarray,
    labels: np.ndarray,
) -> tuple[Layers, list[float], list[float]]:
    """The trained layers, and the seconds and the loss at each step."""

    def loss(layers: Layers) -> Array:
        errors = optax.softmax_cross_entropy_with_integer_labels(logits(layers, pixels), labels)
        return jnp.mean(errors) + 5e-5 * sum(jnp.sum(weights**2) for weights, _ in layers)

    def step(layers: Layers, state: Any) -> tuple[Layers, Any, Array]:
        if optax.tree.get(state, "value") is None:
            value, grad = jax.value_and_grad(loss)(layers)
        else:  # The last line search has computed both already.
            value, grad = optax.value_and_grad_from_state(loss)(layers, state=state)
        updates, state = optimiser.update(
            grad, state, layers, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(layers, updates), state, value

    state = optimiser.init(layers)
    compiled_step = jax.jit(step).lower(layers, state).compile()
    seconds, losses = [], []
    start = time.perf_counter()
    for _ in range(steps):
        seconds.append(time.perf_counter() - start)
        layers, state, value = compiled_step(layers, state)
        losses.append(float(value))
    return layers, seconds, losses


def main(folder: Path) -> dict[str, Layers]:
    images, digits = load_digits(return_X_y=True)
    pixels, held_pixels, labels, held_labels = train_test_split(images / 16, digits, random_state=0)
    generator = np.random.default_rng(0)
    start = [
        (jnp.asarray(generator.normal(0, inputs**-0.5, (inputs, outputs))), jnp.zeros(outputs))
        for inputs, outputs in ((64, 32), (32, 10))
    ]
    optimisers = {
        "jaxcg.nonlinear_cg": (jaxcg.nonlinear_cg(), 200),
        "optax.lbfgs": (optax.lbfgs(), 200),
        "optax.adam": (optax.adam(0.03), 500),
    }

    figure = Figure(layout="constrained")
    axes = figure.subplots()
    trained = {}
    for name, (optimiser, steps) in optimisers.items():
        trained[name], seconds, losses = train(optimiser, steps, start, pixels, labels)
        accuracy = np.mean(np.argmax(logits(trained[name], held_pixels), axis=1) == held_labels)
        print(
            f"{name}: loss {losses[-1]:.5f} after {steps} steps in {seconds[-1]:.2f} s, "
            f"held-out accuracy {accuracy:.1%}"
        )
        axes.semilogy(seconds, losses, label=name)
    axes.set(xlabel="seconds, after compiling", ylabel="training loss")
    axes.legend()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := folder / "digits_network.png")
    print(f"Saved {picture}")
    return trained


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default="output", help="for the picture")
    main(parser.parse_args().folder)
