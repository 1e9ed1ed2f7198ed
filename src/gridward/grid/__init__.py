"""The network as frozen arrays, contingencies, islands and validation."""
