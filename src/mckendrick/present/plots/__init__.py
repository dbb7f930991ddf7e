"""Results on Matplotlib axes."""
