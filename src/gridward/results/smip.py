"""TEMPORARY"""

from gridward.studies.smip.result import SmipResult as SmipResult
