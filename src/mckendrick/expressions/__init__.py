"""Model text as graphs: their parser, algebra and breakpoints."""
