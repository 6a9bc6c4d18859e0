"""The public calls: their signatures, their docstrings, and the choice of a driver."""
