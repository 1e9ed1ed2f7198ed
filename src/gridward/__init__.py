"""Gridward: fast, verified AC security-constrained optimal power flow."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from gridward.errors import GridwardError, InputError

if TYPE_CHECKING:
    from gridward.api import (
        info,
        load,
        n1,
        opf,
        pf,
        read_result,
        scopf,
        verify,
        with_costs,
        with_loads,
    )
    from gridward.grid.network import Network
    from gridward.grid.user_controls import Control
    from gridward.grid.user_limits import Limit
    from gridward.results.types import (
        InfoResult,
        N1Result,
        OpfResult,
        PfResult,
        ScopfResult,
        VerifyResult,
    )
    from gridward.studies.run import Progress

__version__ = "0.1.0"
__all__ = [
    "Control",
    "GridwardError",
    "InfoResult",
    "InputError",
    "Limit",
    "N1Result",
    "Network",
    "OpfResult",
    "PfResult",
    "Progress",
    "ScopfResult",
    "VerifyResult",
    "info",
    "load",
    "n1",
    "opf",
    "pf",
    "read_result",
    "scopf",
    "verify",
    "with_costs",
    "with_loads",
]


def __getattr__(name: str) -> Any:
    """Import an export on first use, so that `import gridward` loads neither NumPy nor Numba."""
    if name not in __all__:
        raise AttributeError(f"module 'gridward' has no attribute {name!r}")
    homes = {
        "Control": "grid.user_controls",
        "Limit": "grid.user_limits",
        "Network": "grid.network",
        "Progress": "studies.run",
    }
    home = homes.get(name, "results.types" if name.endswith("Result") else "api")
    value = globals()[name] = getattr(importlib.import_module(f"gridward.{home}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


class _Package(ModuleType):
    def __setattr__(self, name: str, value: object) -> None:
        # Importing the subpackage `verify` would bind it here, in place of the function.
        if not (name in __all__ and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
