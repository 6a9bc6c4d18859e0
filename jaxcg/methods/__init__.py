"""The parts of a method: rules for beta, the line search and preconditioners."""
