"""Turns Python functions into comparable programs, and caches what is compiled from them."""
