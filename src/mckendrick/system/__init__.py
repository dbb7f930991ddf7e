"""The compiled form of a model, which is all that solvers read."""
