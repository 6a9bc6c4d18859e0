"""The step and its state, the loops that run it, and saving."""
