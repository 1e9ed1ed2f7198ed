"""The kinds of limit, each a component that brings all that the studies need to know of it.

A `LimitKind` words its violations, gives its bounds and its price scale, and linearises itself.
Each has a module in `kinds`, and is found there, so nothing else lists them. Whether a limit holds
is not decided here: the verifier does that, with equations of its own.
"""

from gridward.limits.kind import LimitId, LimitKind
from gridward.limits.registry import every_kind, limit_kind, limit_kind_named

__all__ = ["LimitId", "LimitKind", "every_kind", "limit_kind", "limit_kind_named"]
