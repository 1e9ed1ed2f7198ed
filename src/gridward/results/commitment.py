"""The tables of a unit commitment schedule, and the schedule back from its tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridward.arrays import Floats
from gridward.errors import Fault, InputError
from gridward.grid.commitment import CommitmentSchedule, Dispatch, Instance, Scenario, line_of
from gridward.results.table import Column, Table
from gridward.verify.commitment import CommitmentVerdict

# What became of an outage in a scenario.
SAME, REDISPATCHED = "same dispatch", "redispatched"
ALONE, TOGETHER, SPLITS = "unsurvivable", "unsurvivable with others", "splits the grid"

_Columns = dict[str, Column]


def figures_of(
    instance: Instance, schedule: CommitmentSchedule, verdict: CommitmentVerdict
) -> dict[str, float]:
    """The result's figures that follow from a schedule, by their names in `ScucResult`."""

    def expected(amounts: Sequence[Floats]) -> float:
        pairs = zip(instance.scenarios, amounts, strict=True)
        return instance.step_hours * sum(s.weight * float(mw.sum()) for s, mw in pairs)

    return {
        "objective": verdict.objective,
        "allowance": schedule.shed_allowance,
        "shed_mwh": expected([dispatch.shed for dispatch in schedule.dispatches]),
        "reserve_shortfall_mwh": expected([state.shortfall for state in verdict.states]),
        "overload_mwh": expected([state.overload for state in verdict.states]),
    }


def state_tables(
    instance: Instance,
    schedule: CommitmentSchedule,
    verdict: CommitmentVerdict,
    prices: Sequence[Floats] | None,
) -> dict[str, Table]:
    """The tables of the scenarios with no outage."""
    units, lines, buses = instance.units, instance.network.branches, _texts(instance.bus_names)
    unit_bus = instance.network.generators.bus
    speed = np.where(units.fast, "fast", "slow").astype(object)
    parts: dict[str, list[_Columns]] = {}
    for s, scenario in enumerate(instance.scenarios):
        dispatch, state, supplies = schedule.dispatches[s], verdict.states[s], scenario.supplies
        product, unit = np.nonzero(scenario.reserves.eligible)
        rows: dict[str, dict[str, ArrayLike]] = {
            "commitment": {
                "id": _texts(instance.unit_names),
                "kind": speed,
                "on": dispatch.on,
                "started": state.starts,
            },
            "generators": {
                "id": _ids(instance, scenario),
                "bus": buses[np.r_[unit_bus, supplies.bus]],
                "kind": np.r_[speed, _texts(supplies.kinds)],
                "p_mw": np.vstack([dispatch.output, dispatch.supply]),
                "q_mvar": 0.0,
                "p_max_mw": np.vstack([dispatch.on * scenario.offers.p_max, supplies.high]),
            },
            "buses": {
                "bus": buses,
                "vm_pu": 1.0,
                "va_deg": state.angles,
                "load_mw": scenario.load,
                "shed_mw": dispatch.shed,
                **({} if prices is None else {"price": prices[s]}),
            },
            "branches": {
                "id": _texts(instance.line_names),
                "from_bus": buses[lines.from_bus],
                "to_bus": buses[lines.to_bus],
                "p_from_mw": state.flows,
                "limit_mw": np.where(np.isfinite(scenario.limit), scenario.limit, np.nan),
                "overload_mw": state.overload,
            },
            "reserves": {
                "id": _texts(instance.unit_names)[unit],
                "reserve": _texts(scenario.reserves.names)[product],
                "reserve_mw": dispatch.reserve[product, unit],
            },
        }
        for name, columns in rows.items():
            part = _by_period(instance.steps, {"scenario": _texts([scenario.name])[0]}, columns)
            parts.setdefault(name, []).append(part)
    keys = {"buses": ("bus",), "reserves": ("reserve", "id")}
    tables = {
        name: _stacked(("scenario", *keys.get(name, ("id",)), "period"), each)
        for name, each in parts.items()
    }
    costs = {kind: [state.costs[kind] for state in verdict.states] for kind in state.costs}
    tables["scenario_costs"] = Table(
        ("scenario",),
        {
            "scenario": _texts([scenario.name for scenario in instance.scenarios]),
            "probability": [scenario.weight for scenario in instance.scenarios],
            "cost": [sum(state.costs.values()) for state in verdict.states],
            **costs,
        },
    )
    return tables


def outage_tables(
    instance: Instance, schedule: CommitmentSchedule, excluded: Mapping[int, str]
) -> dict[str, Table]:
    """The tables of the contingencies. `excluded` has the outcome of each line left out."""
    numbers: dict[int, int] = {}
    rows, plans, sheds = [], [], []
    for s, scenario in enumerate(instance.scenarios):
        for outage in instance.contingencies:
            plan = (
                None if line_of(outage) in excluded else schedule.recourse.get((s, line_of(outage)))
            )
            if plan is not None and id(plan) not in numbers:
                numbers[id(plan)] = number = len(numbers) + 1
                on = np.vstack([plan.on, np.ones(plan.supply.shape, bool)])
                output = np.vstack([plan.output, plan.supply])
                columns = {"id": _ids(instance, scenario), "on": on, "p_mw": output}
                plans.append(_by_period(instance.steps, {"plan": number}, columns))
                some = plan.shed.any(axis=1)
                columns = {"bus": _texts(instance.bus_names)[some], "shed_mw": plan.shed[some]}
                sheds.append(_by_period(instance.steps, {"plan": number}, columns))
            outcome = excluded.get(line_of(outage), SAME if plan is None else REDISPATCHED)
            line, number = instance.line_names[line_of(outage)], numbers.get(id(plan), 0)
            rows.append((scenario.name, outage.label, line, outcome, number))
    names = ("scenario", "contingency", "line", "outcome")
    columns = {name: _texts([str(row[at]) for row in rows]) for at, name in enumerate(names)}
    tables = {"outages": Table(names[:2], columns | {"plan": np.array([r[4] for r in rows], int)})}
    if plans:
        tables["recourse"] = _stacked(("plan", "id", "period"), plans)
        tables["recourse_shed"] = _stacked(("plan", "bus", "period"), sheds)
    return tables


def schedule_of(
    instance: Instance, tables: Mapping[str, Table], allowance: float
) -> tuple[CommitmentSchedule, dict[int, str]]:
    """The schedule in these tables, and the outcome of each line that is excluded.

    Raises `InputError` where the tables do not fit the instance.
    """
    read, count = _ScheduleTableReader(tables, instance.steps), len(instance.units)
    dispatches, recourse, excluded = [], {}, {}
    for s, scenario in enumerate(instance.scenarios):
        name, ids, reserves = scenario.name, _ids(instance, scenario), scenario.reserves
        output = read.series("generators", "p_mw", [(name, each) for each in ids])
        reserve = np.zeros((len(reserves), count, instance.steps))
        pairs = [
            (name, reserves.names[r], instance.unit_names[g])
            for r, g in np.argwhere(reserves.eligible)
        ]
        reserve[reserves.eligible] = read.series("reserves", "reserve_mw", pairs)
        on = read.series("commitment", "on", [(name, each) for each in instance.unit_names]) > 0
        shed = read.series("buses", "shed_mw", [(name, bus) for bus in instance.bus_names])
        dispatches.append(Dispatch(on, output[:count], reserve, output[count:], shed))
        plans: dict[int, Dispatch] = {}
        for outage in instance.contingencies:
            outcome, plan = (read.cell("outages", c, (name, outage.label)) for c in _OUTAGE_COLUMNS)
            if outcome in (ALONE, TOGETHER, SPLITS):
                excluded[line_of(outage)] = outcome
            elif plan:
                if plan not in plans:
                    on = (
                        read.series(
                            "recourse", "on", [(plan, each) for each in instance.unit_names]
                        )
                        > 0
                    )
                    output = read.series("recourse", "p_mw", [(plan, each) for each in ids])
                    buses = [(plan, bus) for bus in instance.bus_names]
                    shed = read.series("recourse_shed", "shed_mw", buses, absent=0.0)
                    plans[plan] = Dispatch(on, output[:count], 0 * reserve, output[count:], shed)
                recourse[s, line_of(outage)] = plans[plan]
    return CommitmentSchedule(tuple(dispatches), allowance, recourse), excluded


def lmps_of(instance: Instance, tables: Mapping[str, Table]) -> list[Floats]:
    """By scenario, the (B, T) LMPs in these tables. Raises `InputError` if one is missing."""
    read = _ScheduleTableReader(tables, instance.steps)
    return [
        read.series("buses", "price", [(scenario.name, bus) for bus in instance.bus_names])
        for scenario in instance.scenarios
    ]


_OUTAGE_COLUMNS = ("outcome", "plan")


class _ScheduleTableReader:
    """Looks up the cells of stored tables by their keys, and names what is missing."""

    def __init__(self, tables: Mapping[str, Table], steps: int) -> None:
        self._tables, self._periods = tables, range(1, steps + 1)
        self._rows: dict[str, dict[tuple[Any, ...], int]] = {}

    def cell(self, name: str, column: str, key: tuple[Any, ...]) -> Any:
        return self._column(name, column)[self._row(name, key)]

    def series(
        self, name: str, column: str, keys: list[tuple[Any, ...]], absent: float | None = None
    ) -> Floats:
        values = self._column(name, column)
        if values.dtype.kind not in "fib":
            raise InputError(Fault(f"{column} holds no numbers", f"{name}.csv"))
        found = np.full((len(keys), len(self._periods)), absent or 0.0)
        for at, key in enumerate(keys):
            if absent is None or (*key, 1) in self._rows[name]:
                found[at] = values[[self._row(name, (*key, t)) for t in self._periods]]
        if not np.isfinite(found).all():
            raise InputError(Fault(f"{column} has a cell with no number", f"{name}.csv"))
        return found

    def _column(self, name: str, column: str) -> Column:
        if name not in self._tables or column not in self._tables[name].columns:
            raise InputError(Fault(f"there is no column {column}", f"{name}.csv"))
        if name not in self._rows:
            keys = self._tables[name].row_keys()
            self._rows[name] = {key: at for at, key in enumerate(keys)}
            if len(self._rows[name]) < len(keys):
                raise InputError(Fault("a row is given twice", f"{name}.csv"))
        return self._tables[name][column]

    def _row(self, name: str, key: tuple[Any, ...]) -> int:
        if key not in self._rows[name]:
            raise InputError(
                Fault(f"there is no row for {', '.join(map(str, key))}", f"{name}.csv")
            )
        return self._rows[name][key]


def _texts(names: Sequence[str]) -> Column:
    return np.array(names, object)


def _ids(instance: Instance, scenario: Scenario) -> Column:
    return _texts((*instance.unit_names, *scenario.supplies.names))


def _by_period(steps: int, label: Mapping[str, Any], columns: Mapping[str, ArrayLike]) -> _Columns:
    """A row for each element and period, from values by element, by both, or for all."""
    arrays = {name: np.asarray(values) for name, values in columns.items()}
    shape = len(next(iter(arrays.values()))), steps
    spread = {
        name: values[:, None] if values.ndim == 1 else values for name, values in arrays.items()
    }
    labels = {name: np.array(v, object if isinstance(v, str) else int) for name, v in label.items()}
    every = {**labels, "period": np.arange(1, steps + 1), **spread}
    return {name: np.broadcast_to(values, shape).ravel() for name, values in every.items()}


def _stacked(keys: tuple[str, ...], parts: Sequence[_Columns]) -> Table:
    names = [*keys, *(name for name in parts[0] if name not in keys)]
    return Table(keys, {name: np.concatenate([part[name] for part in parts]) for name in names})
