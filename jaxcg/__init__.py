"""Nonlinear conjugate gradient minimisation for JAX."""

from jaxcg import plot
from jaxcg.core.history import History
from jaxcg.core.method import METHODS, Method
from jaxcg.core.result import Result
from jaxcg.core.status import Status
from jaxcg.directions.products import Products
from jaxcg.frontends.composite import Composite
from jaxcg.frontends.minimize import minimize
from jaxcg.frontends.multistart import multistart
from jaxcg.frontends.optax_direction import scale_by_cg
from jaxcg.frontends.optax_optimiser import nonlinear_cg
from jaxcg.frontends.scipy_method import scipy_method

__all__ = [
    "METHODS",
    "Composite",
    "History",
    "Method",
    "Products",
    "Result",
    "Status",
    "minimize",
    "multistart",
    "nonlinear_cg",
    "plot",
    "scale_by_cg",
    "scipy_method",
]
