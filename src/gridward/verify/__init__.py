"""The verifier: judges any state from the physics and the input alone.

It shares no code with the solvers. It has its own branch equations (`physics`, `dc`), finds for
itself what a contingency cuts off (`islanding`) and who responds to it (`responders`), and takes
from `gridward.grid` only the classes that hold the data.
"""

from gridward.verify.limits import Criteria
from gridward.verify.verdicts import BASE_CASE, Kind, Verdict, Verdicts, Violations
from gridward.verify.verifier import Verifier

__all__ = ["BASE_CASE", "Criteria", "Kind", "Verdict", "Verdicts", "Verifier", "Violations"]
