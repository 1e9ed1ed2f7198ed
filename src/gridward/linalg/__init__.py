"""Sparse and dense factorisations for matrices with a grid's structure, and their orderings."""
