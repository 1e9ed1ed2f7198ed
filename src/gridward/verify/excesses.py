"""TEMPORARY."""

from gridward.grid.network import Network
from gridward.limits import limit_kind
from gridward.limits.excesses import NO_POWER_FLOW, RESERVE, Excesses, limit_keys
from gridward.limits.kind import VOLTAGE_STEP
from gridward.verify import Kind

__all__ = ["NO_POWER_FLOW", "RESERVE", "VOLTAGE_STEP", "Excesses", "limit_keys", "voltage_scale"]


def voltage_scale(network: Network) -> float:
    return limit_kind(Kind.VOLTAGE).price_scale(network)
