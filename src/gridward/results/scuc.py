"""TEMPORARY"""

from gridward.studies.scuc.result import InstanceInfo as InstanceInfo
from gridward.studies.scuc.result import ScucResult as ScucResult
