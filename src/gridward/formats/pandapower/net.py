"""A pandapower net as a network.

pandapower itself turns lines, transformers, switches, shunts and wards into π sections, so that
they are those of its own power flow. Units, costs and limits are read from its tables.
"""

import copy
import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gridward.arrays import Floats, Ints
from gridward.errors import Fault, InputError
from gridward.formats.matpower.case import matpower_draft
from gridward.formats.matpower.names import BRANCH, BUS, ISOLATED
from gridward.formats.matpower.ppc import fields_of_ppc
from gridward.formats.pandapower.branches import RATED_TABLES, branch_names, with_branch_data
from gridward.formats.pandapower.differences import differences
from gridward.formats.pandapower.injections import with_injections
from gridward.formats.pandapower.units import (
    PandapowerUnits,
    column,
    is_controllable,
    is_in_service,
)
from gridward.grid.assembly import assemble
from gridward.grid.draft import Draft
from gridward.grid.findings import Caveat, Findings
from gridward.grid.network import Network
from gridward.grid.rows import positions
from gridward.grid.starting_angles import with_starting_angles
from gridward.grid.wording import counted, listing

_NOT_MODELLED = (
    "svc",
    "ssc",
    "tcsc",
    "vsc",
    "vsc_stacked",
    "vsc_bipolar",
    "line_dc",
    "bus_dc",
    "load_dc",
    "source_dc",
)
_OPTIONS = {"calculate_voltage_angles": True, "trafo_model": "t", "switch_rx_ratio": 2}
_ASSUMPTIONS = (
    "Generators respond to an outage in proportion to max_p_mw.",
    "Emergency ratings and voltage limits are the normal ones, but for nminus1 columns.",
)


def read_pandapower(given: Any) -> Network:
    """The network of a pandapower net, which is not changed."""
    try:
        import pandapower
    except ImportError:
        raise InputError("this needs the package pandapower: pip install pandapower") from None
    if not isinstance(given, pandapower.pandapowerNet):
        raise InputError(f"a pandapower net is needed, not {type(given).__name__}")
    name, findings = str(given.name or "net"), Findings()
    try:
        with _quietly():
            draft = _draft(copy.deepcopy(given), name, findings)
    except InputError:
        raise
    except Exception as error:  # a faulty net makes pandapower and pandas raise many kinds
        cause = f"the net cannot be converted: {type(error).__name__}: {error}"
        raise InputError(Fault(cause, name)) from error
    return assemble(with_starting_angles(draft), findings)


@contextmanager
def _quietly() -> Iterator[None]:
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def _draft(net: Any, name: str, findings: Findings) -> Draft:
    _leave_out_unmodelled(net, findings)
    if net.sn_mva < 100 and net.load.p_mw.abs().sum() > 100 * net.sn_mva:
        net.sn_mva = 100.0  # the default of 1 MVA scales a transmission grid badly
    ppc = _converted(net)
    buses, bus, branch = _NodeNumbering(net, ppc), ppc["bus"].real, ppc["branch"].real.copy()
    units = PandapowerUnits(net, ppc, buses.number_of, buses.numbers, findings)
    branch[:, :2] = buses.numbers[branch[:, :2].astype(np.int64)]
    full_rating = branch[:, BRANCH["RATE_A"] - 1] / ppc["baseMVA"]
    branch[:, [BRANCH[rating] - 1 for rating in ("RATE_A", "RATE_B", "RATE_C")]] = 0
    _, circuits = branch_names(net, len(branch))
    table = bus[:, : BUS["VMIN"]].copy()
    table[:, 0] = buses.numbers
    table[:, [BUS["VMAX"] - 1, BUS["VMIN"] - 1]] = buses.voltage_limits()
    kept = np.flatnonzero(buses.is_kept)
    kept = kept[buses.numbers[kept].argsort()]
    case = {
        "version": "2",
        "baseMVA": ppc["baseMVA"],
        "bus": table[kept],
        "bus_name": buses.names(branch, circuits)[kept],
        "bus_coordinates": buses.coordinates(),
        "branch": branch,
        **units.tables(),
    }
    draft = matpower_draft(fields_of_ppc(case, name), name, findings, has_loads=False)
    buses.describe(draft, findings)
    findings.warnings += differences(net, buses.number_of)
    draft = replace(draft, assumptions=_ASSUMPTIONS, extras=None, unlimited_reference=True)
    draft = with_branch_data(units.applied(draft), net, full_rating, findings)
    return with_injections(buses.with_post_outage_limits(draft), net, buses.number_of)


def _leave_out_unmodelled(net: Any, findings: Findings) -> None:
    counts = []
    for table in _NOT_MODELLED:
        if table in net and len(net[table]):
            if count := is_in_service(net[table]).sum():
                counts.append(f"{table} ({counted(count, 'row')})")
            net[table] = net[table].iloc[:0]
    if counts:
        findings.warnings.append(f"Not modelled and left out: {', '.join(counts)}.")
    if count := is_in_service(net.controller).sum():
        findings.warnings.append(
            f"Not run, so taps and set points stay as they are: {counted(count, 'controller')}."
        )


def _converted(net: Any) -> dict[str, Any]:
    """pandapower's own tables of all buses and branches.

    Only fixed injections count as load, and ratings are those at a loading of 100 %.
    """
    from pandapower import runpp
    from pandapower.converter.pypower import to_ppc
    from pandapower.pd2ppc import _pd2ppc

    options = {name: net.user_pf_options.get(name, default) for name, default in _OPTIONS.items()}
    if is_in_service(net.ext_grid).sum() + column(net.gen, "slack", 0).sum() > 1:
        with suppress(Exception):  # only one slack can stay one; this gives the others' outputs
            runpp(net, numba=False, **options)
    tables = {name: net[name] for name in (*RATED_TABLES, "sgen", "load", "storage")}
    for name, table in tables.items():
        if name in RATED_TABLES:
            net[name] = table.assign(max_loading_percent=100.0)
        else:
            net[name] = table.assign(in_service=is_in_service(table) & ~is_controllable(table))
    to_ppc(net, init="flat", mode="pf", **options)
    ppc, _ = _pd2ppc(net)  # by the same options, but with what is out of service
    for name, table in tables.items():
        net[name] = table
    return ppc


class _NodeNumbering:
    """Bus numbers for pandapower's nodes, each of which is some buses fused by switches.

    A node has the lowest index of its buses. One that pandapower added is numbered after all.
    """

    def __init__(self, net: Any, ppc: dict[str, Any]) -> None:
        self._net, self._index = net, net.bus.index.to_numpy(np.int64)
        self._node = net._pd2ppc_lookups["bus"][self._index]
        count, none = len(ppc["bus"]), np.iinfo(np.int64).max
        self.numbers = np.full(count, none)
        np.minimum.at(self.numbers, self._node, self._index)
        is_linked = np.isin(np.arange(count), ppc["branch"][:, :2].real)
        self._is_added = (self.numbers == none) & is_linked
        self.numbers[self._is_added] = self._index.max() + 1 + np.arange(self._is_added.sum())
        self.is_kept = self.numbers < none
        self._is_live = ppc["bus"][:, BUS["BUS_TYPE"] - 1] != ISOLATED

    def number_of(self, indices: Any) -> Ints:
        """The bus numbers of pandapower's bus indices."""
        at = positions(self._index, np.asarray(indices, np.int64))
        return np.where(at < 0, indices, self.numbers[self._node[at]])

    def voltage_limits(self) -> Floats:
        """Each node's upper and lower limit. pandapower takes 2 and 0 where a bus has none."""
        high, low = np.full(len(self.numbers), 2.0), np.zeros(len(self.numbers))
        np.minimum.at(high, self._node, column(self._net.bus, "max_vm_pu", 2))
        np.maximum.at(low, self._node, column(self._net.bus, "min_vm_pu", 0))
        return np.column_stack([high, low])

    def with_post_outage_limits(self, draft: Draft) -> Draft:
        """`draft` with the voltage limits after an outage, at the buses that have their own."""
        buses, table = draft.buses, self._net.bus
        at = positions(buses.number, self.number_of(self._index))
        low, high = np.full((2, len(buses)), np.nan)
        np.fmax.at(low, at, column(table, "min_vm_nminus1_pu", np.nan))
        np.fmin.at(high, at, column(table, "max_vm_nminus1_pu", np.nan))
        low = np.where(np.isnan(low), buses.emergency_vm_min, low)
        high = np.where(np.isnan(high), buses.emergency_vm_max, high)
        return replace(draft, buses=replace(buses, emergency_vm_min=low, emergency_vm_max=high))

    def names(self, branch: Floats, circuits: Any) -> Any:
        """Each node's name. One that pandapower added is named after a branch at it."""
        names = np.full(len(self.numbers), "", object)
        for ends in branch[:, :2].T.astype(np.int64):
            names[positions(self.numbers, ends)] = circuits
        own = self.numbers[self._node] == self._index
        given = self._net.bus["name"][own]
        names[self._node[own]] = ["" if pd.isna(name) else str(name) for name in given]
        return names

    def coordinates(self) -> Floats:
        """Number, x and y of the buses with a place: in GeoJSON, or before version 3 a table."""
        bus, rows = self._net.bus, []
        if "geo" in bus:
            for index, place in bus["geo"].items():
                with suppress(TypeError, ValueError, KeyError):
                    x, y, *_ = (json.loads(place) if isinstance(place, str) else place)[
                        "coordinates"
                    ]
                    rows.append((index, float(x), float(y)))
        elif "bus_geodata" in self._net:
            rows = list(self._net.bus_geodata[["x", "y"]].itertuples())
        places = np.array(rows, float).reshape(-1, 3)
        return places[np.isfinite(places).all(axis=1)]

    def describe(self, draft: Draft, findings: Findings) -> None:
        """Warn of the buses that have no voltage limits, were fused, or were added."""
        buses = draft.buses
        is_own = np.isin(buses.number, self._index)
        unlimited = np.flatnonzero((buses.vm_max == 2) & (buses.vm_min == 0) & is_own)
        text = (
            "For lack of min_vm_pu and max_vm_pu, the voltage of {count} may lie anywhere from "
            "0 to 2 pu."
        )
        findings.caveats.append(Caveat("buses", unlimited, text, ("vm_min", "vm_max")))
        number = self.numbers[self._node]
        if (is_fused := number != self._index).any():
            pairs = [
                f"{a} in {b}" for a, b in zip(self._index[is_fused], number[is_fused], strict=True)
            ]
            findings.warnings.append(
                f"Closed switches fuse {counted(len(pairs), 'bus')} with another: {listing(pairs)}."
            )
        if len(added := self.numbers[self._is_added & self._is_live]):
            findings.warnings.append(
                f"Added for star points, extended wards and the open ends of branches: "
                f"{counted(len(added), 'bus')} ({listing(added)})."
            )
