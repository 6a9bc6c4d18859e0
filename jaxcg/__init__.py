"""Nonlinear conjugate gradient minimisation for JAX."""

from jaxcg import plot
from jaxcg.core.history import History
from jaxcg.core.method import METHODS, Method
from jaxcg.core.result import Result
from jaxcg.core.status import Status
from jaxcg.directions.products import Products
from jaxcg.frontends.composite import Composite
from jaxcg.frontends.minimize import minimize

__all__ = [
    "METHODS",
    "Composite",
    "History",
    "Method",
    "Products",
    "Result",
    "Status",
    "minimize",
    "plot",
]
