"""One analysis at many sets of parameters."""
