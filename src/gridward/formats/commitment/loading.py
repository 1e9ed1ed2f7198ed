"""Reads an instance in any of the three formats, and applies the user's choices to it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridward.arrays import Bools
from gridward.errors import Fault, InputError
from gridward.formats.commitment.fields import Fields
from gridward.formats.commitment.pglib_uc import read_pglib_uc
from gridward.formats.commitment.scenarios import joined
from gridward.formats.commitment.sizes import check_size
from gridward.formats.commitment.sources import is_wecc
from gridward.formats.commitment.ucjl import read_ucjl
from gridward.formats.commitment.wecc import read_wecc
from gridward.formats.text import MATLAB_SUFFIXES, PSSE_SUFFIXES, excerpt, read_json, suffix_of
from gridward.grid.commitment import Choices, Instance, Names, Scenario, line_of, line_outage
from gridward.grid.dc_only import dc_susceptance
from gridward.grid.findings import Findings, Origin
from gridward.grid.network_change import Contingency
from gridward.grid.wording import counted, listing

_KINDS = "an instance is a WECC folder, or JSON in the format of UnitCommitment.jl or PGLib-UC"


def load_instance(paths: Sequence[Path], choices: Choices) -> Instance:
    """The instance in a WECC folder or in JSON files, with the user's choices applied."""
    if len(paths) == 1 and is_wecc(paths[0]):
        instance = read_wecc(paths[0], choices.day or None, choices.wind or (1,))
    else:
        parts: list[Instance] = []
        for path in paths:
            parts.append(_read_file(path))
            network = parts[0].network
            size = len(network.buses) + len(network.branches) + len(network.generators)
            check_size(path, parts[0].steps, size, len(paths))
        if choices.day or choices.wind:
            raise InputError("--day and --wind choose from a WECC folder; this instance is JSON")
        instance = joined(parts, paths)
    _check(instance, paths[0])
    scenarios = tuple(_chosen(s, instance.unit_names, choices) for s in instance.scenarios)
    contingencies = _contingencies(instance, choices.contingencies)
    is_secured = bool(contingencies) or choices.contingencies not in ((), ("none",))
    return replace(
        instance,
        scenarios=scenarios,
        contingencies=contingencies,
        shed_allowance_price=instance.shed_allowance_price if choices.shedding else None,
        warnings=(
            *instance.warnings,
            *_unit_warnings(instance),
            *(_limit_warnings(instance) if is_secured else ()),
        ),
    )


def _read_file(path: Path) -> Instance:
    if suffix_of(path) in (*MATLAB_SUFFIXES, *PSSE_SUFFIXES) or str(path) == "example":
        raise InputError(Fault(f"this is a grid for one period; {_KINDS}", str(path)))
    file = Fields(path, read_json(path))
    with file.refusing_unsupported():
        if "Parameters" in file or "Generators" in file:
            return read_ucjl(file)
        if "time_periods" in file or "thermal_generators" in file:
            return read_pglib_uc(file)
    raise file.fault(f"it has neither 'Parameters' nor 'time_periods'; {_KINDS}")


def _check(instance: Instance, path: Path) -> None:
    units, lines = instance.units, instance.network.branches
    held_on, held_off = units.held()
    clash = (units.must_run | held_on) & (units.must_rest | held_off)
    faults = [
        f"unit {excerpt(instance.unit_names[g])} must be both on and off in time step "
        f"{clash[g].argmax() + 1}, by its fixed status or its initial state and minimum times"
        for g in np.flatnonzero(clash.any(axis=1))
    ]
    for wrong, cause in (
        (dc_susceptance(lines) == 0, "has no susceptance"),
        (lines.from_bus == lines.to_bus, "has both ends at one bus"),
    ):
        faults += [
            f"line {excerpt(instance.line_names[at])} {cause}" for at in np.flatnonzero(wrong)
        ]
    findings = Findings()
    origin = Origin(str(path), np.zeros(len(faults), np.int64))
    findings.refuse(origin, np.ones(len(faults), bool), faults.__getitem__)
    findings.raise_faults()


def _chosen(scenario: Scenario, taken: Names, choices: Choices) -> Scenario:
    """The scenario with shedding as chosen, and with supplies' names that no unit has.

    Results name units and supplies in one column, so a name that is taken gets its kind appended.
    """
    supplies, seen, names = scenario.supplies, set(taken), []
    for name, kind in zip(supplies.names, supplies.kinds, strict=True):
        while name in seen:
            name += f" ({kind})"
        seen.add(name)
        names.append(name)
    shed_cost = scenario.shed_cost if choices.shedding else np.full_like(scenario.shed_cost, np.inf)
    return replace(scenario, supplies=replace(supplies, names=tuple(names)), shed_cost=shed_cost)


def _contingencies(instance: Instance, asked: Names) -> tuple[Contingency, ...]:
    """The contingencies asked for. A line's outage keeps the label that the instance has for it."""
    if not asked:
        return instance.contingencies
    if asked == ("none",):
        return ()
    own = {line_of(outage): outage for outage in reversed(instance.contingencies)}
    known = {
        name: own.get(at, line_outage(name, at)) for at, name in enumerate(instance.line_names)
    }
    if asked in (("all",), ("branches",)):
        return tuple({outage.label: outage for outage in known.values()}.values())
    known |= {outage.label: outage for outage in instance.contingencies}
    if unknown := [name for name in asked if name not in known]:
        raise InputError(
            f"{instance.name} has no line or contingency {listing(list(map(excerpt, unknown)))}; "
            "--contingencies takes all, none, or names with commas between them"
        )
    return tuple({known[name].label: known[name] for name in asked}.values())


def _unit_warnings(instance: Instance) -> list[str]:
    """Which units can never start or stop, by their own limits."""
    offers = [scenario.offers for scenario in instance.scenarios]

    def below_minimum(limit: str) -> Bools:
        return np.any([getattr(o, limit)[:, None] < o.p_min for o in offers], axis=(0, 2))

    no_start, no_stop = below_minimum("start_limit"), below_minimum("stop_limit")
    warnings = []
    for which, text in (
        (no_start & ~no_stop, "cannot start, as the start-up limit is"),
        (no_stop & ~no_start, "cannot stop, as the shut-down limit is"),
        (no_start & no_stop, "can neither start nor stop, as the limits on both are"),
    ):
        if names := [excerpt(instance.unit_names[g]) for g in np.flatnonzero(which)]:
            count = counted(len(names), "unit")
            warnings.append(f"{count} {text} below the minimum output: {listing(names)}.")
    return warnings


def _limit_warnings(instance: Instance) -> list[str]:
    """Where contingencies secure less than the user may think, for want of emergency limits."""
    normal = np.isfinite([scenario.limit for scenario in instance.scenarios])
    emergency = np.isfinite([scenario.emergency_limit for scenario in instance.scenarios])
    if not emergency.any():
        return ["No line has an emergency limit, so contingencies do not constrain the schedule."]
    lacking = np.flatnonzero((normal & ~emergency).any(axis=(0, 2)))
    if not (names := [excerpt(instance.line_names[at]) for at in lacking]):
        return []
    return [
        f"{counted(len(names), 'line')}: a normal limit but no emergency limit, so any flow is "
        f"allowed after a contingency: {listing(names)}."
    ]
