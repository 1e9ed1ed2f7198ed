"""Checks any state against the network. Shares no code with `gridward.ac`."""

from gridward.verify.verdicts import BASE_CASE, Kind, Verdict, Verdicts, Violations
from gridward.verify.verifier import Criteria, Verifier

__all__ = ["BASE_CASE", "Criteria", "Kind", "Verdict", "Verdicts", "Verifier", "Violations"]
