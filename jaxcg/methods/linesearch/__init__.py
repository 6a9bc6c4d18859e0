"""Scalars only: the zoom search, interpolation and the first trial step."""
