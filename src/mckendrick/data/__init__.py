"""Files to functions of age."""
