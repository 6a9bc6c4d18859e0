"""The algorithm: its configuration, its state, its step and its result."""
