"""The Hessian at a point: its products, its factors, and linear systems in it."""
