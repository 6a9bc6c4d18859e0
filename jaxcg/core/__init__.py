"""The solver: one state, one `init` and one `step`."""
