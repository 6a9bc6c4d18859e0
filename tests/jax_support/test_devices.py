"""Programs for GPU and TPU, which are lowered here and not run, and sharding on host devices."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg


def bowl(x, weight=1.0):
    return jnp.sum(jnp.cosh(weight * x - 1))


def optax_update(make):
    def update(x):
        optimiser, (value, grad) = make(), jax.value_and_grad(bowl)(x)
        extra = (
            {"value": value, "grad": grad, "value_fn": bowl} if make is jaxcg.nonlinear_cg else {}
        )
        return optimiser.update(grad, optimiser.init(x), x, **extra)

    return update


FRONT_ENDS = {
    "minimize": lambda x: jaxcg.minimize(bowl, x),
    "full": lambda x: jaxcg.minimize(bowl, x[:5]),
    "everything": lambda x: jaxcg.minimize(
        bowl,
        x,
        method="hhsfr",
        jac=jax.grad(bowl),
        bounds=(0, 2),
        history=True,
        stop=lambda r: r.fun < 0,
    ),
    "composite": lambda x: jaxcg.minimize(jaxcg.Composite(jnp.flip, lambda z, x: bowl(z)), x),
    "derivative": lambda x: jax.grad(lambda w: jaxcg.minimize(bowl, x, w).x.sum())(x),
    "multistart": lambda x: jaxcg.multistart(bowl, x.reshape(10, -1), batch_size=4),
    "nonlinear_cg": optax_update(jaxcg.nonlinear_cg),
    "scale_by_cg": optax_update(jaxcg.scale_by_cg),
}


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("name", FRONT_ENDS)
def test_lowers_with_no_callback_no_float64_and_exact_products(name):
    exported = jax.export.export(jax.jit(FRONT_ENDS[name]), platforms=["cuda", "tpu"])
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        program = exported(np.zeros(1000, np.float32)).mlir_module()
    program = re.sub(r"#loc.*", "", program)
    assert not re.search(r"callback|infeed|outfeed|[<x]f64|stablehlo\.(send|recv)", program)
    assert all("HIGHEST" in line for line in program.splitlines() if "dot_general %" in line)


@pytest.mark.slow
def test_sharding():
    """JAX fixes the number of devices when it starts, so these tests need their own process."""
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    path = os.path.join(os.path.dirname(__file__), "on_four_devices.py")
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", path],
        env=os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout
