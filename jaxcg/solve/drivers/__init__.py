"""The loops that run the step: to the end, in batches, one iteration at a time, or from Python."""
