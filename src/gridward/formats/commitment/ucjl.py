"""One JSON file of UnitCommitment.jl, up to version 0.4: an instance with one scenario."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from gridward.arrays import Floats
from gridward.formats.commitment.fields import Fields
from gridward.formats.commitment.sizes import check_size
from gridward.formats.commitment.thermal import (
    SupplyRecord,
    ThermalRecord,
    curve_of,
    stacked_supplies,
    stacked_units,
    starts_of,
    supply_of,
)
from gridward.formats.text import excerpt, stem_of
from gridward.grid.commitment import Instance, Reserves, Scenario, line_outage
from gridward.grid.dc_only import dc_only_branches, dc_only_network
from gridward.grid.horizon import Horizon
from gridward.grid.network import Branches
from gridward.grid.network_change import Contingency
from gridward.grid.wording import counted, listing

_VERSIONS = ("0.1", "0.2", "0.3", "0.4")
_OLD_RESERVE, _OLD_PROVIDES = "Spinning (MW)", "Provides spinning reserves?"
# UnitCommitment.jl does not use these either.
_UNUSED = ("Maximum daily energy (MWh)", "Maximum daily starts")


def read_ucjl(file: Fields) -> Instance:
    """The file's instance. Its scenario keeps the file's weight, and its name if it has one."""
    return _UcjlReader(file).instance()


class _UcjlReader:
    """Reads a file's sections, and gathers the warnings about them by kind."""

    def __init__(self, file: Fields) -> None:
        self._file = file
        self._parameters = parameters = file.section("Parameters", required=True)
        version = parameters.text("Version", "0.2")
        if ".".join(version.split(".")[:2]) not in _VERSIONS:
            raise parameters.fault(
                f"versions up to 0.4 are read, not {excerpt(version)}", "Version"
            )
        minutes = parameters.number("Time step (min)", 60.0, least=1)
        if 60 % minutes:
            raise parameters.fault(
                f"it must divide 60, and {minutes:g} does not", "Time step (min)"
            )
        self._per_hour = 60 / minutes
        self._steps = self._horizon(minutes)
        self._buses = self._positions("Buses")
        self._noted: dict[tuple[str, str], list[str]] = defaultdict(list)  # by noun and remark

    def instance(self) -> Instance:
        file, parameters, steps = self._file, self._parameters, self._steps
        sections = (
            "Buses",
            "Generators",
            "Transmission lines",
            "Price-sensitive loads",
            "Reserves",
        )
        check_size(file.path, steps, sum(len(file.section(name)) for name in sections))
        if "Storage units" in file and file.get("Storage units"):
            file.note_unsupported("storage in unit commitment", "Storage units")
        thermal, supplies = self._generators()
        reserves = self._reserves(thermal)
        records = [self._thermal(name, fields) for name, fields in thermal.items()]
        generators, units, offers = stacked_units(self._section("Generators"), records, steps)
        lines, limits = self._lines()
        network = dc_only_network(stem_of(file.path), tuple(self._buses), lines, generators)
        load = np.array([self._load(bus) for _, bus in self._section("Buses").members()])
        weight = parameters.number("Scenario weight", 1.0)
        if weight <= 0:
            raise parameters.fault(f"it must be positive, not {weight:g}", "Scenario weight")
        scenario = Scenario(
            name=parameters.text("Scenario name", ""),
            weight=weight,
            horizon=Horizon.of_bus_loads(network, np.full(steps, 1 / self._per_hour), load.T),
            offers=offers,
            supplies=stacked_supplies([*supplies, *self._bids()], steps),
            reserves=reserves,
            shed_cost=parameters.series("Power balance penalty ($/MW)", steps, 1000.0, least=0),
            limit=limits[0],
            emergency_limit=limits[1],
            overload_cost=limits[2],
        )
        contingencies = self._contingencies(self._positions("Transmission lines"))
        parameters.finish()
        file.finish()
        assumptions = []
        if self._per_hour != 1:
            assumptions.append(
                "Costs, penalties and ramp limits are for one time step, not an hour"
            )
        if not len(lines) and len(self._buses) > 1:
            assumptions.append("There are no lines, so all buses count as one")
        return Instance(
            name=network.name,
            network=network,
            units=units,
            scenarios=(scenario,),
            contingencies=contingencies,
            preventive=True,
            warnings=tuple(
                f"{counted(len(names), noun)}: {text}: {listing(list(map(excerpt, names)))}."
                for (noun, text), names in self._noted.items()
            ),
            assumptions=tuple(assumptions),
        )

    def _section(self, name: str) -> Fields:
        return self._file.section(name, required=name in ("Buses", "Generators"))

    def _positions(self, section: str) -> dict[str, int]:
        return {name: at for at, (name, _) in enumerate(self._section(section).members())}

    def _horizon(self, minutes: float) -> int:
        keys = {"Time horizon (h)": 60, "Time (h)": 60, "Time horizon (min)": 1}
        given = {key: self._parameters.number(key) for key in keys if key in self._parameters}
        lengths = {value * keys[key] / minutes for key, value in given.items()}
        if len(lengths) != 1:
            cause = "the horizon is given twice" if given else "'Time horizon (h)' is missing"
            raise self._parameters.fault(cause)
        steps = lengths.pop()
        if steps < 0.5 or abs(steps - round(steps)) > 1e-6:
            raise self._parameters.fault("it must be a whole number of time steps", *given)
        return round(steps)

    def _bus(self, fields: Fields, key: str = "Bus") -> int:
        if (name := fields.text(key)) not in self._buses:
            raise fields.fault(f"there is no bus {excerpt(name)}", key)
        return self._buses[name]

    def _load(self, bus: Fields) -> Floats:
        load = bus.series("Load (MW)", self._steps)
        bus.finish()
        return load

    def _generators(self) -> tuple[dict[str, Fields], list[SupplyRecord]]:
        thermal, profiled, steps = {}, [], self._steps
        for name, unit in self._section("Generators").members():
            kind = unit.text("Type", "Thermal").strip()
            if kind.lower() == "thermal":
                thermal[name] = unit
            elif kind.lower() == "profiled":
                low = unit.series("Minimum power (MW)", steps, 0.0)
                high, cost = (unit.series(k, steps) for k in ("Maximum power (MW)", "Cost ($/MW)"))
                supply = SupplyRecord(name, "profiled", self._bus(unit), low, high, cost)
                profiled.append(supply_of(unit, supply))
                unit.finish()
            else:
                unit.note_unsupported(f"units of type {excerpt(kind)}", "Type")
        return thermal, profiled

    def _thermal(self, name: str, unit: Fields) -> ThermalRecord:
        steps, per_hour = self._steps, self._per_hour

        def points(key: str, least: float) -> Floats:
            check_size(unit.path, steps, len(unit.listed(key)) * len(self._section("Generators")))
            return np.array([unit.stepwise(p, key, steps, least) for p in unit.listed(key)])

        def listed(key: str, default: float) -> Floats:
            return unit.numbers(unit.listed(key, [default]), key, 0)

        def limit(kind: str) -> float:
            return unit.number(f"{kind} limit (MW)", np.inf, least=0)

        mw = points("Production cost curve (MW)", 0)
        cost = points("Production cost curve ($)", -np.inf)
        delays = per_hour * listed("Startup delays (h)", 1)
        before = per_hour * unit.number("Initial status (h)")
        if not round(before) or abs(before - round(before)) > 1e-6:
            cause = "it must be whole time steps on (positive) or off (negative), and not 0"
            raise unit.fault(cause, "Initial status (h)")
        initial_mw = unit.number("Initial power (MW)", least=0)
        if before < 0 < initial_mw:
            self._noted["unit", "off at first, so the initial power is read as 0"].append(name)
        for key in (key for key in _UNUSED if key in unit):
            self._noted["unit", f"{key!r} is ignored, as by UnitCommitment.jl"].append(name)
        fixed_on, fixed_off = np.zeros((2, steps), bool)
        if "Commitment status" in unit:
            fixed_on, fixed_off = unit.flags("Commitment status", steps)
        curve, start_limit = curve_of(unit, "Production cost curve ($)", mw, cost), limit("Startup")
        if start_limit < curve.p_min.max():
            start_limit = float(curve.p_min.max())
            text = "the start-up limit is raised to the minimum output, as by UnitCommitment.jl"
            self._noted["unit", text].append(name)
        thermal = ThermalRecord(
            name=name,
            bus=self._bus(unit),
            curve=curve,
            starts=starts_of(unit, "Startup costs ($)", delays, listed("Startup costs ($)", 0)),
            min_up=per_hour * unit.number("Minimum uptime (h)", 1.0, least=0),
            min_down=per_hour * unit.number("Minimum downtime (h)", 1.0, least=0),
            ramp_up=limit("Ramp up"),
            ramp_down=limit("Ramp down"),
            start_limit=start_limit,
            stop_limit=limit("Shutdown"),
            initial_steps=round(before),
            initial_mw=initial_mw * (before > 0),
            must_run=unit.flags("Must run?", steps, False)[0] | fixed_on,
            must_rest=fixed_off,
        )
        unit.finish()
        return thermal

    def _bids(self) -> list[SupplyRecord]:
        bids, steps = [], self._steps
        for name, load in self._section("Price-sensitive loads").members():
            demand = load.series("Demand (MW)", steps, least=0)
            revenue, kind = load.series("Revenue ($/MW)", steps), "price-sensitive load"
            bids.append(
                SupplyRecord(name, kind, self._bus(load), -demand, np.zeros(steps), revenue)
            )
            load.finish()
        return bids

    def _reserves(self, thermal: Mapping[str, Fields]) -> Reserves:
        section, steps, units = self._section("Reserves"), self._steps, list(thermal.values())
        provides = [unit.flags(_OLD_PROVIDES, 1, True)[0][0] for unit in units]
        if _OLD_RESERVE in section:
            names, amounts = ["spinning"], [section.series(_OLD_RESERVE, steps, least=0)]
            penalties = [self._parameters.number("Reserve shortfall penalty ($/MW)", -1.0)]
            eligible = [provides]
            section.finish()
        else:
            names, amounts, penalties = [], [], []
            for name, reserve in section.members():
                if (kind := reserve.text("Type").strip()).lower() != "spinning":
                    reserve.note_unsupported(f"{excerpt(kind)} reserves", "Type")
                    continue
                names.append(name)
                amounts.append(reserve.series("Amount (MW)", steps, least=0))
                penalties.append(reserve.number("Shortfall penalty ($/MW)", -1.0))
                reserve.finish()
            check_size(section.path, steps, len(names) * len(units))
            served = [set(unit.texts("Reserve eligibility")) for unit in units]
            known = self._positions("Reserves")
            for unit, given in zip(units, served, strict=True):
                if unknown := sorted(given.difference(known)):
                    cause = f"there is no reserve {excerpt(unknown[0])}"
                    raise unit.fault(cause, "Reserve eligibility")
            eligible = [[name in given for given in served] for name in names]
            for (name, unit), given, old in zip(thermal.items(), served, provides, strict=True):
                if names and _OLD_PROVIDES in unit and old != bool(given):
                    text = f"{_OLD_PROVIDES!r} is ignored in favour of 'Reserve eligibility'"
                    self._noted["unit", text].append(name)
        return Reserves(
            tuple(names),
            np.reshape(amounts, (len(names), steps)),
            np.where(np.array(penalties) < 0, np.inf, penalties),
            np.array(eligible, bool).reshape(len(names), len(units)),
        )

    def _lines(self) -> tuple[Branches, Floats]:
        """The lines, rated at their lowest limits; and (3, L, T): the normal and emergency limits
        and the price of overload.
        """
        section, steps = self._section("Transmission lines"), self._steps
        names, ends, susceptance = [], [], []
        limits = np.empty((3, len(section), steps))
        for at, (name, line) in enumerate(section.members()):
            names.append(name)
            ends.append((self._bus(line, "Source bus"), self._bus(line, "Target bus")))
            susceptance.append(line.number("Susceptance (S)"))
            limits[0, at] = line.series("Normal flow limit (MW)", steps, np.inf, least=0)
            limits[1, at] = line.series("Emergency flow limit (MW)", steps, np.inf, least=0)
            limits[2, at] = line.series("Flow limit penalty ($/MW)", steps, 5000.0, least=0)
            line.finish("Reactance (ohms)")
        buses = np.array(ends, np.int64).reshape(-1, 2).T
        normal, emergency, _ = limits.min(axis=2)
        lines = dc_only_branches(
            names, buses[0], buses[1], np.array(susceptance), normal, emergency
        )
        return lines, limits

    def _contingencies(self, lines: Mapping[str, int]) -> tuple[Contingency, ...]:
        outages = []
        for name, contingency in self._section("Contingencies").members():
            for key in ("Affected generators", "Affected units"):
                if contingency.texts(key):
                    raise contingency.fault(
                        "Gridward does not model the loss of generators here", key
                    )
            lost = list(dict.fromkeys(contingency.texts("Affected lines")))
            contingency.finish()
            if len(lost) > 1:
                contingency.note_unsupported(
                    "the loss of several lines at once here", "Affected lines"
                )
            if not lost:
                self._noted["contingency", "left out, as nothing is affected"].append(name)
            elif lost[0] not in lines:
                raise contingency.fault(f"there is no line {excerpt(lost[0])}", "Affected lines")
            else:
                outages.append(line_outage(name, lines[lost[0]]))
        return tuple(outages)
