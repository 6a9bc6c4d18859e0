"""Python functions as comparable, costed programs."""
