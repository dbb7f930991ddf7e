"""A model in bands of age and stages of duration."""
