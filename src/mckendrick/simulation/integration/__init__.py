"""Adaptive steps in time for a system without durations, shared by the solvers that make one."""
