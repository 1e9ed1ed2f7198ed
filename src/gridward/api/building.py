"""Networks from Python's own data: pandapower, PYPOWER and tables."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from gridward.api.cases import network_of
from gridward.arguments import Location

if TYPE_CHECKING:
    import pandas as pd

    from gridward.grid.network import Network

TableRows: TypeAlias = (
    "pd.DataFrame | pd.Series[Any] | Iterable[Mapping[str, Any]] | Mapping[str, Any]"
)


def from_pandapower(net: Any) -> Network:
    """The network of a pandapower net, whose bus indices become bus numbers."""
    from gridward.formats.pandapower.net import read_pandapower

    return read_pandapower(net)


def from_ppc(ppc: Mapping[str, Any], *, name: str = "ppc") -> Network:
    """The network of a PYPOWER case: a dict with the fields of MATPOWER's struct."""
    from gridward.formats.matpower.ppc import read_ppc

    return read_ppc(ppc, str(name))


def from_tables(
    buses: TableRows,
    generators: TableRows,
    branches: TableRows,
    *,
    base_mva: float = 100.0,
    name: str = "network",
) -> Network:
    """A new network. Each table is a frame, or a dict for each row, with columns of `to_tables`."""
    from gridward.formats.elements import tables

    given: dict[str, object] = {"buses": buses, "generators": generators, "branches": branches}
    return tables.from_tables(given, base_mva, str(name))


def to_tables(case: Network | Location) -> dict[str, pd.DataFrame]:
    """The `buses`, `generators` and `branches` of a case as new frames, in service or not."""
    from gridward.formats.elements import tables

    return tables.to_tables(network_of(case))


def with_elements(
    case: Network | Location,
    *,
    buses: TableRows | None = None,
    generators: TableRows | None = None,
    branches: TableRows | None = None,
) -> Network:
    """A copy of the case with these rows, in the form of `to_tables`.

    A row that names an element changes the columns that it gives. Any other row adds one.
    """
    from gridward.formats.elements import tables

    given: dict[str, object] = {"buses": buses, "generators": generators, "branches": branches}
    return tables.with_elements(network_of(case), given)
