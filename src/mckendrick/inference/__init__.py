"""Likelihoods of data, their maxima and profiles."""
