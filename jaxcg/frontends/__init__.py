"""The ways in, all on the same core."""
