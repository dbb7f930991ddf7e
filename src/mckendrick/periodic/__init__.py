"""Periodic solutions, by Fourier collocation in time on the grids of the steady states."""
