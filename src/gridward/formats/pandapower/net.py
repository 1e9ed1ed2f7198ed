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
_RATED_BY_CURRENT = "line", "trafo", "trafo3w"
_OPTIONS = {"calculate_voltage_angles": True, "trafo_model": "t", "switch_rx_ratio": 2}
_OTHER_PHYSICS = (
    "distributed_slack",
    "consider_line_temperature",
    "tdpf",
    "neglect_open_switch_branches",
    "enforce_p_lims",
)
_ASSUMPTIONS = (
    "Generators respond to an outage in proportion to max_p_mw.",
    "Emergency ratings and voltage limits are the normal ones.",
)


def read_pandapower(given: Any) -> Network:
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
    branch[:, [BRANCH["RATE_B"] - 1, BRANCH["RATE_C"] - 1]] = 0
    kinds, circuits = _branch_names(net, len(branch))
    is_rated = np.isin(kinds, (*_RATED_BY_CURRENT, "impedance"))
    rating = branch[:, BRANCH["RATE_A"] - 1]
    rating[~is_rated | np.isnan(rating)] = 0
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
    branches = replace(
        draft.branches,
        circuit=circuits,
        is_transformer=np.isin(kinds, ("trafo", "trafo3w")),
        rates_current=np.isin(kinds, _RATED_BY_CURRENT),
    )
    draft = replace(
        draft, branches=branches, assumptions=_ASSUMPTIONS, extras=None, unlimited_reference=True
    )
    return with_injections(units.applied(draft), net, buses.number_of)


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
    if options := [name for name in _OTHER_PHYSICS if net.user_pf_options.get(name)]:
        findings.warnings.append(f"These user_pf_options are not applied: {', '.join(options)}.")


def _converted(net: Any) -> dict[str, Any]:
    """pandapower's tables of all buses and branches. Only fixed injections count as load."""
    from pandapower import runpp
    from pandapower.converter.pypower import to_ppc
    from pandapower.pd2ppc import _pd2ppc

    options = {name: net.user_pf_options.get(name, default) for name, default in _OPTIONS.items()}
    if is_in_service(net.ext_grid).sum() + column(net.gen, "slack", 0).sum() > 1:
        with suppress(Exception):  # only one slack can stay one; this gives the others' outputs
            runpp(net, numba=False, **options)
    for table in _RATED_BY_CURRENT:
        net[table]["max_loading_percent"] = column(net[table], "max_loading_percent", 100)
    tables = {name: net[name] for name in ("sgen", "load", "storage")}
    for name, table in tables.items():
        net[name] = table.assign(in_service=is_in_service(table) & ~is_controllable(table))
    to_ppc(net, init="flat", mode="pf", **options)
    ppc, _ = _pd2ppc(net)  # by the same options, but with what is out of service
    for name, table in tables.items():
        net[name] = table
    return ppc


class _NodeNumbering:
    """Each of pandapower's nodes gets the lowest index of its buses, or a number after all."""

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
        at = positions(self._index, np.asarray(indices, np.int64))
        return np.where(at < 0, indices, self.numbers[self._node[at]])

    def voltage_limits(self) -> Floats:
        """Upper and lower, for each node. pandapower takes 2 and 0 where a bus has none."""
        high, low = np.full(len(self.numbers), 2.0), np.zeros(len(self.numbers))
        np.minimum.at(high, self._node, column(self._net.bus, "max_vm_pu", 2))
        np.maximum.at(low, self._node, column(self._net.bus, "min_vm_pu", 0))
        return np.column_stack([high, low])

    def names(self, branch: Floats, circuits: Any) -> Any:
        """An added bus is named after a branch at it."""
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


def _branch_names(net: Any, count: int) -> tuple[Any, Any]:
    """For each branch its table, and a circuit such as `line3` or `trafo3w0mv`."""
    kinds, circuits = np.full(count, "", object), np.arange(count).astype(str).astype(object)
    for table, (first, last) in net._pd2ppc_lookups["branch"].items():
        index = net[table].index
        if table == "switch":
            index = index[net._impedance_bb_switches]
        sides = ("hv", "mv", "lv") if table == "trafo3w" else ("",)
        kinds[first:last] = table
        circuits[first:last] = [f"{table}{i}{side}" for side in sides for i in index]
    return kinds.astype(str), circuits.astype(str)
