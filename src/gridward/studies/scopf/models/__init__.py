"""Recourse models: what the master problem knows of the contingencies, one module a method."""
