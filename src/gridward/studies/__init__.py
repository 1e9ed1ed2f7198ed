"""Studies: each builds a problem, picks a method and returns a verified result."""
