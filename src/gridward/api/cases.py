"""Loading, changing and describing a case."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from os import PathLike
from typing import TYPE_CHECKING

from gridward.arguments import (
    Location,
    checked_file_or_items,
    checked_path,
    is_number,
)
from gridward.errors import InputError
from gridward.formats.commitment.sources import is_instance

if TYPE_CHECKING:
    from gridward.grid.network import Network
    from gridward.grid.network_change import Contingency
    from gridward.grid.user_limits import Limit, LimitTerm, Unit
    from gridward.studies.info import InfoResult


def load(case: Location) -> Network:
    """Read a MATPOWER or PSS/E file, a folder with one case, `pglib:NAME` or `example`.

    Like every function that takes a case, this also takes a pandapower net.
    """
    from gridward.formats import cases

    # By name, so that pandapower is imported only by those who have a net.
    if any(kind.__name__ == "pandapowerNet" for kind in type(case).__mro__):
        from gridward.formats.pandapower.net import read_pandapower

        return read_pandapower(case)
    if isinstance(case, list | tuple):
        raise InputError("give one case; only a unit commitment instance may have several files")
    if not isinstance(case, str | PathLike):
        raise InputError(f"a case is a path or a name, not {type(case).__name__}")
    if is_instance(case):
        raise InputError(f"{case} is a unit commitment instance; scuc, info and verify read those")
    if str(case).lower().removesuffix(".gz").endswith(".cor"):
        raise InputError(f"{case} is a stochastic MIP; smip and verify read those")
    return cases.load(case)


def with_loads(
    case: Network | Location,
    *,
    scale: float = 1.0,
    mw: Mapping[int, float] | None = None,
    mvar: Mapping[int, float] | None = None,
) -> Network:
    """A copy of the case with every load scaled, and then these loads set, by bus number."""
    from gridward.grid import changes

    return changes.with_loads(
        network_of(case), scale, {} if mw is None else mw, {} if mvar is None else mvar
    )


def with_costs(case: Network | Location, costs: Mapping[Unit, Sequence[float]]) -> Network:
    """A copy of the case in which some units cost c0 + c1·MW + c2·MW² + … $/h.

    `costs` maps `(bus, id)`, or a bus for each of its units, to `(c0, c1, c2, …)`.
    """
    from gridward.grid import changes

    return changes.with_costs(network_of(case), costs)


def info(case: Network | Location | Sequence[Location]) -> InfoResult:
    """What was read, assumed and left out."""
    from gridward.api.scuc import describe
    from gridward.studies.info import describe_case

    if is_instance(case):
        return describe(case)  # type: ignore[arg-type]
    return describe_case(network_of(case))  # type: ignore[arg-type]


def network_of(case: Network | Location) -> Network:
    """The network that a public function was given, or that it names."""
    from gridward.grid.network import Network

    return case if isinstance(case, Network) else load(case)


def with_objective(network: Network, uniform_price: float | None = None) -> Network:
    """The network with the costs that an optimisation minimises; see `objectives.priced`."""
    from gridward.grid import objectives

    return objectives.priced(network, uniform_price)


def with_user_limits(
    network: Network, limits: Location | Iterable[Limit] | None
) -> tuple[Network, list[LimitTerm]]:
    """The network with the user's own limits, from a file or a list, and their terms."""
    from gridward.formats.limits_and_controls import read_limits
    from gridward.grid.user_limits import with_limits

    terms = read_limits(checked_file_or_items("limits", limits), network)
    return with_limits(network, terms), terms


def chosen_contingencies(
    network: Network, contingencies: Location | None, outages: Iterable[int] | str | None
) -> tuple[list[Contingency], list[str]]:
    """The contingencies that the arguments of a study select, and warnings about them."""
    from gridward.formats.contingencies import select_contingencies

    if contingencies is not None:
        checked_path("contingencies", contingencies)
    rows = None if outages is None else _rows(outages)
    chosen, warnings = select_contingencies(network, contingencies, rows)
    return list(chosen), list(warnings)


def _rows(outages: Iterable[int] | str) -> list[int]:
    rows: list[int] = []
    if isinstance(outages, str):
        with suppress(ValueError):
            rows = [int(row) for row in outages.split(",")]
    elif isinstance(outages, Iterable):
        rows = list(outages)
    if not rows or not all(is_number(row, Integral) for row in rows):
        raise InputError(f"outages must be row numbers of branches, as in 3,17, not {outages!r}")
    return rows
