"""Typed results, and saving and loading them. Studies make theirs with `results.build`."""
