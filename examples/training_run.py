"""Train a network with Adam and then jaxcg, with early stopping and checkpoints.

The training process is killed on the way. The run then goes on from its last checkpoint, and ends
at the same weights as one that was never interrupted.
"""

import argparse
import multiprocessing
import os
import pickle
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import jaxcg

Layers = list[tuple[Array, Array]]

ADAM_STEPS = 100
MAX_ITERATIONS = 1000
CHECKPOINT_EVERY = 10
PATIENCE = 100  # The run stops after this many iterations without a better validation loss.
KILLED_AT = 50

generator = np.random.default_rng(0)
INPUTS = generator.uniform(-1, 1, (400, 2)).astype(np.float32)
NOISE = 0.1 * generator.normal(size=400).astype(np.float32)
TARGETS = np.sin(4 * INPUTS[:, 0]) * np.cos(3 * INPUTS[:, 1]) + NOISE
TRAINING = slice(0, 150)
VALIDATION = slice(150, None)
START = [
    (jnp.float32(generator.normal(0, rows**-0.5, (rows, columns))), jnp.zeros(columns, "float32"))
    for rows, columns in ((2, 20), (20, 20), (20, 1))
]


class Checkpoint(NamedTuple):
    """The solve so far, and the solve as it was when its validation loss was lowest."""

    latest: jaxcg.Result
    best: jaxcg.Result


def mean_squared_error(layers: Layers, rows: slice) -> Array:
    activations: Any = INPUTS[rows]
    for weights, bias in layers[:-1]:
        activations = jnp.tanh(activations @ weights + bias)
    weights, bias = layers[-1]
    return jnp.mean(((activations @ weights + bias)[:, 0] - TARGETS[rows]) ** 2)


def losses(layers: Layers) -> tuple[Array, Array]:
    """Returns the training loss, and as `aux` the validation loss."""
    return mean_squared_error(layers, TRAINING), mean_squared_error(layers, VALIDATION)


@jax.jit
def warm_up(layers: Layers) -> tuple[Layers, tuple[Array, Array]]:
    """Takes steps of Adam, and returns the layers with both losses at each step."""
    adam = optax.adam(0.01)

    def step(carry: tuple[Layers, Any], _: None) -> tuple[tuple[Layers, Any], Any]:
        layers, state = carry
        values, gradient = jax.value_and_grad(losses, has_aux=True)(layers)
        updates, state = adam.update(gradient, state)
        return (optax.apply_updates(layers, updates), state), values

    (layers, _), curves = jax.lax.scan(step, (layers, adam.init(layers)), length=ADAM_STEPS)
    return layers, curves


def save(checkpoint: Checkpoint, path: Path) -> None:
    """Replaces the file in one step, so that a kill during the write leaves the old one whole."""
    partial = path.with_suffix(".partial")
    partial.write_bytes(pickle.dumps(tuple(checkpoint)))
    partial.replace(path)


def train(layers: Layers, path: Path, killed_at: int | None = None) -> Checkpoint:
    """Trains from the checkpoint at `path` if there is one, and otherwise from `layers`."""
    latest, best = pickle.loads(path.read_bytes()) if path.exists() else (None, None)

    def on_progress(result: jaxcg.Result) -> bool:
        nonlocal best
        if result.nit == killed_at:
            os._exit(1)  # The process ends at once, as if it were killed.
        if best is None or result.aux < best.aux:
            best = result
        save(Checkpoint(latest=result, best=best), path)
        return bool(result.nit >= best.nit + PATIENCE)

    result = jaxcg.minimize(
        losses,
        layers,
        has_aux=True,
        history="full",
        callback=on_progress,
        callback_every=CHECKPOINT_EVERY,
        resume=latest,
        maxiter=MAX_ITERATIONS - (0 if latest is None else int(latest.nit)),
    )
    return Checkpoint(latest=result, best=best)


def draw(adam_curves: tuple[Array, Array], run: Checkpoint, resumed_at: int, picture: Path) -> None:
    assert run.latest.history is not None
    history = run.latest.history.trimmed()
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    axes.semilogy(np.concatenate([adam_curves[0], history.fun]), label="training")
    axes.semilogy(np.concatenate([adam_curves[1], history.aux]), label="validation")
    axes.plot(ADAM_STEPS + run.best.nit, run.best.aux, "k*", markersize=12, label="best model")
    axes.axvspan(0, ADAM_STEPS, color="0.92", label="Adam")
    axes.axvline(ADAM_STEPS + resumed_at, color="0.5", linestyle=":", label="resumed here")
    axes.set(xlabel="steps of Adam, then iterations of jaxcg", ylabel="mean squared error")
    axes.legend()
    figure.savefig(picture)


def main(folder: Path) -> tuple[jaxcg.Result, jaxcg.Result, jaxcg.Result]:
    layers, adam_curves = warm_up(START)

    with tempfile.TemporaryDirectory() as checkpoints:
        path = Path(checkpoints, "interrupted.pickle")
        context = multiprocessing.get_context("spawn")
        process = context.Process(target=train, args=(layers, path, KILLED_AT))
        process.start()
        uninterrupted = train(layers, Path(checkpoints, "uninterrupted.pickle"))
        process.join()

        resumed_at = int(Checkpoint(*pickle.loads(path.read_bytes())).latest.nit)
        resumed = train(layers, path)

    latest, best = resumed
    is_same = jax.tree.all(jax.tree.map(np.array_equal, latest.x, uninterrupted.latest.x))
    print(f"Killed at iteration {KILLED_AT}, and resumed from iteration {resumed_at}")
    print(f"Stopped early at iteration {latest.nit}, with a validation loss of {latest.aux:.4f}")
    print(f"The best model is from iteration {best.nit}, with a validation loss of {best.aux:.4f}")
    print(f"The weights equal those of an uninterrupted run: {is_same}")

    folder.mkdir(parents=True, exist_ok=True)
    draw(adam_curves, resumed, resumed_at, picture := folder / "training_run.png")
    print(f"Saved {picture}")
    return latest, uninterrupted.latest, best


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default="output", help="for the picture")
    main(parser.parse_args().folder)
