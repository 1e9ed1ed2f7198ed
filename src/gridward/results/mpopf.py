"""TEMPORARY"""

from gridward.studies.mpopf.result import PROFILE as PROFILE
from gridward.studies.mpopf.result import STORAGE_UNITS as STORAGE_UNITS
from gridward.studies.mpopf.result import MpopfResult as MpopfResult
