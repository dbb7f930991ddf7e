"""Steady states, R0 and characteristic roots, by collocation in age and duration."""
