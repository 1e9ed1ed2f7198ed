"""Orderings and block factorisations."""
