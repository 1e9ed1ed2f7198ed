"""Contingencies as explicit blocks of one problem, solved by the Schur-complement method.

It serves `--method schur`, `--hard` and corrective redispatch. `blocks` keeps the blocks between
solves, `solve` runs one solve, and `loop` is the active-set loop over them.
"""
