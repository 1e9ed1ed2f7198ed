"""What injects a chosen power in a pandapower net, as MATPOWER's tables of units and DC lines."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gridward.arrays import Bools, Floats, Ints
from gridward.errors import InputError
from gridward.formats.matpower.names import BUS, DCLINE, GEN, PIECEWISE, POLYNOMIAL
from gridward.grid.draft import Draft
from gridward.grid.findings import Findings
from gridward.grid.rows import positions
from gridward.grid.wording import counted

CONSUMERS = "load", "storage"
_FREE = [POLYNOMIAL, 0, 0, 0]


def column(table: Any, name: str, default: Any) -> Floats:
    """A column as floats. `default` stands for an empty cell, and for a missing column."""
    values = table[name].to_numpy(float, na_value=np.nan) if name in table else np.nan
    return np.where(np.isnan(values), default, values) + np.zeros(len(table))


def is_in_service(table: Any) -> Bools:
    """Which rows of a table are in service; all, if it has no such column."""
    return column(table, "in_service", 1) != 0


def is_controllable(table: Any, default: bool = False) -> Bools:
    """Which rows of a table an OPF may dispatch."""
    return column(table, "controllable", default) != 0


class PandapowerUnits:
    """External grids, generators, extended wards, and what else is controllable.

    As in pandapower's OPF, an external grid or a generator that is not controllable fixes the
    voltage of its bus, and such a generator its output too.
    """

    def __init__(
        self,
        net: Any,
        ppc: dict[str, Any],
        number_of: Callable[[Any], Ints],
        node_numbers: Ints,
        findings: Findings,
    ) -> None:
        self._net, self._number_of, self._findings = net, number_of, findings
        kinds = "ext_grid", "gen", "sgen", *CONSUMERS
        parts = [self._of_table(kind) for kind in kinds]
        first, last = net._pd2ppc_lookups["branch"].get("xward", (0, 0))
        inner = node_numbers[ppc["branch"][first:last, 1].real.astype(np.int64)]
        wards = self._of_table("xward").assign(GEN_BUS=inner, PG=0.0, PMIN=0.0, PMAX=0.0)
        units = self._units = pd.concat([*parts, wards], ignore_index=True)
        is_on = units["GEN_STATUS"] > 0
        if (unknown := is_on & units["PG"].isna()).any():  # slacks that were never solved for
            lack = ppc["bus"][:, BUS["PD"] - 1].real.sum() - units["PG"][is_on].sum()
            units.loc[unknown, "PG"] = lack / unknown.sum()
        units["PG"] = units["PG"].fillna(0.0)
        # Whatever is at a reference bus has a say in its voltage, and must agree.
        at = positions(node_numbers, units["GEN_BUS"].to_numpy(np.int64))
        units["VG"] = np.where(units["holds"], units["VG"], ppc["bus"][at, BUS["VM"] - 1].real)
        has_curve = [column(net[kind], "reactive_capability_curve", 0) for kind in ("gen", "sgen")]
        if count := np.count_nonzero(np.concatenate(has_curve)):
            findings.warnings.append(
                f"The reactive capability curves of {counted(count, 'unit')} are left out; "
                "min_q_mvar and max_q_mvar apply."
            )

    def _of_table(self, kind: str) -> pd.DataFrame:
        table, holds = self._net[kind], kind in ("ext_grid", "gen", "xward")
        if not holds:
            table = table[is_controllable(table)]
        sign = -1 if kind in CONSUMERS else 1
        scale, vm = sign * column(table, "scaling", 1), column(table, "vm_pu", 1)
        p = scale * column(table, "p_mw", np.nan)
        if kind in ("ext_grid", "gen"):
            solved = column(self._net[f"res_{kind}"].reindex(table.index), "p_mw", p)
            p = np.where(column(table, "slack", kind == "ext_grid") != 0, solved, p)
        limits = {}
        for letter, name in ("P", "p_mw"), ("Q", "q_mvar"):
            low, high = column(table, f"min_{name}", -np.inf), column(table, f"max_{name}", np.inf)
            limits[f"{letter}MIN"], limits[f"{letter}MAX"] = (
                (low, high) if sign > 0 else (-high, -low)
            )
        is_pinned = kind in ("ext_grid", "gen") and ~is_controllable(table, kind == "gen")
        if kind == "gen":
            limits["PMIN"], limits["PMAX"] = (
                np.where(is_pinned, p, limits[x]) for x in ("PMIN", "PMAX")
            )
        return pd.DataFrame(
            {
                "kind": kind,
                "element": table.index,
                "holds": holds,
                "vm_min": np.where(is_pinned, vm, column(table, "min_vm_pu", 0)),
                "vm_max": np.where(is_pinned, vm, column(table, "max_vm_pu", np.inf)),
                "GEN_BUS": self._number_of(table.bus),
                "GEN_STATUS": is_in_service(table),
                "PG": p,
                "QG": scale * column(table, "q_mvar", 0),
                "VG": vm,
                **limits,
            }
        )

    def tables(self) -> dict[str, Any]:
        """MATPOWER's tables `gen` and `dcline`, and their costs."""
        gen = self._units.reindex(columns=list(GEN)[: GEN["PMIN"]], fill_value=0.0)
        return {"gen": gen.to_numpy(float), "dcline": self._dc_lines(), **self._costs()}

    def _dc_lines(self) -> Floats:
        """MATPOWER's `dcline` table. As in pandapower, a line runs backwards unless p_mw > 0."""
        table = self._net.dcline
        sent = column(table, "p_mw", 0)

        def ends(name: str, default: float) -> tuple[Floats, Floats]:
            a, b = (column(table, name.format(end), default) for end in ("from", "to"))
            return np.where(sent <= 0, b, a), np.where(sent <= 0, a, b)

        columns = {
            **dict(zip(("F_BUS", "T_BUS"), map(self._number_of, ends("{}_bus", -1)), strict=True)),
            **dict(zip(("VF", "VT"), ends("vm_{}_pu", 1), strict=True)),
            **dict(zip(("QMINF", "QMINT"), ends("min_q_{}_mvar", -np.inf), strict=True)),
            **dict(zip(("QMAXF", "QMAXT"), ends("max_q_{}_mvar", np.inf), strict=True)),
            "BR_STATUS": is_in_service(table),
            "PF": np.abs(sent),
            "PMAX": column(table, "max_p_mw", np.inf),
            "LOSS0": column(table, "loss_mw", 0),
            "LOSS1": column(table, "loss_percent", 0) / 100,
        }
        names = list(DCLINE)[: DCLINE["LOSS1"]]
        return pd.DataFrame(columns).reindex(columns=names, fill_value=0.0).to_numpy(float)

    def _costs(self) -> dict[str, Any]:
        """MATPOWER's `gencost` and `dclinecost` tables, as far as the net has costs.

        For a load or a store that takes p, runopp minimises −c2·p² + c1·p − c0, and likewise for
        what a DC line sends. In terms of the output −p that is the whole polynomial negated.
        """
        net, rows = self._net, {}
        if not len(net.poly_cost) and not len(net.pwl_cost):
            return {}

        def add(cost: Any, power: str, row: list[float]) -> None:
            if (key := (cost.et, int(cost.element), power)) in rows:
                raise InputError(f"{cost.et} {cost.element} has two costs")
            rows[key] = row

        # runopp counts a constant reactive cost only if some cost depends on reactive power.
        prices_q = net.poly_cost[["cq1_eur_per_mvar", "cq2_eur_per_mvar2"]].to_numpy().any()
        for cost in net.poly_cost.itertuples():
            signs = np.full(3, -1 if cost.et in CONSUMERS else 1)
            if cost.et == "dcline":  # its cost is already in terms of what it sends
                signs = np.array([-1, 1, -1])
            for power, given in (
                ("p", [cost.cp2_eur_per_mw2, cost.cp1_eur_per_mw, cost.cp0_eur]),
                ("q", [cost.cq2_eur_per_mvar2, cost.cq1_eur_per_mvar, cost.cq0_eur * prices_q]),
            ):
                terms = (signs * given).tolist()
                if any(terms):
                    add(cost, power, [POLYNOMIAL, 0, 0, 3, *terms])
        for cost in net.pwl_cost.itertuples():
            low, high, slope = np.array(cost.points, float).T
            if (low[1:] != high[:-1]).any():
                raise InputError(f"the cost of {cost.et} {cost.element} has a gap in its ranges")
            x = np.append(low[0], high)
            y = low[0] * slope[0] + np.append(0, np.cumsum((high - low) * slope))
            points = (
                np.column_stack([-x, y])[::-1] if cost.et in CONSUMERS else np.column_stack([x, y])
            )
            add(cost, cost.power_type, [PIECEWISE, 0, 0, len(x), *points.ravel()])

        units = list(zip(self._units["kind"], self._units["element"], strict=True))
        p, q = ([rows.pop((*unit, power), _FREE) for unit in units] for power in "pq")
        dc = [rows.pop(("dcline", i, "p"), _FREE) for i in net.dcline.index]
        if rows:
            self._findings.warnings.append(
                f"Left out, as what they price cannot be chosen: {counted(len(rows), 'cost')}."
            )
        return {"gencost": p + q if any(row is not _FREE for row in q) else p, "dclinecost": dc}

    def applied(self, draft: Draft) -> Draft:
        """`draft` with these units' ids, roles and voltage limits."""
        units, buses, generators = self._units, draft.buses, draft.generators
        count, running = len(units), units[units["GEN_STATUS"] > 0]
        ids = [*(units["kind"] + units["element"].astype(str)), *generators.id[count:]]
        regulates = np.append(units["holds"].to_numpy(bool), generators.regulates[count:])
        at = positions(buses.number, running["GEN_BUS"].to_numpy(np.int64))
        low, high = np.zeros(len(buses)), np.full(len(buses), np.inf)
        np.maximum.at(low, at, running["vm_min"].to_numpy())
        np.minimum.at(high, at, running["vm_max"].to_numpy())
        vm_min, vm_max = buses.vm_min.clip(low, high), buses.vm_max.clip(low, high)
        is_ward = np.append(units["kind"] == "xward", np.zeros(len(generators) - count, bool))
        return replace(
            draft,
            buses=replace(
                buses,
                vm_min=vm_min,
                vm_max=vm_max,
                emergency_vm_min=np.minimum(buses.vm_min, vm_min),
                emergency_vm_max=np.maximum(buses.vm_max, vm_max),
            ),
            generators=replace(
                generators,
                id=np.array(ids, str),
                regulates=regulates,
                participation=generators.participation * ~is_ward,
            ),
            dc_lines=replace(
                draft.dc_lines, name=np.array([f"dcline{i}" for i in self._net.dcline.index], str)
            ),
        )
