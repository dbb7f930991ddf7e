"""Expression graphs as fast programs, shared by all solvers."""
