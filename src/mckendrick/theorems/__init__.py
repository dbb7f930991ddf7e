"""The published theorems, for models whose structure meets their hypotheses."""
