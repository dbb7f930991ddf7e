"""The public functions and their results. Numba and xarray load only when they are needed."""
