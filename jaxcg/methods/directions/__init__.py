"""Scalars in, beta out: the rules and the restarts."""
