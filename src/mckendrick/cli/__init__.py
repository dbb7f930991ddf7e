"""Arguments in, library call, output out."""
