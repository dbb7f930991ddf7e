"""The next-generation operator, R0 and the growth rate."""
