"""MATPOWER cases (format version 2), from `.m` and `.mat` files."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gridward.arrays import Floats
from gridward.errors import Fault, InputError
from gridward.formats.matlab import Field, Matrix, read_binary, read_script
from gridward.formats.matpower_costs import cost_curves, read_cost_table
from gridward.formats.matpower_generators import Injections
from gridward.formats.matpower_tables import TABLE_NAMES, Table, read_table
from gridward.grid.assembly import assemble
from gridward.grid.draft import Draft, Findings, Origin, earlier_equals, listing, positions
from gridward.grid.network import Branches, Buses, Network, State

_PV, _REFERENCE, _ISOLATED = 2, 3, 4

_READ = {"version", "baseMVA", "gencost", "dclinecost", *TABLE_NAMES}
# Labels, and what MATPOWER adds to a solved case.
_DESCRIPTIVE = {"areas", "bus_name", "branch_name", "gen_name", "gentype", "genfuel", "name"}
_RESULTS = {"f", "et", "success", "iterations", "order", "x", "mu", "var", "raw", "om"}
# MATPOWER's OPF applies these whenever they are present.
_EXTENSIONS = {"A", "l", "u", "N", "Cw", "H", "fparm", "z0", "zl", "zu"}
_CALLBACKS = {"userfcn", "user_constraints"}


def read_matpower(path: Path) -> Network:
    is_binary = path.suffix.lower() == ".mat"
    title, fields = (path.stem, read_binary(path)) if is_binary else read_script(path)
    findings = Findings()
    _check_fields(fields, str(path), findings)

    def field(name: str) -> Field:
        return fields.get(name, Field(name, str(path), None, "[]"))

    base_mva = _base_mva(field("baseMVA"), findings)
    bus, gen, branch, dc, coordinates = (
        read_table(field(name), findings)
        for name in ("bus", "gen", "branch", "dcline", "bus_coordinates")
    )
    unit_costs = read_cost_table(field("gencost"), (len(gen), 2 * len(gen)), findings)
    dc_costs = read_cost_table(field("dclinecost"), (len(dc),), findings)
    findings.raise_faults()  # the checks that follow need sound numbers

    _check_codes(bus, branch, findings)
    # PGLib-OPF defines its own model, in which a unit that only consumes is still a generator.
    injections = Injections(gen, dc, base_mva, has_loads=not title.startswith("pglib_opf_"))
    generators = injections.generators()
    bus_type = bus["BUS_TYPE"]
    # As in MATPOWER, the terminals of a DC line hold their voltage.
    terminals = generators.bus[len(gen) :][injections.on[len(gen) :]]
    draft = Draft(
        name=path.stem,
        base_mva=base_mva,
        buses=_buses(bus, _coordinates(bus, coordinates, findings), base_mva),
        branches=_branches(branch, base_mva),
        generators=generators,
        stored=State(
            bus["VM"],
            np.radians(bus["VA"]),
            np.zeros(len(bus)),
            injections.stored_p,
            injections.stored_q,
        ),
        bus_on=bus_type != _ISOLATED,
        branch_on=branch["BR_STATUS"] != 0,
        generator_on=injections.on,
        controls_voltage=np.isin(bus_type, (_PV, _REFERENCE)) | np.isin(bus["BUS_I"], terminals),
        bus_origin=bus.origin,
        branch_origin=branch.origin,
        generator_origin=Origin(
            str(path), np.concatenate([gen.origin.line, dc.origin.line, dc.origin.line])
        ),
        dc_lines=injections.dc_lines(),
        linear_limits=injections.linear_limits(findings),
        assumptions=_assumptions(branch, injections.uses_apf),
    )
    return assemble(_with_costs(draft, unit_costs, dc_costs), findings)


def _check_fields(fields: dict[str, Field], file: str, findings: Findings) -> None:
    if missing := [name for name in ("baseMVA", "bus", "gen", "branch") if name not in fields]:
        names = ", ".join(f"mpc.{name}" for name in missing)
        raise InputError(Fault(f"no {names}: this is not a MATPOWER case, or it is cut off", file))
    version = fields.get("version")
    if version and str(version.value).strip("'\"[]. ") != "2":
        findings.faults.append(version.fault("only version 2 of MATPOWER's case format is read"))
    unread = []
    for name, field in fields.items():
        root = name.partition(".")[0]
        if name in _READ or root in _DESCRIPTIVE | _RESULTS or field.is_empty:
            continue
        if root in _EXTENSIONS | _CALLBACKS:
            cause = f"mpc.{name} adds constraints or costs that Gridward does not model"
            findings.faults.append(field.fault(cause))
        elif root != "if":
            unread.append(f"mpc.{root}")
    if any(name.startswith("if.") for name in fields):
        findings.warnings.append("mpc.if applies only where this file is also given as --limits.")
    if unread:
        names = ", ".join(dict.fromkeys(unread))
        findings.warnings.append(f"Not modelled and left out, as by MATPOWER's defaults: {names}.")


def _base_mva(field: Field, findings: Findings) -> float:
    values = field.matrix(Findings()).values
    if values.size == 1 and 0 < values.item() < np.inf:
        return float(values.item())
    findings.faults.append(field.fault("mpc.baseMVA must be one positive number"))
    return 1.0


def _check_codes(bus: Table, branch: Table, findings: Findings) -> None:
    number, kind, status = bus.whole("BUS_I"), bus.whole("BUS_TYPE"), branch.whole("BR_STATUS")
    findings.refuse(
        bus.origin,
        (kind < 0) | (kind > _ISOLATED),
        lambda i: f"bus {number[i]} has type {kind[i]}; the types are 1 to 4",
    )
    if (kind == 0).any():
        findings.warnings.append(f"Type 0 is read as 1 (PQ) at bus {listing(number[kind == 0])}.")
    findings.refuse(
        branch.origin,
        (status < 0) | (status > 1),
        lambda i: f"row {i + 1} of mpc.branch has status {status[i]}; it must be 0 or 1",
    )


def _coordinates(bus: Table, table: Table, findings: Findings) -> Floats | None:
    if not len(table):
        return None
    row = positions(table.whole("BUS_I"), bus.whole("BUS_I"))
    if (row < 0).any():
        missing = listing(bus.whole("BUS_I")[row < 0])
        findings.warnings.append(f"mpc.bus_coordinates is left out: it lacks bus {missing}.")
        return None
    return np.column_stack([table["LONGITUDE"], table["LATITUDE"]])[row]


def _buses(bus: Table, coordinates: Floats | None, base_mva: float) -> Buses:
    return Buses(
        number=bus.whole("BUS_I"),
        area=bus.whole("BUS_AREA"),
        island=np.zeros(len(bus), np.int64),
        is_reference=bus["BUS_TYPE"] == _REFERENCE,
        vm_min=bus["VMIN"],
        vm_max=bus["VMAX"],
        emergency_vm_min=bus["VMIN"],
        emergency_vm_max=bus["VMAX"],
        load_p=bus["PD"] / base_mva,
        load_q=bus["QD"] / base_mva,
        shunt_g=bus["GS"] / base_mva,
        shunt_b=bus["BS"] / base_mva,
        switched_b_min=np.zeros(len(bus)),
        switched_b_max=np.zeros(len(bus)),
        coordinates=coordinates,
    )


def _branches(branch: Table, base_mva: float) -> Branches:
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
        rates_current=np.zeros(len(branch), bool),
        angle_min=np.where(unlimited | (low <= -360), -np.inf, np.radians(low)),
        angle_max=np.where(unlimited | (high >= 360), np.inf, np.radians(high)),
    )


def _with_costs(draft: Draft, units: Matrix, dc_lines: Matrix) -> Draft:
    if not len(units.values):
        return draft

    def rows(matrix: Matrix, part: slice) -> Matrix:
        return Matrix(matrix.values[part], Origin(matrix.origin.file, matrix.origin.line[part]))

    count = len(draft.generators) - 2 * len(draft.dc_lines)
    counts, base = (count, len(draft.dc_lines)), draft.base_mva
    p_cost, p_origin = cost_curves(rows(units, slice(count)), dc_lines, counts, base)
    q_cost, q_origin = None, None
    if len(units.values) > count:
        reactive = rows(units, slice(count, None))
        q_cost, q_origin = cost_curves(reactive, rows(dc_lines, slice(0)), counts, base)
    generators = replace(draft.generators, p_cost=p_cost, q_cost=q_cost)
    return replace(draft, generators=generators, p_cost_origin=p_origin, q_cost_origin=q_origin)


def _assumptions(branch: Table, uses_apf: bool) -> tuple[str, ...]:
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
