"""Damped Gauss-Newton steps: by a factor of J for a few parameters, or else by linear CG."""
