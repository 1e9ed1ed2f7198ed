"""TEMPORARY"""

from gridward.studies.scopf.replay import recourse_findings as recourse_findings
