"""The two ways to solve Newton's equation: a dense factor where it is affordable, or linear CG."""

import jax.numpy as jnp
from jax import Array

from jaxcg.jax_support.batching import lane_by_lane
from jaxcg.numerics import stacks, vectors
from jaxcg.numerics.scalars import count, where
from jaxcg.stopping import newton_cg, newton_dense
from jaxcg.stopping.equation import Equation, Factoring, Model

# Tuned on the race: up to this many variables, a dense factor costs no more than linear CG.
ALWAYS_DENSE = 32
# Derived: a float32 matrix of so many rows takes 4 MiB, and the factor holds a few.
MOST_DENSE = 1024


def factoring_for(size: int, may_be_large: bool) -> Factoring:
    """`may_be_large` says whether more than a few variables may be gathered into a matrix."""
    if size <= ALWAYS_DENSE:
        return Factoring.ALWAYS
    return Factoring.IF_CG_FAILS if may_be_large and size <= MOST_DENSE else Factoring.NEVER


def solved(equation: Equation, budget: Array) -> Model:
    size = equation.space.layout.real_size
    if equation.factoring is Factoring.ALWAYS:
        return newton_dense.solved(equation, budget)
    if equation.factoring is Factoring.NEVER:
        return newton_cg.solved(equation, jnp.minimum(budget, equation.patience))
    # The factor stands in where products fail, so linear CG needs no differences of its own.
    hopeful = equation._replace(curvature=equation.curvature._replace(falls_back=False))
    quick = newton_cg.solved(hopeful, jnp.minimum(budget, size))
    if equation.factoring is Factoring.DEFERRED:
        return quick

    def thorough() -> Model:
        full = newton_dense.solved(equation, where(quick.solved, 0, budget - quick.spent))
        return Model.along(
            full.step(),
            full.promise,
            weakest=full.weakest,
            promise=full.promise,
            solved=full.solved,
            spent=quick.spent + full.spent,
        )

    return lane_by_lane(~quick.solved & (budget > quick.spent + size), thorough, quick)


def blank(equation: Equation) -> Model:
    """A model of the shapes that `solved` gives."""
    size, like = equation.space.layout.real_size, equation.sizes
    ones = jnp.ones(size if equation.factoring is Factoring.ALWAYS else 1, equation.space.dtype)
    zeros = stacks.zeros(like, len(ones))
    return Model(zeros, ones, ones, vectors.filled(like, 0), ones[0], jnp.asarray(False), count(0))
