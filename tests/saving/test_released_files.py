"""Pickles and an Orbax checkpoint that a released version wrote open whole, and go on.

`python -m tests.saving.test_released_files NAME`, run on a release, writes its files. Never
rewrite old ones.
"""

import functools
import pickle
import pickletools
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import jaxcg

FOLDER = Path(__file__).parent / "fixtures"
RELEASES = ["24f8a21", "dbf0ce7"]


def residuals(x):
    return jnp.linspace(1, 3, len(x)) * (x - 1) + jnp.roll(x - 1, 1) / 4


def loss(r, _):
    return jnp.sum(r**2 + r**4)


def objective(x):
    """Its minimum is at x = 1."""
    return loss(residuals(x), x)


COMPOSITE = jaxcg.Composite(residuals, loss)
# The objective, its size, the options, and how the solve was cut short.
SOLVES = {
    "full": (objective, 4, {}, {"maxiter": 3}),
    "pairs": (objective, 70, {}, {"maxiter": 3}),
    "searching": (objective, 4, {"method": "hhsfr"}, {"maxfev": 3}),
    "finished": (objective, 4, {"method": "hhsfr"}, {}),
    "bounded": (objective, 4, {"bounds": (0, 2)}, {"maxiter": 2}),
    "composite": (COMPOSITE, 4, {"method": "hhsfr"}, {"maxiter": 2}),
}
SETTINGS = {
    "method": jaxcg.Method("hz", c2=0.3, memory=2, step_range=(0, 9)),
    "published": jaxcg.Method.published("ccomb"),
    "statuses": [jaxcg.Status(code) for code in range(-1, 8)],
    "products": jaxcg.Products(*range(10)),
    "composite": jaxcg.Composite(np.flip, np.dot),
    "functions": [jaxcg.minimize, jaxcg.multistart, jaxcg.nonlinear_cg, jaxcg.scipy_method],
}


def solve(name, **more):
    fun, size, options, _ = SOLVES[name]
    return jaxcg.minimize(fun, np.zeros(size), **options, **more)


def start(name):
    return jnp.zeros(4), getattr(jaxcg, name)().init(jnp.zeros(4))


@functools.partial(jax.jit, static_argnums=0)
def update(name, x, state):
    optimiser, (value, grad) = getattr(jaxcg, name)(), jax.value_and_grad(objective)(x)
    if name == "scale_by_cg":
        search = optax.chain(optax.scale(-1), optax.scale_by_zoom_linesearch(20))
        optimiser, state = optax.chain(optimiser, search), (state, search.init(x))
    move, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=objective)
    return x + move, state[0] if name == "scale_by_cg" else state


def train(name, run, steps):
    for _ in range(steps):
        run = update(name, *run)
    return run


@functools.cache
def unpickled(release):
    return pickle.loads(zipfile.Path(FOLDER / f"{release}.zip", "all.pickle").read_bytes())


def restored(release, name, template):
    with tempfile.TemporaryDirectory() as folder, ocp.StandardCheckpointer() as checkpointer:
        shutil.unpack_archive(FOLDER / f"{release}.zip", folder)
        found = checkpointer.restore(Path(folder, name), template)
    chex.assert_trees_all_equal(found, unpickled(release)[name])
    chex.assert_trees_all_equal_shapes_and_dtypes(found, template)
    return found


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.slow
def test_a_result_goes_on(release, name):
    earlier = restored(release, name, solve(name, maxiter=0))
    result = solve(name, resume=earlier)
    assert result.success
    assert result.nfev > earlier.nfev > 0
    np.testing.assert_allclose(result.x, 1, atol=1e-12)


@pytest.mark.parametrize("name", ["nonlinear_cg", "scale_by_cg"])
@pytest.mark.parametrize("release", RELEASES)
def test_an_optax_state_goes_on(release, name):
    x, _ = train(name, restored(release, name, start(name)), 30)
    np.testing.assert_allclose(x, 1, atol=1e-9)


@pytest.mark.parametrize("release", RELEASES)
def test_settings_histories_and_many_starts_open(release):
    opened = unpickled(release)
    assert opened["settings"] == SETTINGS
    assert "CONVERGED" in repr(opened["finished"])
    assert opened["history"].history.fun[0] == pytest.approx(float(objective(np.zeros(4))))
    assert [found.count for found in opened["multistart"].minima()] == [3]
    np.testing.assert_allclose(opened["minima"][0].x, 1)


@pytest.mark.parametrize("release", RELEASES)
def test_new_pickles_name_no_internal_module(release):
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(unpickled(release)))]
    assert {word for word in words if str(word).startswith("jaxcg")} == {"jaxcg"}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    runs = {name: solve(name, **cut) for name, (*_, cut) in SOLVES.items()}
    runs |= {name: train(name, start(name), 3) for name in ("nonlinear_cg", "scale_by_cg")}
    many = jaxcg.multistart(objective, np.eye(3))
    others = {"multistart": many, "history": solve("full", maxiter=3, history="iterates")}
    everything = jax.device_get(runs | others) | {"settings": SETTINGS, "minima": many.minima()}
    with tempfile.TemporaryDirectory() as folder, ocp.StandardCheckpointer() as checkpointer:
        for name, run in runs.items():
            checkpointer.save(Path(folder, name), run)
        checkpointer.wait_until_finished()
        for note in Path(folder).glob("*/commit_success.txt"):
            note.write_text("")  # It names the folder.
        Path(folder, "all.pickle").write_bytes(pickle.dumps(everything))
        shutil.make_archive(str(FOLDER / sys.argv[1]), "zip", folder)
