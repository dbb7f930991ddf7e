"""Time stepping along characteristics."""
