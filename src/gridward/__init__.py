"""Gridward: fast, verified AC security-constrained optimal power flow."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from gridward.errors import GridwardError, InputError

if TYPE_CHECKING:
    from gridward import nlp as nlp
    from gridward import twostage as twostage
    from gridward.api.building import (
        from_pandapower,
        from_ppc,
        from_tables,
        to_tables,
        with_elements,
    )
    from gridward.api.cases import info, load, with_costs, with_loads
    from gridward.api.compiling import compile
    from gridward.api.export import export
    from gridward.api.flows import n1, pf
    from gridward.api.mpopf import mpopf
    from gridward.api.opf import opf
    from gridward.api.report import report
    from gridward.api.scopf import scopf
    from gridward.api.scuc import scuc
    from gridward.api.smip import smip
    from gridward.api.stored import load_result
    from gridward.api.verify import verify
    from gridward.grid.network import Network
    from gridward.grid.user_controls import Control
    from gridward.grid.user_limits import Limit
    from gridward.runtime.run import Progress
    from gridward.studies.info import InfoResult
    from gridward.studies.mpopf.result import MpopfResult
    from gridward.studies.n1.result import N1Result
    from gridward.studies.opf.result import OpfResult
    from gridward.studies.pf.result import PfResult
    from gridward.studies.scopf.result import ScopfResult
    from gridward.studies.scuc.result import ScucResult
    from gridward.studies.smip.result import SmipResult
    from gridward.studies.verification import VerifyResult

__version__ = "0.1.0"
__all__ = [
    "Control",
    "GridwardError",
    "InfoResult",
    "InputError",
    "Limit",
    "MpopfResult",
    "N1Result",
    "Network",
    "OpfResult",
    "PfResult",
    "Progress",
    "ScopfResult",
    "ScucResult",
    "SmipResult",
    "VerifyResult",
    "compile",
    "export",
    "from_pandapower",
    "from_ppc",
    "from_tables",
    "info",
    "load",
    "load_result",
    "mpopf",
    "n1",
    "opf",
    "pf",
    "report",
    "scopf",
    "scuc",
    "smip",
    "to_tables",
    "verify",
    "with_costs",
    "with_elements",
    "with_loads",
]
_HOMES = {
    "api.building": ("from_pandapower", "from_ppc", "from_tables", "to_tables", "with_elements"),
    "api.cases": ("info", "load", "with_costs", "with_loads"),
    "api.compiling": ("compile",),
    "api.export": ("export",),
    "api.flows": ("n1", "pf"),
    "api.mpopf": ("mpopf",),
    "api.opf": ("opf",),
    "api.report": ("report",),
    "api.scopf": ("scopf",),
    "api.scuc": ("scuc",),
    "api.smip": ("smip",),
    "api.stored": ("load_result",),
    "api.verify": ("verify",),
    "grid.network": ("Network",),
    "grid.user_controls": ("Control",),
    "grid.user_limits": ("Limit",),
    "runtime.run": ("Progress",),
    "studies.info": ("InfoResult",),
    "studies.mpopf.result": ("MpopfResult",),
    "studies.n1.result": ("N1Result",),
    "studies.opf.result": ("OpfResult",),
    "studies.pf.result": ("PfResult",),
    "studies.scopf.result": ("ScopfResult",),
    "studies.scuc.result": ("ScucResult",),
    "studies.smip.result": ("SmipResult",),
    "studies.verification": ("VerifyResult",),
}
_PUBLIC_PACKAGES = ("nlp", "twostage")


def __getattr__(name: str) -> Any:
    """Import an export on first use, so that `import gridward` loads neither NumPy nor Numba."""
    if name in _PUBLIC_PACKAGES:
        return importlib.import_module(f"gridward.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'gridward' has no attribute {name!r}")
    home = next(module for module, names in _HOMES.items() if name in names)
    value = globals()[name] = getattr(importlib.import_module(f"gridward.{home}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({"__version__", *__all__, *_PUBLIC_PACKAGES})


class _Package(ModuleType):
    """The type of this module, which keeps its functions from being hidden by subpackages."""

    def __setattr__(self, name: str, value: object) -> None:
        # Importing a subpackage like `verify` would bind it here, in place of the function.
        if not (name in __all__ and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
