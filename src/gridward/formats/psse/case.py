"""A PSS/E RAW or RAWX file with the files beside it, as a network.

With its `.rop`, `.inl` and `.con`, a version 33 file is a case of ARPA-E GO Challenge 1 and is
read by the competition's rules. Any other is read as PSS/E would read it.
"""

from dataclasses import replace
from pathlib import Path

from gridward.errors import Fault, InputError
from gridward.formats.contingencies.files import read_contingency_file
from gridward.formats.psse.companions import RawUnits, read_costs, read_participation
from gridward.formats.psse.generators import without_base_load_units
from gridward.formats.psse.go import as_go, fits_go
from gridward.formats.psse.layouts import RawCase
from gridward.formats.psse.network import raw_draft
from gridward.formats.psse.rawx import read_rawx
from gridward.formats.psse.sections import read_sections
from gridward.formats.text import companion, stem_of, suffix_of
from gridward.grid.assembly import assemble
from gridward.grid.caveats import unpriced
from gridward.grid.costs import has_cost
from gridward.grid.findings import Findings
from gridward.grid.network import Network

_COMPANIONS = ".rop", ".inl", ".con"


def load_raw_set(path: Path) -> Network:
    """The network of a RAW or RAWX file, with the costs, droop and contingencies beside it."""
    rop, inl, con = found = [companion(path, suffix) for suffix in _COMPANIONS]
    missing = [stem_of(path) + s for s, file in zip(_COMPANIONS, found, strict=True) if not file]
    findings = Findings()
    if suffix_of(path) == ".rawx":
        raw = read_rawx(path, findings)
    else:
        raw = read_sections(path, findings, may_be_go=not missing)
    is_go, not_go = not missing and fits_go(raw), ""
    if not is_go and (rop or inl):
        lacks = ", ".join(missing) or "version 33 and only two windings to a transformer"
        not_go = f"Without {lacks} this is not a GO Challenge 1 case"
        findings.warnings.append(f"{not_go}, and the competition's rules do not apply.")
    try:
        network = _network(as_go(raw) if is_go else raw, path, rop, inl, is_go, findings)
    except InputError as error:
        raise InputError([*error.faults, *[Fault(f"{not_go}.")] * bool(not_go)]) from None
    if con is None:
        return network
    try:
        contingencies, warnings = read_contingency_file(con, network, strict=is_go)
    except InputError as error:
        if is_go:
            raise
        causes = "; ".join(map(str, error.faults[:3]))
        warning = f"{con.name} is NOT USED as the case's contingency list: {causes}."
        return replace(network, warnings=(*network.warnings, warning))
    return replace(network, contingencies=contingencies, warnings=network.warnings + warnings)


def _network(
    raw: RawCase, path: Path, rop: Path | None, inl: Path | None, is_go: bool, findings: Findings
) -> Network:
    stem = stem_of(path)
    draft = raw_draft(raw, path.resolve().parent.name if stem == "case" else stem, is_go=is_go)
    generators, machines = draft.generators, len(raw["generator"])
    keys = list(zip(generators.bus.tolist(), generators.id.tolist(), strict=True))
    needs_record = draft.generator_on.copy()
    needs_record[machines:] = False
    units = RawUnits(keys, needs_record, generators.p_min, generators.p_max, draft.generator_origin)
    if inl:
        generators = replace(generators, participation=read_participation(inl, units, findings))
        if not is_go:
            as_written = (
                f"Generators respond to an outage in proportion to field 6 of {inl.name}, as in "
                "GO Challenge 1; to PSS/E that field is the droop. Its limits on the response "
                "(fields 4 and 5) are not applied."
            )
            draft = replace(draft, assumptions=(as_written, *draft.assumptions))
    else:
        by_size = "Generators respond to an outage in proportion to Pmax."
        draft = replace(draft, assumptions=(by_size, *draft.assumptions))
    shares = without_base_load_units(generators.participation, raw["generator"], findings)
    generators = replace(generators, participation=shares)
    if rop:
        curves, origin = read_costs(rop, units, draft.base_mva, is_go, findings)
        generators = replace(generators, p_cost=curves)
        draft = replace(draft, p_cost_origin=origin)
        findings.caveats.append(unpriced(~draft.generator_on & ~has_cost(curves)))
    findings.raise_if_unreadable()
    return assemble(replace(draft, generators=generators), findings)
