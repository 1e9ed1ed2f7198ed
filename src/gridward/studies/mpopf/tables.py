"""A schedule as the result of `mpopf`, and back. Figures come from the verifier's verdict."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial

import numpy as np

from gridward.arrays import Floats
from gridward.errors import Fault, InputError
from gridward.grid.horizon import Horizon, Schedule
from gridward.grid.network_state import switched_side_by_side
from gridward.grid.tiling import side_by_side_state
from gridward.results.build import common_fields
from gridward.results.compare import matching_rows
from gridward.results.coordinates import coordinate_tables
from gridward.results.point import point_tables, read_point
from gridward.results.schedule_violations import schedule_violation_table
from gridward.results.table import Columns, Table
from gridward.results.types import Status
from gridward.studies.mpopf.result import PROFILE, STORAGE_UNITS, MpopfResult
from gridward.verify import Kind, Verdict
from gridward.verify.schedules import ScheduleVerdict

_STORAGE = "storage_schedule"
_STORAGE_KEYS = "period", "bus", "id"
# How the names of the columns that hold a point begin.
_NUMBERS = "period", "vm_", "va_", "switched_", "p_", "q_"


def mpopf_result(
    horizon: Horizon,
    schedule: Schedule,
    verdict: ScheduleVerdict,
    prices: Floats | None,
    *,
    status: Status,
    tol: float,
    timings: Mapping[str, float] | None = None,
    warnings: Iterable[str] = (),
) -> MpopfResult:
    """The result that shows `schedule`.

    `prices` are the LMPs of P and then of Q, by period and bus, in $/MWh and $/Mvarh.
    """
    if prices is None:
        prices = np.full((2, *schedule.state.vm.shape), np.nan)
    shown, hours = _ScheduleTables(horizon, schedule, verdict, prices), horizon.profile.hours
    with np.errstate(all="ignore"):
        totals = shown.period_columns()
        energy = {name: float(hours @ totals[name]) for name in totals if name.endswith("_mw")}
        revenue = float(shown.storage_revenue.sum())
    return MpopfResult(
        **common_fields(horizon.network, status, tol, verdict.hard, timings, warnings),
        assumptions=_assumptions(horizon),
        objective=verdict.cost,
        periods=len(horizon),
        hours=float(hours.sum()),
        load_mwh=energy["load_mw"],
        losses_mwh=energy["losses_mw"],
        curtailed_mwh=energy["curtailed_mw"],
        storage_units=len(horizon.storage),
        discharged_mwh=energy["discharge_mw"],
        storage_revenue=revenue,
        overlap_mwh=energy["overlap_mw"],
        ramp=horizon.ramp_share,
        uniform_price=horizon.network.uniform_price,
        _tables={
            "periods": Table(("period",), totals),
            **shown.tables(),
            **coordinate_tables(horizon.network),
        },
    )


def read_schedule(horizon: Horizon, tables: Mapping[str, Table]) -> tuple[Schedule, Floats]:
    """The schedule and the prices that the tables show. Raises `InputError` if they do not fit."""
    count, network = len(horizon), horizon.network
    in_order = {
        name: _by_period(name, tables[name], count)
        for name in ("buses", "generators", "dc_lines")
        if name in tables
    }
    point = read_point(switched_side_by_side(horizon, slice(None)), in_order)
    states = horizon.with_own_statuses(point.mapped(lambda a: a.reshape(count, -1)), slice(None))

    def columns(name: str, keys: Columns, *wanted: str) -> Floats:
        table = tables.get(name, Table((), {}))
        if missing := [column for column in (*keys, *wanted) if column not in table.columns]:
            raise InputError(Fault(f"there is no column {missing[0]}", f"{name}.csv"))
        if any(table[column].dtype.kind != "f" for column in wanted):
            raise InputError(Fault(f"{', '.join(wanted)} must hold numbers", f"{name}.csv"))
        rows = matching_rows(name, Table(tuple(keys), table.columns), Table(tuple(keys), keys))
        return np.array([table[column][rows] for column in wanted], float).reshape(
            len(wanted), count, -1
        )

    prices = columns(
        "buses", _each_period(count, {"bus": network.buses.number}), "price", "price_q"
    )
    flows = np.empty((4, count, 0))
    if len(horizon.storage):
        keys = _each_period(count, _storage_names(horizon))
        flows = columns(_STORAGE, keys, "charge_mw", "discharge_mw", "q_mvar", "energy_mwh")
    charge, discharge, storage_q, level = flows / network.base_mva
    return Schedule(states, charge, discharge, storage_q, level), prices


def _by_period(name: str, table: Table, count: int) -> Table:
    if any(table[key].dtype.kind == "O" for key in table.columns if key.startswith(_NUMBERS)):
        raise InputError(Fault("has text where numbers belong", f"{name}.csv"))
    if "period" not in table.columns:
        raise InputError(Fault("there is no column period", f"{name}.csv"))
    order = np.argsort(table["period"], kind="stable")
    if not np.array_equal(np.unique(table["period"]), np.arange(1, count + 1)):
        raise InputError(Fault(f"must have the periods 1 to {count}", f"{name}.csv"))
    return Table(table.keys, {key: column[order] for key, column in table.columns.items()})


class _ScheduleTables:
    def __init__(
        self, horizon: Horizon, schedule: Schedule, verdict: ScheduleVerdict, prices: Floats
    ) -> None:
        self._horizon, self._schedule, self._verdict = horizon, schedule, verdict
        self._network, self._mva = horizon.network, horizon.network.base_mva
        self._price, self._price_q = prices
        self._hours = horizon.profile.hours[:, None]

    def tables(self) -> dict[str, Table]:
        horizon, profile = self._horizon, self._horizon.profile
        more: dict[str, Callable[[], Columns]] = {
            "buses": lambda: {"price": self._price.ravel(), "price_q": self._price_q.ravel()},
            "generators": self._generator_columns,
        }
        # A point's tables are built on first use, so one period's are enough to tell their keys.
        kinds = point_tables(self._network, self._schedule.state.at(0), self._whole_verdict)
        tables = {
            name: Table(
                ("period", *kind.keys), partial(self._over_time, name, more.get(name, dict))
            )
            for name, kind in kinds.items()
        }
        tables["revenues"] = Table(("kind", "bus", "id"), self._revenue_columns)
        tables["violations"] = schedule_violation_table(horizon, self._schedule, self._verdict)
        tables[PROFILE] = Table(("period",), {**self._when(), **profile.given})
        if len(horizon.storage):
            tables[_STORAGE] = Table(_STORAGE_KEYS, self._storage_columns)
            tables[STORAGE_UNITS] = Table(("bus", "id"), horizon.storage.given)
        return tables

    @cached_property
    def _whole_verdict(self) -> Verdict:
        """The flows of all periods, as `point_tables` wants them for periods side by side."""
        found = self._verdict
        return Verdict(
            cost=found.cost,
            penalty=0.0,
            worst=np.empty(0),
            hard=found.hard,
            hard_kind=Kind.NOT_FINITE,
            violations=found.violations,
            flow_from=found.flow_from.ravel(),
            flow_to=found.flow_to.ravel(),
            loading=found.loading.ravel(),
        )

    def _over_time(self, name: str, more: Callable[[], Columns]) -> Columns:
        count, state = len(self._horizon), side_by_side_state(self._schedule.state)
        wide = switched_side_by_side(self._horizon, slice(None))
        table = point_tables(wide, state, self._whole_verdict)[name]
        period = np.arange(1, count + 1).repeat(len(table) // count)
        return {"period": period, **table.columns, **more()}

    def _when(self) -> Columns:
        times = self._horizon.profile.times
        period = {"period": np.arange(1, len(self._horizon) + 1)}
        return period if times is None else {**period, "time": times}

    def period_columns(self) -> dict[str, Floats]:
        horizon, schedule, mva, price = self._horizon, self._schedule, self._mva, self._price
        hours, flows = horizon.profile.hours, (self._verdict.flow_from, self._verdict.flow_to)
        load = np.array([self._network.buses.load(vm).real for vm in schedule.state.vm])
        load = load * horizon.profile.load_scale + horizon.profile.added_load
        weights = load.clip(1e-300)
        summed = {
            "load_mw": load,
            "generation_mw": schedule.state.p[:, self._network.is_unit],
            "curtailed_mw": self._curtailed[:, horizon.profile.variable],
            "charge_mw": schedule.charge,
            "discharge_mw": schedule.discharge,
            "overlap_mw": self._overlap,
            "stored_mwh": schedule.level,
            "losses_mw": flows[0].real + flows[1].real,
        }
        columns = {
            **self._when(),
            "start_h": np.cumsum(hours) - hours,
            "hours": hours,
            **{name: mva * values.sum(axis=1) for name, values in summed.items()},
            "cost": self._verdict.costs.sum(axis=1),
            "price": (weights / weights.sum(axis=1)[:, None] * price).sum(axis=1),
            "price_min": price.min(axis=1),
            "price_max": price.max(axis=1),
        }
        return {name: np.asarray(values) for name, values in columns.items()}

    @cached_property
    def _available(self) -> Floats:
        profile, available = self._horizon.profile, np.full(self._schedule.state.p.shape, np.nan)
        available[:, profile.variable] = profile.available
        return available

    @property
    def _curtailed(self) -> Floats:
        return (self._available - self._schedule.state.p).clip(0.0)

    @property
    def _overlap(self) -> Floats:
        return self._schedule.overlap_power(self._horizon.storage)

    @property
    def _generator_price(self) -> Floats:
        return self._price[:, self._network.generators.bus]

    @property
    def _storage_power(self) -> Floats:
        return self._mva * (self._schedule.discharge - self._schedule.charge)

    @property
    def storage_revenue(self) -> Floats:
        return self._price[:, self._horizon.storage.bus] * self._storage_power * self._hours

    @property
    def _generator_energy(self) -> Floats:
        return self._mva * self._schedule.state.p * self._hours

    def _generator_columns(self) -> Columns:
        columns = {
            "available_mw": self._mva * self._available,
            "cost": self._verdict.costs,
            "revenue": self._generator_price * self._generator_energy,
        }
        return {name: values[:, self._network.is_unit].ravel() for name, values in columns.items()}

    def _storage_columns(self) -> Columns:
        horizon, schedule, mva = self._horizon, self._schedule, self._mva
        columns = {
            "p_mw": self._storage_power,
            "q_mvar": mva * schedule.storage_q,
            "charge_mw": mva * schedule.charge,
            "discharge_mw": mva * schedule.discharge,
            "overlap_mw": mva * self._overlap,
            "energy_mwh": mva * schedule.level,
            "soc": schedule.level / horizon.storage.capacity,
            "price": self._price[:, horizon.storage.bus],
            "revenue": self.storage_revenue,
        }
        names = _each_period(len(horizon), _storage_names(horizon))
        return {**names, **{name: values.ravel() for name, values in columns.items()}}

    def _revenue_columns(self) -> Columns:
        network, units, hours = self._network, self._network.is_unit, self._hours * self._mva
        stores, energy = _storage_names(self._horizon), self._generator_energy
        none = np.zeros(len(self._horizon.storage))

        def both(generators: Floats, storage: Floats) -> Floats:
            return np.concatenate([generators.sum(axis=0)[units], np.atleast_2d(storage).sum(0)])

        revenue = both(self._generator_price * energy, self.storage_revenue)
        cost = both(self._verdict.costs, none)
        return {
            "kind": np.repeat(["generator", "storage"], [units.sum(), len(none)]),
            "bus": np.append(network.buses.number[network.generators.bus[units]], stores["bus"]),
            "id": np.append(network.generators.id[units], stores["id"]),
            "supplied_mwh": both(energy.clip(0.0), hours * self._schedule.discharge),
            "drawn_mwh": both((-energy).clip(0.0), hours * self._schedule.charge),
            "curtailed_mwh": both(hours * self._curtailed, none + np.nan),
            "revenue": revenue,
            "cost": cost,
            "profit": revenue - cost,
        }


def _storage_names(horizon: Horizon) -> Columns:
    return {"bus": horizon.network.buses.number[horizon.storage.bus], "id": horizon.storage.id}


def _each_period(count: int, names: Columns) -> Columns:
    tiled = {name: np.tile(column, count) for name, column in names.items()}
    return {"period": np.arange(1, count + 1).repeat(len(tiled["bus"]) // count), **tiled}


def _assumptions(horizon: Horizon) -> tuple[str, ...]:
    if not math.isnan(horizon.ramp_share):
        return ()
    if np.isfinite(horizon.ramp).any():
        return ("Ramps are limited where the case says: to twice RAMP_30, else six times RAMP_10.",)
    return ("No ramp is limited, as the case gives no limits; --ramp sets them.",)
