"""The choices and defaults that the command line, the public functions and the studies share.

This module imports no numerical library, so that `--help` can list the choices at once.
"""

import math
from dataclasses import dataclass, field, fields
from typing import Literal

# Who makes up for the power that an outage takes away.
Response = Literal["droop", "area", "slack", "corrective"]
Rating = Literal["A", "B", "C"]
# The rules that a user may ask for, and those that a stored result may name as well.
RulesChoice = Literal["operator", "go"]
RulesName = Literal["operator", "go", "format 1"]
ScopfMethod = Literal["auto", "surrogate", "schur", "pridec"]
MipMethod = Literal["auto", "extensive", "benders", "dual", "dual-sync"]
ExecutorName = Literal["threads", "processes"]

# Default convergence tolerances, per unit.
POWER_FLOW_TOLERANCE = 1e-8
OPTIMISATION_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class SecurityOptions:
    """What a security study takes to happen after an outage, and which limits apply then.

    The results of `n1` and `scopf` inherit these fields. So each is also an attribute of the
    result, a key of its JSON, and known to `verify`. A new field needs a default that means
    "off", since results stored before it existed are read with that default.
    """

    response: Response = "droop"
    ramp: float = math.nan  # the corrective range as a share of Pmax, where one was given
    rules: RulesName | None = None  # None for the default of the case
    rating: Rating | None = None  # the one that was asked for after an outage
    # The most by which an outage may change a voltage, per unit.
    max_dv: float = field(default=math.nan, metadata={"limit": "voltage_change"})


def limit_settings(options: SecurityOptions) -> dict[str, float]:
    """The optional limits that are in force, by the names of their kinds.

    The field of such a limit names its kind in its metadata, under `limit`, and is NaN when off.
    """
    values = {
        each.metadata["limit"]: getattr(options, each.name)
        for each in fields(SecurityOptions)
        if "limit" in each.metadata
    }
    return {kind: value for kind, value in values.items() if not math.isnan(value)}
