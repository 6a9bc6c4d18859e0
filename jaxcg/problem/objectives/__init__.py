"""The objective as the solver sees it: a function along a line."""
