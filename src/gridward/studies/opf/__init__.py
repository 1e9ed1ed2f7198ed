"""The `opf` command: the cheapest dispatch within hard limits, and its prices."""

from gridward.studies.opf.study import run_opf

__all__ = ["run_opf"]
