"""Benchmarks of jaxcg against other solvers. Run each as ``python -m benchmarks.<name>``."""
