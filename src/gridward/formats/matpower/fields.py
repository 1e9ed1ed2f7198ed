"""The fields of a MATPOWER case, from a `.m` or a `.mat` file, in either version of the format.

Nested fields have dotted names, such as `if.map`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridward.arrays import Floats
from gridward.errors import Fault, InputError
from gridward.formats.matlab.binary import read_binary
from gridward.formats.matlab.script import Script, read_script
from gridward.formats.matlab.values import RaggedMatrix, Sparse, Value, is_cell, lines_of
from gridward.formats.matpower.names import LIBRARY
from gridward.formats.text import check_count, stem_of, suffix_of
from gridward.grid.findings import Findings, Origin
from gridward.grid.wording import listing

# Version 1 has these as separate variables, and a function returns them in this order.
_VERSION_1 = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")


@dataclass(frozen=True, eq=False)
class Matrix:
    """A field's numbers, and the line of each row."""

    values: Floats  # (rows, columns)
    origin: Origin


@dataclass(frozen=True, eq=False)
class Field:
    """One field of a case, such as `mpc.bus`, and where it was set."""

    name: str
    file: str
    line: int | None
    value: Value
    owner: str = "mpc."  # what a message puts before the name

    def __str__(self) -> str:
        return self.owner + self.name

    def fault(self, cause: str) -> Fault:
        return Fault(cause, self.file, self.line)

    @property
    def rows(self) -> int:
        """How many rows it has: 0 if it is empty, and 1 if it is not a table."""
        value = self.value.values if isinstance(self.value, RaggedMatrix) else self.value
        if isinstance(value, np.ndarray | Sparse):
            return 0 if 0 in value.shape else value.shape[0]
        return int(value != "")

    def matrix(self, findings: Findings, *, ragged: bool = False) -> Matrix:
        """The field as numbers. Rows of a `ragged` table may differ in length; NaN pads them."""
        value, lines = self.value, lines_of(self.value)
        check_count(self.rows, f"rows in {self}", self.file, self.line)
        if isinstance(value, RaggedMatrix):
            origin, widths = Origin(self.file, value.lines), value.widths
            odd, usual = value.odd_rows()
            findings.refuse(
                origin,
                odd & (not ragged),
                lambda i: f"this row of {self} has {widths[i]} values; others have {usual}",
            )
            return Matrix(value.values, origin)
        if self.rows and isinstance(value, np.ndarray) and not is_cell(value):
            lines = np.full(len(value), self.line or 0) if lines is None else lines
            return Matrix(np.asarray(value, np.float64), Origin(self.file, lines))
        if self.rows:
            findings.faults.append(self.fault(f"{self} is not a matrix of real numbers"))
        return Matrix(np.empty((0, 0)), Origin(self.file, np.empty(0, np.int64)))


@dataclass(frozen=True, eq=False)
class CaseFields:
    """All the fields of a case, by name."""

    title: str  # the name of the file's function
    file: str
    fields: dict[str, Field]

    def __contains__(self, name: str) -> bool:
        return name in self.fields

    def __getitem__(self, name: str) -> Field:
        """A field that the case lacks is empty."""
        return self.fields.get(name, Field(name, self.file, None, np.empty((0, 0))))


def read_variables(path: Path) -> Script:
    """The variables that a `.m` or `.mat` file defines."""
    if suffix_of(path) == ".mat":
        return Script(None, read_binary(path), {})
    return read_script(path, LIBRARY)


def read_fields(path: Path) -> CaseFields:
    """The fields of the case in a file: those of its struct, or the variables of version 1."""
    script, file = read_variables(path), str(path)
    title = script.header.name if script.header else stem_of(path)
    if (name := _struct_name(script, file)) is not None:
        return fields_of(script.variables[name], title, file, script.lines, f"{name}.")

    outputs = script.header.outputs if script.header else []
    if len(outputs) < 4:
        sources = {name: name for name in script.variables if name in _VERSION_1}
    else:
        order = _VERSION_1 if outputs[4:] != ["gencost"] else (*_VERSION_1[:4], "gencost")
        sources = dict(zip([*order, *outputs[len(order) :]], outputs, strict=False))
    sources = {name: source for name, source in sources.items() if source in script.variables}
    struct = {"version": "1", **{name: script.variables[old] for name, old in sources.items()}}
    lines = {name: script.lines[old] for name, old in sources.items() if old in script.lines}
    return fields_of(struct, title, file, lines)


def _struct_name(script: Script, file: str) -> str | None:
    structs = {name: value for name, value in script.variables.items() if isinstance(value, dict)}
    if script.header and (outputs := script.header.outputs):
        if outputs[0] not in script.variables:
            cause = f"the function returns {outputs[0]}, and never sets it"
            raise InputError(Fault(f"{cause}: this is not a MATPOWER case, or it is cut off", file))
        return outputs[0] if outputs[0] in structs else None
    cases = ["mpc"] if "mpc" in structs else [name for name in structs if "bus" in structs[name]]
    if len(cases) > 1:
        cause = f"the file holds several cases ({listing(cases)}); call the one to be read mpc"
        raise InputError(Fault(cause, file))
    return cases[0] if cases else None


def fields_of(
    struct: Value, title: str, file: str, lines: Mapping[str, int], prefix: str = ""
) -> CaseFields:
    """The fields of a struct. `lines` has their lines in the file, by `prefix` and name."""

    def flattened(value: Value, name: str, line: int | None) -> Iterator[Field]:
        line = max(lines.get(prefix + name, 0), line or 0) or None
        if not isinstance(value, dict):
            yield Field(name, file, line, value)
            return
        for member, inner in value.items():
            yield from flattened(inner, f"{name}.{member}" if name else member, line)

    found = flattened(struct, "", lines.get(prefix[:-1]))
    return CaseFields(title, file, {field.name: field for field in found})
