"""What a run comes to: final size, effective reproduction number, generation times."""
