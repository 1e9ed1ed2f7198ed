"""From the records of a RAW or RAWX file to the rows of a network."""

from dataclasses import replace

import numpy as np

from gridward.arrays import Floats
from gridward.formats.psse.branches import numbered, read_lines, sectioned_lines
from gridward.formats.psse.buses import ISOLATED, LOAD, BusTable, read_buses
from gridward.formats.psse.dc import read_dc_links
from gridward.formats.psse.facts import read_facts
from gridward.formats.psse.generators import read_machines, swing_sources, with_links
from gridward.formats.psse.layouts import RawCase
from gridward.formats.psse.substations import coordinates, split_buses
from gridward.formats.psse.transformers import StarPoints, read_transformers
from gridward.grid.draft import Draft
from gridward.grid.findings import Findings, Origin
from gridward.grid.network import Buses
from gridward.grid.rows import joined, positions, rows_of
from gridward.grid.state import State
from gridward.grid.ties import with_ties
from gridward.grid.wording import listing

# A star point has no limits of its own. These, around its nominal level, only keep it sane.
_STAR_RANGE = 0.5, 1.5
_RATINGS = "Emergency ratings are the third (RATEC), else the second, else the first."
_TERMINALS = "After an outage, a unit that regulates a remote bus holds its own bus's voltage."


@np.errstate(all="ignore")  # what overflows is refused at the end
def raw_draft(raw: RawCase, name: str, *, is_go: bool) -> Draft:
    """The rows of a RAW case in per unit, by the GO Competition's rules if `is_go`."""
    table = BusTable(raw, is_go=is_go)
    buses, switched_b, injections, idle_injections = read_buses(raw, table)
    parts = [read_machines(raw["generator"], table)]
    if not is_go and not parts[0].on.any():
        parts.append(swing_sources(table, len(parts[0].on)))
    lines = [read_lines(raw, kind, table) for kind in ("acline", "sysswd")]
    transformers, stars = read_transformers(raw, table)
    links, blocked = read_dc_links(raw, table)
    devices, series = read_facts(raw["facts"], table)
    branches = numbered([*lines, transformers, series], table)
    units, dc_lines, limits = with_links(parts, links + devices, table)
    _note_the_rest(raw, table)

    generators, none = units.generators, np.zeros(len(stars.on))
    is_remote = units.on & (generators.held_bus != generators.bus)
    converters = generators.bus[len(parts[0].on) :]
    draft = Draft(
        name=name,
        base_mva=table.base_mva,
        buses=_with_stars(replace(buses, coordinates=coordinates(raw, buses.number)), stars),
        branches=branches.branches,
        generators=generators,
        stored=State(
            np.append(table.vm, stars.vm),
            np.append(table.va, stars.va),
            np.append(switched_b, none),
            units.p,
            units.q,
        ),
        bus_on=np.append(table.kind != ISOLATED, stars.on),
        branch_on=branches.on,
        generator_on=units.on,
        controls_voltage=np.append(
            (table.kind != LOAD) | np.isin(table.number, converters), none > 0
        ),
        bus_origin=Origin(raw.file, np.append(raw["bus"].origin.line, stars.line)),
        branch_origin=Origin(raw.file, branches.line),
        generator_origin=Origin(raw.file, units.line),
        injections=injections,
        idle_injections=idle_injections,
        dc_lines=dc_lines,
        linear_limits=limits,
        is_go=is_go,
        assumptions=() if is_go else (_RATINGS, *[_TERMINALS] * bool(is_remote.any())),
        three_windings=stars.transformers,
        sectioned_lines=sectioned_lines(raw["msline"], branches.branches, table),
        blocked_dc_lines=tuple(blocked),
        unlimited_reference=not is_go,
    )
    table.findings.raise_if_unreadable()
    _refuse_overflows(draft, table.findings)
    return draft if is_go else with_ties(draft, table.findings)


def _with_stars(buses: Buses, stars: StarPoints) -> Buses:
    """The buses and then the star points, each in the area and zone of its first winding."""
    if not stars.transformers or not len(buses):
        return buses
    first = np.array([whole.buses[0] for whole in stars.transformers.values()], np.int64)
    like = rows_of(buses, positions(buses.number, first))
    low, high = (share * stars.level for share in _STAR_RANGE)
    none = np.zeros(len(first))
    points = replace(
        like,
        number=np.array(list(stars.transformers), np.int64),
        name=np.full(len(first), "star point"),
        is_reference=none > 0,
        vm_min=low,
        vm_max=high,
        emergency_vm_min=low,
        emergency_vm_max=high,
        switched_b_min=none,
        switched_b_max=none,
    )
    return joined([buses, points])


def _note_the_rest(raw: RawCase, table: BusTable) -> None:
    """Warn of the data that changes PSS/E's answer and is not modelled."""
    if raw["caseid"].lenient("ic", 0.0)[0] == 1:
        table.findings.warnings.append(
            "The header says that the file adds to another case (IC = 1); it is read as whole."
        )
    areas = raw["area"]
    scheduled = (areas.lenient("isw", 0.0) != 0) & (len(areas) > 1)
    table.note(scheduled.sum(), "area interchange schedule", "not enforced")
    table.note((raw["gne"].lenient("stat", 1.0) != 0).sum(), "GNE device", "left out")
    split = np.array(split_buses(raw))
    text = f"kept whole, though open substation switches part the equipment: bus {listing(split)}"
    table.note(len(split), "bus", text)


def _refuse_overflows(draft: Draft, findings: Findings) -> None:
    buses, branches, stored = draft.buses, draft.branches, draft.stored

    def refuse(origin: Origin, *columns: Floats | np.ndarray) -> None:
        wrong = ~np.all([np.abs(column) < 1e30 for column in columns], axis=0)
        findings.refuse(
            origin, wrong, "a value of this record is too large or too small in per unit"
        )

    totals = draft.totals
    shunts = totals.shunt_g, totals.shunt_b, buses.switched_b_min, buses.switched_b_max
    if len(buses) == len(stored.vm):
        refuse(
            draft.bus_origin,
            totals.load(),
            totals.fixed_generation,
            stored.vm,
            stored.va,
            stored.switched_b,
            *shunts,
        )
    ratios = branches.tap, np.where(branches.tap > 0, 1 / branches.tap, 0.0)
    refuse(draft.branch_origin, branches.impedance, branches.magnetising, *ratios)
    refuse(draft.generator_origin, stored.p, stored.q, np.nan_to_num(draft.generators.vm_set))
