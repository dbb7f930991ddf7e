"""Models with age and no duration."""
