"""Checks any state against the network. Shares no code with `gridward.ac`."""

from gridward.verify.verdicts import BASE_CASE, Kind, Verdict, Verdicts, Violations
from gridward.verify.verifier import Criteria, Verifier

__all__ = ["BASE_CASE", "Kind", "Criteria", "Verdict", "Verdicts", "Verifier", "Violations"]
