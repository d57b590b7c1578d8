"""The structure that the abstraction makes and the solvers read."""
