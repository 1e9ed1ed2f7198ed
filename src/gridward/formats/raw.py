"""PSS/E version 33 RAW files, as far as ARPA-E GO Challenge 1 uses them.

With its `.rop`, `.inl` and `.con` a RAW file is a GO case and is read by the competition's rules.
Otherwise it is read as PSS/E would, and refused where that needs more than the GO subset.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.formats.raw_companions import Units, read_costs, read_participation
from gridward.formats.raw_sections import RawSections, read_sections, unmodelled
from gridward.formats.records import Records
from gridward.grid.assembly import assemble
from gridward.grid.draft import Draft, Findings, Origin, participation_by_size, positions
from gridward.grid.network import Branches, Buses, Generators, Network, State
from gridward.grid.validation import locate_buses

_PV, _REFERENCE, _ISOLATED = 2, 3, 4


def read_raw(path: Path, rop: Path | None, inl: Path | None, *, is_go: bool) -> Network:
    findings = Findings()
    raw = read_sections(path, findings)
    _report_unmodelled(raw, is_go, findings)
    draft = _draft(raw, path, is_go)
    findings.raise_if_unreadable()
    generators = draft.generators
    keys = list(zip(generators.bus.tolist(), generators.id.tolist(), strict=True))
    units = Units(keys, draft.generator_on, raw.generator)
    if inl:
        generators = replace(generators, participation=read_participation(inl, units, findings))
    else:
        by_size = "Generators respond to an outage in proportion to Pmax."
        draft = replace(draft, assumptions=(by_size, *draft.assumptions))
    if rop:
        curves, origin = read_costs(rop, units, raw.base_mva, is_go, findings)
        generators = replace(generators, p_cost=curves)
        draft = replace(draft, p_cost_origin=origin)
    findings.raise_if_unreadable()
    return assemble(replace(draft, generators=generators), findings)


def _report_unmodelled(raw: RawSections, is_go: bool, findings: Findings) -> None:
    found = [(records, rows, what) for records, rows, what in unmodelled(raw) if rows.any()]
    if is_go:
        if found:
            kinds = "; ".join(f"{what} ({rows.sum()})" for _, rows, what in found)
            findings.warnings.append(f"Ignored, as in GO Challenge 1 but not in PSS/E: {kinds}.")
        return
    for records, rows, what in found:
        records.refuse(rows, f"{what} are not supported")
    unit = raw.generator
    target = unit.lenient(8, 0)
    remote = (unit.lenient(15, 0) != 0) & (target != 0) & (target != unit.lenient(1, 0))
    if remote.any():
        findings.warnings.append(
            f"{remote.sum()} units regulate a remote bus, the first on line "
            f"{unit.origin.line[remote][0]}; each holds its own bus at the stored voltage instead."
        )


def _draft(raw: RawSections, path: Path, is_go: bool) -> Draft:
    bus, unit, base = raw.bus, raw.generator, raw.base_mva
    kind = bus.lenient(4, 1) if is_go else bus.whole(4, "IDE")
    buses, switched_b = _buses(raw, kind == _REFERENCE, is_go)
    vm = bus.numbers(8, "VM")
    stored = State(
        vm,
        np.radians(bus.numbers(9, "VA")),
        switched_b,
        unit.numbers(3, "PG") / base,
        unit.numbers(4, "QG") / base,
    )
    first = raw.transformer[0]
    fallback = "Emergency ratings are RATEC, else RATEB, else RATEA."
    return Draft(
        name=path.resolve().parent.name if path.stem == "case" else path.stem,
        base_mva=base,
        buses=buses,
        branches=_branches(raw, is_go),
        generators=_generators(raw, buses.number, vm, is_go),
        stored=stored,
        bus_on=(kind != _ISOLATED) | is_go,
        branch_on=np.concatenate([raw.line.status(14), first.status(12)]),
        generator_on=unit.status(15),
        controls_voltage=np.isin(kind, (_PV, _REFERENCE)) | is_go,
        bus_origin=bus.origin,
        branch_origin=Origin(str(path), np.concatenate([raw.line.origin.line, first.origin.line])),
        generator_origin=unit.origin,
        is_go=is_go,
        assumptions=() if is_go else (fallback,),
    )


def _buses(raw: RawSections, is_reference: np.ndarray, is_go: bool) -> tuple[Buses, Floats]:
    """The buses with their loads and shunts, and the stored switched susceptance."""
    bus, number = raw.bus, raw.bus.whole(1, "the bus number")

    def totals(records: Records, status_field: int, *columns: Floats) -> list[Floats]:
        wanted, what = records.whole(1, "the bus"), f"a {records.kind}"
        at = locate_buses(number, wanted, what, records.origin, records.findings)
        on = records.status(status_field) & (at >= 0)
        return [np.bincount(at[on], column[on], len(bus)) / raw.base_mva for column in columns]

    def limit(field: int, name: str, default: float) -> Floats:
        return bus.numbers(field, name, np.nan if is_go else default)

    load, fixed, switched = raw.load, raw.fixed_shunt, raw.switched_shunt
    load_p, load_q = totals(load, 3, load.numbers(6, "PL"), load.numbers(7, "QL"))
    shunt_g, shunt_b = totals(fixed, 3, fixed.numbers(4, "GL"), fixed.numbers(5, "BL"))
    initial = switched.numbers(10, "BINIT")
    blocks = np.array(
        [
            switched.numbers(field, "a step count", 0) * switched.numbers(field + 1, "a step", 0)
            for field in range(11, 27, 2)
        ]
    )
    blocks *= (blocks != 0).cumprod(axis=0)  # the first empty block ends the list
    # PSS/E keeps a shunt of control mode 0 where it is.
    free = (switched.lenient(2, 1) != 0) | is_go
    b_min, b_max, b_stored, b_locked = totals(
        switched,
        4,
        free * blocks.clip(max=0).sum(axis=0),
        free * blocks.clip(min=0).sum(axis=0),
        free * initial,
        ~free * initial,
    )
    buses = Buses(
        number=number,
        area=bus.whole(5, "the area"),
        island=np.zeros(len(bus), np.int64),
        is_reference=is_reference,
        vm_min=limit(11, "NVLO", 0.9),
        vm_max=limit(10, "NVHI", 1.1),
        emergency_vm_min=limit(13, "EVLO", 0.9),
        emergency_vm_max=limit(12, "EVHI", 1.1),
        load_p=load_p,
        load_q=load_q,
        shunt_g=shunt_g,
        shunt_b=shunt_b + b_locked,
        switched_b_min=b_min,
        switched_b_max=b_max,
    )
    return buses, b_stored


def _generators(raw: RawSections, numbers: Ints, vm: Floats, is_go: bool) -> Generators:
    unit, base = raw.generator, raw.base_mva
    bus, p_max = unit.whole(1, "the bus"), unit.numbers(17, "PT") / base
    # The competition gives VS no meaning, and VS for a remote bus says nothing of the unit's own.
    vm_set = np.append(vm, 1.0)[positions(numbers, bus)]
    if not is_go:
        target = unit.lenient(8, 0)
        vm_set = np.where((target == 0) | (target == bus), unit.numbers(7, "VS"), vm_set)
    return Generators(
        row=np.arange(1, len(unit) + 1),
        id=unit.texts(2, "the id"),
        bus=bus,
        p_min=unit.numbers(18, "PB") / base,
        p_max=p_max,
        q_min=unit.numbers(6, "QB") / base,
        q_max=unit.numbers(5, "QT") / base,
        vm_set=vm_set,
        regulates=np.ones(len(unit), bool),
        participation=participation_by_size(p_max),
        p_cost=None,
    )


def _branches(raw: RawSections, is_go: bool) -> Branches:
    line, (first, series, winding, other_winding) = raw.line, raw.transformer
    count = len(line) + len(first)
    is_transformer = np.arange(count) >= len(line)

    def of_transformers(values: np.ndarray, of_lines: float = 0.0) -> np.ndarray:
        return np.concatenate([np.full(len(line), of_lines), values])

    def rating(*letters: str) -> Floats:
        columns = [
            np.concatenate(
                [
                    records.numbers(field + "ABC".index(letter), f"RATE{letter}")
                    for records, field in ((line, 7), (winding, 4))
                ]
            )
            for letter in (letters[:1] if is_go else letters)
        ]
        given = [(column != 0) | is_go for column in columns]
        return np.select(given, columns, np.inf) / raw.base_mva

    ratio_from, ratio_to = winding.numbers(1, "WINDV1"), other_winding.numbers(1, "WINDV2")
    tap = np.divide(ratio_from, ratio_to, out=np.zeros(len(first)), where=ratio_to > 0)
    impedance = series.numbers(1, "R1-2") + 1j * series.numbers(2, "X1-2")
    if not is_go:  # PSS/E has the impedance between two ideal windings
        impedance *= ratio_to**2
    line_to = np.abs(line.whole(2, "the to bus"))  # a minus sign marks the metered end
    return Branches(
        row=np.arange(1, count + 1),
        circuit=np.concatenate([line.texts(3, "the circuit"), first.texts(4, "the circuit")]),
        from_bus=np.concatenate([line.whole(1, "the from bus"), first.whole(1, "the from bus")]),
        to_bus=np.concatenate([line_to, first.whole(2, "the to bus")]),
        is_transformer=is_transformer,
        impedance=np.concatenate([line.numbers(4, "R") + 1j * line.numbers(5, "X"), impedance]),
        charging=np.concatenate([line.numbers(6, "B"), np.zeros(len(first))]),
        magnetising=of_transformers(first.numbers(8, "MAG1") + 1j * first.numbers(9, "MAG2")),
        tap=of_transformers(tap, 1.0),
        shift=of_transformers(np.radians(winding.numbers(3, "ANG1"))),
        rating=rating("A"),
        emergency_rating=rating("C", "B", "A"),
        rates_current=~is_transformer,
        angle_min=np.full(count, -np.inf),
        angle_max=np.full(count, np.inf),
    )
