"""A model followed through time, by the solver that its structure allows."""
