"""Models without a clock."""
