"""Fit one model across two processes that each hold half of the data.

The call to `jaxcg.minimize` is the same as in one process: JAX sees that the rows are sharded, and
sums the loss and its gradient between the processes. On a cluster, run `fit_together` on each host.
"""

import argparse
import multiprocessing
import socket
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import jaxcg

PROCESSES = 2
ROWS = 1796  # Each process must hold as many as the others.
PENALTY = 5e-4


def load() -> tuple[np.ndarray, np.ndarray]:
    """The pixels of the digits, and 1 for an even digit or -1 for an odd one."""
    images, digits = load_digits(return_X_y=True)
    return images[:ROWS] / 16, (-1.0) ** digits[:ROWS]


def loss(weights: Array, pixels: Array, signs: Array) -> Array:
    return jnp.mean(jax.nn.softplus(-signs * (pixels @ weights))) + PENALTY * jnp.sum(weights**2)


def fit(pixels: Array, signs: Array) -> np.ndarray:
    result = jaxcg.minimize(loss, np.zeros(64), (pixels, signs), tol=1e-9)
    print(f"{len(signs)} rows on {len(signs.devices())} device(s): {result}", flush=True)
    return np.asarray(result.x)


def fit_together(address: str, process: int) -> np.ndarray:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 1)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        address,
        PROCESSES,
        process,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        initialization_timeout=60,
    )
    by_rows = NamedSharding(Mesh(jax.devices(), "rows"), PartitionSpec("rows"))
    own_rows = (np.split(array, PROCESSES)[process] for array in load())
    weights = fit(*(jax.make_array_from_process_local_data(by_rows, rows) for rows in own_rows))
    jax.distributed.shutdown()
    return weights


def free_loopback_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def main(folder: Path) -> list[np.ndarray]:
    with ProcessPoolExecutor(PROCESSES, multiprocessing.get_context("spawn")) as pool:
        addresses = [free_loopback_address()] * PROCESSES
        together = list(pool.map(fit_together, addresses, range(PROCESSES)))
    with jax.enable_x64(True):
        alone = fit(*jax.device_put(load()))
    print(f"Largest difference in a weight: {np.max(np.abs(together[0] - alone)):.1e}")

    figure = Figure(layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "pixel", "ylabel": "weight for an even digit"})
    axes.plot(alone, "o", fillstyle="none", markersize=9, label="one process")
    axes.plot(together[0], ".", label="two processes")
    axes.legend()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := folder / "two_processes.png")
    print(f"Saved {picture}")
    return [alone, *together]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default="output", help="for the picture")
    main(parser.parse_args().folder)
