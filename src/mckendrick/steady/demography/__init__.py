"""Populations that have no size of their own."""
