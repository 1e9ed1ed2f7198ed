"""MATPOWER cases, from `.m` and `.mat` files."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gridward.arrays import Floats
from gridward.errors import Fault, InputError
from gridward.formats.matlab.values import as_array, lines_of, with_lines
from gridward.formats.matpower import extras
from gridward.formats.matpower.costs import cost_curves, read_cost_table
from gridward.formats.matpower.fields import CaseFields, Field, Matrix, read_fields
from gridward.formats.matpower.generators import MatpowerGenerators
from gridward.formats.matpower.names import ISOLATED, PV, REFERENCE
from gridward.formats.matpower.tables import MatpowerTable, read_table
from gridward.formats.text import stem_of
from gridward.grid.assembly import assemble
from gridward.grid.draft import Draft
from gridward.grid.findings import Findings, Origin
from gridward.grid.injections import FixedInjections, Loads, Shunts
from gridward.grid.network import Branches, Buses, Network
from gridward.grid.rows import earlier_equals
from gridward.grid.state import State
from gridward.grid.ties import with_ties
from gridward.grid.wording import counted, listing

_WIDTHS_IN_VERSION_1 = {"gen": (10, 14), "branch": (11, 15, 17)}  # without results, and with


def read_matpower(path: Path) -> Network:
    """The network of a `.m` or `.mat` file."""
    case, findings = read_fields(path), Findings()
    has_loads = not case.title.startswith("pglib_opf_")  # PGLib-OPF defines its own model
    return assemble(matpower_draft(case, stem_of(path), findings, has_loads=has_loads), findings)


def matpower_draft(
    case: CaseFields, name: str, findings: Findings, *, has_loads: bool = True
) -> Draft:
    """The rows of a MATPOWER case, in per unit and radians.

    Without `has_loads`, a unit that only consumes is a generator, not a dispatchable load.
    """
    _check_present(case)
    case = _in_version_2(case, findings)
    base_mva = _base_mva(case["baseMVA"], findings)
    bus, gen, branch, dc, coordinates = (
        read_table(case[table], findings)
        for table in ("bus", "gen", "branch", "dcline", "bus_coordinates")
    )
    unit_costs = read_cost_table(case["gencost"], (len(gen), 2 * len(gen)), findings)
    dc_costs = read_cost_table(case["dclinecost"], (len(dc),), findings)
    findings.raise_faults()  # the checks that follow need sound numbers

    _check_codes(bus, branch, findings)
    extras.list_unmodelled(case, findings)
    units = MatpowerGenerators(gen, dc, base_mva, has_loads=has_loads)
    generators = units.generators()
    units.note_unused_values(findings)
    bus_type = bus["BUS_TYPE"]
    # As in MATPOWER, the terminals of a DC line hold their voltage.
    terminals = generators.bus[len(gen) :][units.on[len(gen) :]]
    buses = replace(
        _buses(bus),
        coordinates=extras.coordinates(bus, coordinates),
        name=extras.bus_names(case["bus_name"], len(bus), findings),
    )
    draft = Draft(
        name=name,
        base_mva=base_mva,
        buses=buses,
        branches=extras.with_branch_shunts(case, _branches(branch, base_mva), findings),
        generators=generators,
        stored=State(
            bus["VM"],
            np.radians(bus["VA"]),
            np.zeros(len(bus)),
            units.stored_p,
            units.stored_q,
        ),
        bus_on=bus_type != ISOLATED,
        branch_on=branch["BR_STATUS"] != 0,
        generator_on=units.on,
        controls_voltage=np.isin(bus_type, (PV, REFERENCE)) | np.isin(bus["BUS_I"], terminals),
        bus_origin=bus.origin,
        branch_origin=branch.origin,
        generator_origin=Origin(
            case.file, np.concatenate([gen.origin.line, dc.origin.line, dc.origin.line])
        ),
        injections=FixedInjections(
            Loads.at_buses(bus["PD"] / base_mva + 1j * (bus["QD"] / base_mva)),
            Shunts.at_buses(bus["GS"] / base_mva + 1j * (bus["BS"] / base_mva)),
        ),
        dc_lines=units.dc_lines(),
        linear_limits=(
            *units.linear_limits(findings),
            *extras.user_constraints(case, len(bus), len(gen), findings),
        ),
        assumptions=_assumptions(branch, units.uses_apf),
        extras=case,
    )
    return _with_costs(with_ties(draft, findings), unit_costs, dc_costs, findings)


def _check_present(case: CaseFields) -> None:
    if missing := [name for name in ("baseMVA", "bus", "gen", "branch") if name not in case]:
        names = ", ".join(f"mpc.{name}" for name in missing)
        cause = f"no {names}: this is not a MATPOWER case, or it is cut off"
        raise InputError(Fault(cause, case.file))
    if case["bus3p"].rows and not case["bus"].rows:
        raise InputError(case["bus3p"].fault("three-phase buses are not modelled, and all are"))


def _in_version_2(case: CaseFields, findings: Findings) -> CaseFields:
    """The case without the result columns of version 1, which mean other things in version 2."""
    version = case["version"].value
    if isinstance(version, np.ndarray) and version.size == 1 and version.dtype.kind == "f":
        version = f"{version.item():g}"
    if case["version"].rows and not (isinstance(version, str) and version.strip() in ("1", "2")):
        findings.faults.append(case["version"].fault("MATPOWER's format has the versions 1 and 2"))
    tables = {name: case[name].value for name in _WIDTHS_IN_VERSION_1}
    widths = {name: t.shape[1] for name, t in tables.items() if isinstance(t, np.ndarray)}
    fits = {name: width in _WIDTHS_IN_VERSION_1[name] for name, width in widths.items()}
    if version.strip() != "1" if isinstance(version, str) else not all(fits.values()):
        return case
    cut = {}
    for name, width in widths.items():
        table, kept = as_array(tables[name]), _WIDTHS_IN_VERSION_1[name][0]
        cut[name] = replace(case[name], value=with_lines(table[:, :kept], lines_of(table)))
        if width > kept and not fits[name]:
            findings.warnings.append(
                f"As the case is of version 1, the last {counted(width - kept, 'column')} of "
                f"mpc.{name} are left out; with mpc.version = '2' they would count."
            )
    return replace(case, fields=case.fields | cut)


def _base_mva(field: Field, findings: Findings) -> float:
    values = field.matrix(Findings()).values
    if values.size == 1 and 1e-12 <= values.item() <= 1e12:
        return float(values.item())
    findings.faults.append(field.fault("mpc.baseMVA must be one positive number, of a sane size"))
    return 1.0


def _check_codes(bus: MatpowerTable, branch: MatpowerTable, findings: Findings) -> None:
    number, kind, status = bus.whole("BUS_I"), bus.whole("BUS_TYPE"), branch.whole("BR_STATUS")
    findings.refuse(
        bus.origin,
        (kind < 0) | (kind > ISOLATED),
        lambda i: f"bus {number[i]} has type {kind[i]}; the types are 1 to 4",
    )
    if (kind == 0).any():
        findings.warnings.append(f"Type 0 is read as 1 (PQ) at bus {listing(number[kind == 0])}.")
    findings.refuse(
        branch.origin,
        (status < 0) | (status > 1),
        lambda i: f"row {i + 1} of mpc.branch has status {status[i]}; it must be 0 or 1",
    )


def _buses(bus: MatpowerTable) -> Buses:
    return Buses(
        number=bus.whole("BUS_I"),
        area=bus.whole("BUS_AREA"),
        island=np.zeros(len(bus), np.int64),
        is_reference=bus["BUS_TYPE"] == REFERENCE,
        vm_min=bus["VMIN"],
        vm_max=bus["VMAX"],
        emergency_vm_min=bus["VMIN"],
        emergency_vm_max=bus["VMAX"],
        switched_b_min=np.zeros(len(bus)),
        switched_b_max=np.zeros(len(bus)),
        base_kv=np.where(np.isfinite(bus["BASE_KV"]), bus["BASE_KV"], 0.0),
        zone=np.where(np.abs(bus["ZONE"]) < 2**53, bus["ZONE"], 0).astype(np.int64),
    )


def _branches(branch: MatpowerTable, base_mva: float) -> Branches:
    def first_given(*columns: str) -> Floats:
        ratings = [branch[column] for column in columns]
        return np.select([rating != 0 for rating in ratings], ratings, np.inf) / base_mva

    a, b = branch.whole("F_BUS"), branch.whole("T_BUS")
    low, high = branch["ANGMIN"], branch["ANGMAX"]
    unlimited = (low == 0) & (high == 0)
    return Branches(
        row=np.arange(1, len(branch) + 1),
        circuit=(earlier_equals(np.minimum(a, b), np.maximum(a, b)) + 1).astype("U12"),
        from_bus=a,
        to_bus=b,
        is_transformer=(branch["TAP"] != 0) | (branch["SHIFT"] != 0),
        impedance=branch["BR_R"] + 1j * branch["BR_X"],
        charging=branch["BR_B"],
        magnetising=np.zeros(len(branch), complex),
        tap=np.where(branch["TAP"] == 0, 1.0, branch["TAP"]),
        shift=np.radians(branch["SHIFT"]),
        rating=first_given("RATE_A"),
        emergency_rating=first_given("RATE_C", "RATE_B", "RATE_A"),
        rating_b=branch["RATE_B"] / base_mva,
        rating_c=branch["RATE_C"] / base_mva,
        rates_current=np.zeros(len(branch), bool),
        angle_min=np.where(unlimited | (low <= -360), -np.inf, np.radians(low)),
        angle_max=np.where(unlimited | (high >= 360), np.inf, np.radians(high)),
    )


def _with_costs(draft: Draft, units: Matrix, dc_lines: Matrix, findings: Findings) -> Draft:
    if not len(units.values):
        if count := len(dc_lines.values):
            rows_given = counted(count, "row")
            findings.warnings.append(f"mpc.dclinecost ({rows_given}) is left out, with no gencost.")
        return draft

    def rows(matrix: Matrix, part: slice) -> Matrix:
        return Matrix(matrix.values[part], Origin(matrix.origin.file, matrix.origin.line[part]))

    count = len(draft.generators) - 2 * len(draft.dc_lines)
    counts, base = (count, len(draft.dc_lines)), draft.base_mva
    p_cost, p_origin = cost_curves(rows(units, slice(count)), dc_lines, counts, base, findings)
    q_cost, q_origin = None, None
    if len(units.values) > count:
        reactive = rows(units, slice(count, None))
        q_cost, q_origin = cost_curves(reactive, rows(dc_lines, slice(0)), counts, base, findings)
    generators = replace(draft.generators, p_cost=p_cost, q_cost=q_cost)
    return replace(draft, generators=generators, p_cost_origin=p_origin, q_cost_origin=q_origin)


def _assumptions(branch: MatpowerTable, uses_apf: bool) -> tuple[str, ...]:
    """What security studies assume of this case, since the format has no contingency data."""
    left, sources = branch["BR_STATUS"] != 0, []
    for column in ("RATE_C", "RATE_B", "RATE_A"):
        given = left & (branch[column] != 0)
        left = left & ~given
        if given.any():
            sources.append(f"{column} on {given.sum()}")
    if left.any():
        sources.append(f"unlimited on {left.sum()}")
    return (
        f"Generators respond to an outage in proportion to {'APF' if uses_apf else 'Pmax'}.",
        *([f"Emergency ratings are {', '.join(sources)} of the branches."] if sources else []),
        "Emergency voltage limits are the normal ones.",
    )
