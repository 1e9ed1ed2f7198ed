"""TEMPORARY."""

from gridward.limits import LimitId

__all__ = ["LimitId"]
