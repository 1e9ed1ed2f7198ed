"""The folder of the 225-bus WECC system of Papavasiliou and Oren, as Kim, Anitescu and Zavala
use it in "An Asynchronous Decomposition Algorithm for Security Constrained Unit Commitment".
"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.errors import Fault, InputError
from gridward.formats.commitment.columns import WeccFile
from gridward.formats.commitment.sizes import check_size
from gridward.formats.text import excerpt
from gridward.grid.commitment import (
    Instance,
    Names,
    Offers,
    Reserves,
    Scenario,
    Supplies,
    ThermalUnits,
    line_outage,
)
from gridward.grid.dc_only import dc_only_branches, dc_only_generators, dc_only_network
from gridward.grid.horizon import Horizon

_WIND_SCALE = 0.10 / 0.15  # the files hold a penetration of 15 %, and the model uses 10 %
_ALLOWANCE_PRICE = 1000.0  # $/MWh
_SPEEDS = {"y": 1, "Y": 1, "n": 0, "N": 0}
_SUPPLIES = {"ImportPoints": "import", "REGenerators": "renewable", "WindGenerators": "wind"}
_ASSUMPTIONS = (
    "The state before the first hour is free",
    "Ramp limits are in MW an hour and hold through starts and stops; FuelPrice is in $/MWh",
    "Wind is 2/3 of the files' values; wind, imports and renewables are spilled at no cost",
    "Heat rates, reserve caps and the interface limits in ImportLimit.txt are not used",
)


class _WeccFolder:
    """Finds files in any letter case, gzipped or not."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            entries = sorted(path.iterdir())
        except OSError as error:
            raise InputError(Fault(f"cannot be read: {error.strerror}", str(path))) from None
        self._entries = {entry.name.lower().removesuffix(".gz"): entry for entry in entries}

    def __getitem__(self, stem: str) -> WeccFile:
        return WeccFile(self.entry(f"{stem}.txt"))

    def entry(self, name: str) -> Path:
        return self._entries.get(name.lower(), self.path / name)

    def days(self) -> list[str]:
        found = (re.match(r"(?i)demand(\w+)\.txt", path.name) for path in self._entries.values())
        return list(dict.fromkeys(match[1] for match in found if match))


def days_of(path: Path) -> list[str]:
    """The days for which the folder has demand."""
    return _WeccFolder(path).days()


def read_wecc(path: Path, day: str | None, samples: Sequence[int]) -> Instance:
    """One day, with a scenario for each wind sample and a contingency for each line."""
    folder = _WeccFolder(path)
    day = _chosen_day(folder, day)
    buses = folder["Buses"].names()
    position = {name: at for at, name in enumerate(buses)}

    def located(file: str, names: Names) -> Ints:
        return folder[file].choices(names, position, "a bus of Buses.txt")

    names = folder["Lines"].names()
    from_bus, to_bus = located("FromBus", names), located("ToBus", names)
    susceptance, rating = folder["Susceptance"].numbers(names), folder["TC"].numbers(names, 0)
    branches = dc_only_branches(names, from_bus, to_bus, susceptance, rating, rating)
    loads, generators = folder["Loads"].names(), folder["Generators"].names()
    listed = {file: folder[file].names() for file in _SUPPLIES}
    demand = folder[f"Demand{day}"]
    hours = demand.hours
    if not hours:
        raise demand.fault("there are no hours under the header")
    series = sum(map(len, [buses, names, loads, generators, *listed.values()]))
    check_size(path, hours, series, len(samples))

    load = np.zeros((len(buses), hours))
    np.add.at(load, located("BusLoads", loads), demand.table(loads, hours))
    limit = np.repeat(rating[:, None], hours, axis=1)
    unit_bus = located("BusGenerators", generators)
    units, offers = _units(folder, generators, hours), _offers(folder, generators, hours)
    thermal = dc_only_generators(generators, unit_bus, offers.p_min[:, 0], offers.p_max[:, 0])
    network = dc_only_network(f"{path.resolve().name} {day}", buses, branches, thermal)
    horizon = Horizon.of_bus_loads(network, np.ones(hours), load.T)
    given = [
        _hourly(folder[f"ImportProduction{day}"], listed["ImportPoints"], hours),
        _hourly(folder[f"REProduction{day}"], listed["REGenerators"], hours),
    ]
    supply_names = tuple(name for group in listed.values() for name in group)
    supply_kinds = tuple(_SUPPLIES[file] for file, group in listed.items() for _ in group)
    supply_bus = np.concatenate([located(f"Bus{file}", group) for file, group in listed.items()])
    free = np.zeros((len(supply_names), hours))
    wind = _WeccFolder(folder.entry("WIND"))[f"Wind{re.sub('(?i)W[DE]$', '', day)}"]
    scenarios = tuple(
        Scenario(
            name=f"wind {sample}",
            weight=1 / len(samples),
            horizon=horizon,
            offers=offers,
            supplies=Supplies(
                names=supply_names,
                kinds=supply_kinds,
                bus=supply_bus,
                low=free,
                high=np.vstack([*given, _sample(wind, listed["WindGenerators"], hours, sample)]),
                cost=free,
            ),
            reserves=Reserves.none(len(units), hours),
            shed_cost=np.zeros(hours),
            limit=limit,
            emergency_limit=limit,
            overload_cost=np.full(limit.shape, np.inf),
        )
        for sample in samples
    )
    return Instance(
        name=network.name,
        network=network,
        units=units,
        scenarios=scenarios,
        contingencies=tuple(line_outage(name, line) for line, name in enumerate(names)),
        preventive=False,
        shed_allowance_price=_ALLOWANCE_PRICE * float(np.maximum(load, 0.0).sum()),
        assumptions=_ASSUMPTIONS,
    )


def _chosen_day(folder: _WeccFolder, day: str | None) -> str:
    days = folder.days()
    chosen = [name for name in days if day is None or name.lower() == day.lower()]
    if len(chosen) == 1:
        return chosen[0]
    if not days:
        cause = "there is no day's demand, in a file like DemandSpringWD.txt"
    else:
        asked = "name a day with --day" if day is None else f"there is no day {excerpt(day)}"
        cause = f"{asked}; the folder has {', '.join(days)}"
    raise InputError(Fault(cause, str(folder.path)))


def _units(folder: _WeccFolder, names: Names, hours: int) -> ThermalUnits:
    up, down = (folder[file].numbers(names, 0, integer=True) for file in ("UT", "DT"))
    never = np.zeros((len(names), hours), bool)
    return ThermalUnits(
        fast=folder["FastGenerators"].choices(names, _SPEEDS, "y or n").astype(bool),
        min_up=np.maximum(up, 1).astype(np.int64),
        min_down=np.maximum(down, 1).astype(np.int64),
        start_delays=np.ones((len(names), 1), np.int64),
        start_costs=folder["SUC"].numbers(names, 0)[:, None],
        initial_steps=np.zeros(len(names), np.int64),
        must_run=never,
        must_rest=never,
    )


def _offers(folder: _WeccFolder, names: Names, hours: int) -> Offers:
    def hourly(values: Floats) -> Floats:
        return np.repeat(values[:, None], hours, axis=1)

    maxima = folder["MaxRunCapacity"]
    p_min, p_max = folder["MinRunCapacity"].numbers(names, 0), maxima.numbers(names, 0)
    if (p_max < p_min).any():
        name = names[np.argmax(p_max < p_min)]
        raise maxima.fault(f"the maximum of {excerpt(name)} is below its minimum")
    up, down = (folder[file].numbers(names, 0) for file in ("RampUp", "RampDown"))
    price = folder["FuelPrice"].numbers(names)
    return Offers(
        p_min=hourly(p_min),
        on_cost=hourly(folder["C0"].numbers(names) + price * p_min),
        widths=hourly(p_max - p_min)[None],
        slopes=hourly(price)[None],
        ramp_up=up,
        ramp_down=down,
        start_limit=up,
        stop_limit=down,
        initial_mw=np.zeros(len(names)),
    )


def _hourly(file: WeccFile, names: Names, hours: int) -> Floats:
    if file.hours != hours:
        raise file.fault(f"it has {file.hours} hours, and the day's demand has {hours}")
    return file.table(names, hours, least=0)


def _sample(file: WeccFile, names: Names, hours: int, sample: int) -> Floats:
    if file.hours % hours:
        raise file.fault(f"its {file.hours:,} rows are not whole samples of {hours} hours")
    if sample * hours > file.hours:
        raise file.fault(f"there is no wind sample {sample}; it has 1 to {file.hours // hours}")
    return _WIND_SCALE * file.table(names, hours, (sample - 1) * hours, least=0)
