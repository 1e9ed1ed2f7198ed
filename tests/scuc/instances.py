"""Small unit commitment instances: typed ones, and random ones in two formats."""

import json

import numpy as np


def unit(p_min, p_max, price, **more):
    """A thermal unit of UnitCommitment.jl, long off, at a constant price."""
    return {
        "Bus": "b1",
        "Production cost curve (MW)": [p_min, p_max],
        "Production cost curve ($)": [price * p_min, price * p_max],
        "Initial status (h)": -24,
        "Initial power (MW)": 0,
    } | more


def one_bus(load, units, minutes=60):
    return {
        "Parameters": {
            "Version": "0.4",
            "Time horizon (min)": minutes * len(load),
            "Time step (min)": minutes,
        },
        "Buses": {"b1": {"Load (MW)": load}},
        "Generators": units,
    }


def line(source, target, susceptance=10.0, **more):
    return {"Source bus": source, "Target bus": target, "Susceptance (S)": susceptance} | more


def pglib_uc():
    def thermal(low, high, price, on):
        return {
            "must_run": 0,
            "power_output_minimum": low,
            "power_output_maximum": high,
            "ramp_up_limit": 100,
            "ramp_down_limit": 100,
            "ramp_startup_limit": 60,
            "ramp_shutdown_limit": 60,
            "time_up_minimum": 1,
            "time_down_minimum": 1,
            "power_output_t0": low * on,
            "unit_on_t0": on,
            "time_up_t0": 5 * on,
            "time_down_t0": 5 * (1 - on),
            "startup": [{"lag": 1, "cost": 10}, {"lag": 4, "cost": 70}],
            "piecewise_production": [{"mw": mw, "cost": price * mw} for mw in (low, high)],
        }

    return {
        "time_periods": 2,
        "demand": [80, 25],
        "reserves": [30, 0],
        "thermal_generators": {"A": thermal(40, 120, 10, 1), "B": thermal(10, 50, 30, 0)},
        "renewable_generators": {
            "W": {"power_output_minimum": [0, 5], "power_output_maximum": [30, 5]}
        },
    }


def written(path, content):
    path.write_text(json.dumps(content, indent=1))
    return path


def wecc_folder(folder, lines, units, loads, winds):
    """`lines`: (from, to, susceptance, limit). `units`: (bus, fast, min, max, ramp, hours up and
    down, cost when on, cost of a start, price). `loads`: hourly by bus. `winds`: by bus, all
    samples in a row. The day is SpringWD.
    """
    (folder / "WIND").mkdir(parents=True)

    def write(stem, rows):
        (folder / f"{stem}.txt").write_text("\n".join("\t".join(map(str, row)) for row in rows))

    def series(stem, named):
        columns = np.array(list(named.values())).T
        write(stem, [["name:", *named], *([t % hours + 1, *row] for t, row in enumerate(columns))])

    hours, buses = len(next(iter(loads.values()))), sorted({b for row in lines for b in row[:2]})
    write("Buses", zip(buses))
    for stems, rows, letter in (
        ("Lines FromBus ToBus Susceptance TC", lines, "L"),
        (
            "Generators BusGenerators FastGenerators MinRunCapacity MaxRunCapacity RampUp UT C0 "
            "SUC FuelPrice",
            units,
            "G",
        ),
    ):
        listed, *maps = stems.split()
        names = [f"{letter}{i + 1}" for i in range(len(rows))]
        write(listed, zip(names))
        for stem, values in zip(maps, zip(*rows, strict=True), strict=True):
            for each in {"RampUp": [stem, "RampDown"], "UT": [stem, "DT"]}.get(stem, [stem]):
                write(each, reversed(list(zip(names, values, strict=True))))
    nothing = {buses[0]: [0] * hours}
    for kind, stem, values in (
        ("Loads", "DemandSpringWD", loads),
        ("ImportPoints", "ImportProductionSpringWD", nothing),
        ("REGenerators", "REProductionSpringWD", nothing),
        ("WindGenerators", "WIND/WindSpring", winds or nothing),
    ):
        write(kind, [[kind[0] + bus] for bus in values])
        write(f"Bus{kind}", [[kind[0] + bus, bus] for bus in values])
        series(stem, {kind[0] + bus: hourly for bus, hourly in values.items()})
    return folder


def random_wecc(folder, seed, hours, constant):
    """A ring of four buses with two spurs. With `constant`, no unit can start or stop."""
    rng = np.random.default_rng(seed)
    ends = ["AB", "BC", "CD", "DA", "AE", "CF"]
    lines = [(*pair, rng.integers(5, 30), rng.integers(45, 140)) for pair in ends]
    units = []
    for bus in "ABBBCDEF"[:: 1 if constant else 2]:
        low = rng.integers(8, 25)
        ramp = rng.integers(2, 8) if constant else rng.integers(low - 3, 60)
        costs = rng.integers(20, 300), rng.integers(0, 200), rng.choice([4, 4, 9])
        size = low + rng.integers(10, 70) * (1 if constant else 2)
        units.append((bus, rng.choice(["y", "n"]), low, size, ramp, rng.integers(1, 3), *costs))
    shape = 1 + 0.15 * np.sin(np.arange(hours) + rng.random())
    loads = {bus: (rng.integers(15, 55) * shape).round(2) for bus in "BCD"}
    loads["F"] = (rng.choice([0, 12]) * shape).round(2)
    return wecc_folder(folder, lines, units, loads, {"A": rng.integers(10, 90, 2 * hours)})


def random_ucjl(seed, steps=5):
    """Two scenarios with most of the format's features."""
    rng, buses = np.random.default_rng(seed), ["b1", "b2", "b3", "b4"]

    def between(low, high, size=None):
        return rng.integers(low, high + 1, size).tolist()

    units = {}
    for g in range(4):
        mw = np.cumsum([between(0, 25), *between(8, 30, between(0, 3))])
        slopes = np.sort(between(5, 60, len(mw) - 1))
        status = between(1, 4) * (1 if g % 2 else -1)
        delays = sorted(rng.choice(5, between(1, 3), replace=False) + 1)
        limits = {
            f"{kind} limit (MW)": between(least, 45)
            for kind, least in (("Ramp up", 6), ("Ramp down", 6), ("Startup", 15), ("Shutdown", 15))
            if rng.random() < 0.6
        }
        units[f"g{g}"] = limits | {
            "Bus": buses[between(0, 3)],
            "Production cost curve (MW)": mw.tolist(),
            "Production cost curve ($)": np.cumsum(
                [between(0, 500), *slopes * np.diff(mw)]
            ).tolist(),
            "Startup delays (h)": [int(delay) for delay in delays],
            "Startup costs ($)": sorted(between(0, 300, len(delays))),
            "Minimum uptime (h)": between(1, 4),
            "Minimum downtime (h)": between(1, 3),
            "Initial status (h)": status,
            "Initial power (MW)": between(int(mw[0]), int(mw[-1])) * (status > 0),
            "Reserve eligibility": [name for name in ("r1", "r2") if rng.random() < 0.6],
        }
    lines = {
        f"l{i}": line(f"b{a}", f"b{b}", between(5, 30))
        | {"Normal flow limit (MW)": between(10, 50), "Flow limit penalty ($/MW)": between(20, 200)}
        | {"Emergency flow limit (MW)": between(20, 50, steps)}
        for i, (a, b) in enumerate(["12", "23", "34", "41", "13"])
    }
    return [
        {
            "Parameters": {
                "Version": "0.4",
                "Time horizon (h)": steps,
                "Scenario weight": between(1, 3),
                "Power balance penalty ($/MW)": 300,
            },
            "Buses": {bus: {"Load (MW)": between(0, 45, steps)} for bus in buses},
            "Generators": units
            | {
                "sun": {"Type": "Profiled", "Bus": "b2", "Cost ($/MW)": 2}
                | {"Maximum power (MW)": between(0, 40, steps)}
            },
            "Transmission lines": lines,
            "Contingencies": {f"c{i}": {"Affected lines": [f"l{i}"]} for i in (0, 2, 4)},
            "Price-sensitive loads": {"p": {"Bus": "b3", "Revenue ($/MW)": 25, "Demand (MW)": 60}},
            "Reserves": {
                name: {"Type": "spinning", "Amount (MW)": between(0, 12, steps)}
                | {"Shortfall penalty ($/MW)": between(10, 90)}
                for name in ("r1", "r2")
            },
        }
        for _ in range(2)
    ]
