"""`scuc`: security-constrained unit commitment on a DC network."""
