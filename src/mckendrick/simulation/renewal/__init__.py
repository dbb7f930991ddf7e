"""Models with durations."""
