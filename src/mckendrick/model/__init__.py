"""What the user states, its checks, and the compiled form that both solvers read."""
