"""One contingency at one base point: its state, its violations, and their derivatives.

Under the operator's rules the state is a power flow (`screen`). Under the competition's it is the
solution of a recourse problem (`evaluator`). `sensitivity` and `cuts` linearise either.
"""
