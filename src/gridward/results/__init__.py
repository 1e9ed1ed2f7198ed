"""Typed results, and saving and loading them."""
