"""The fields of a MATPOWER struct, from a `.m` or a `.mat` file.

A `.m` file is a program. Only assignments of literal values to the struct are read; any other
statement could change the case, so it is refused. Nothing is executed.
"""

import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.errors import Fault, InputError
from gridward.formats.text import excerpt, read_bytes, read_text
from gridward.grid.draft import Findings, Origin

_STRING = r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""
_COMMENT = r"[%#][^\n]*+"
_GAP = re.compile(rf"(?:[\s;,]++|{_COMMENT})*+")
_BLOCK_MARK = re.compile(r"[ \t]*[%#]([{}])[ \t]*")
_HEADER = re.compile(r"function[ \t]+\[?[ \t]*(\w+)[ \t]*\]?[ \t]*=([^\n;,%#(]+)(?:\([ \t]*\))?")
_TARGET = re.compile(r"(\w+)\.([\w.]+)[ \t]*=(?:[ \t]|\.\.\.[^\n]*\n)*+")
_LITERAL = re.compile(
    rf"""\[(?:[^][%#'"=]++|{_COMMENT}|{_STRING})*+\]"""
    rf"""|\{{(?:[^}}{{%#'"=]++|{_COMMENT}|{_STRING})*+\}}"""
    rf"|{_STRING}|[-+]?(?:[\d.]+(?:[eE][-+]?\d+)?|Inf|inf|NaN|nan)|true|false"
)
_STATEMENT_END = re.compile(r"[ \t]*(?:[;,\n%#]|\Z)")
_FINISH = re.compile(r"(return|endfunction|end)\b")


@dataclass(frozen=True, eq=False)
class Matrix:
    values: Floats  # (rows, columns)
    origin: Origin


@dataclass(frozen=True, eq=False)
class Field:
    """One field of the struct: its source text, or from a `.mat` file its value."""

    name: str
    file: str
    line: int | None
    value: str | Floats

    def fault(self, cause: str) -> Fault:
        return Fault(cause, self.file, self.line)

    @property
    def is_empty(self) -> bool:
        if isinstance(self.value, str):
            return not re.sub(_COMMENT, "", self.value).strip("[]{}; \t\n")
        return not self.value.size

    def matrix(self, findings: Findings, *, ragged: bool = False) -> Matrix:
        """The field as numbers. Rows of a `ragged` table may differ in length; NaN pads them."""
        if not isinstance(self.value, str):
            return Matrix(self.value, Origin(self.file, np.zeros(len(self.value), np.int64)))
        rows, lines = _split_rows(self.value, self.line or 1)
        origin = Origin(self.file, lines)
        if not rows:
            return Matrix(np.empty((0, 0)), origin)
        try:
            return Matrix(np.loadtxt(rows, comments=None, ndmin=2), origin)
        except ValueError:
            return Matrix(self._parse_slowly(rows, origin, findings, ragged), origin)

    def _parse_slowly(
        self, rows: list[str], origin: Origin, findings: Findings, ragged: bool
    ) -> Floats:
        cells = [row.split() for row in rows]
        widths = np.array([len(row) for row in cells])
        values = np.full((len(rows), widths.max()), np.nan)
        strays = [""] * len(rows)
        for i, row in enumerate(cells):
            for j, cell in enumerate(row):
                try:
                    values[i, j] = float(cell.replace("_", "?"))
                except ValueError:
                    strays[i] = strays[i] or cell
        has_stray = np.array([bool(stray) for stray in strays])
        findings.refuse(
            origin,
            has_stray,
            lambda i: f"{excerpt(strays[i])} in mpc.{self.name} is not a plain number",
        )
        usual = np.bincount(widths).argmax()
        findings.refuse(
            origin,
            ~has_stray & (widths != usual) & (not ragged),
            lambda i: f"this row of mpc.{self.name} has {widths[i]} values; others have {usual}",
        )
        return values


def _split_rows(literal: str, first_line: int) -> tuple[list[str], Ints]:
    body = literal[1:-1] if literal.startswith("[") else literal
    rows, lines = [], []
    carried = ""
    for number, line in enumerate(
        re.sub(_COMMENT, "", body).replace(",", " ").split("\n"), first_line
    ):
        code, continued, _ = line.partition("...")
        if continued:
            carried += code + " "
            continue
        for row in (carried + code).split(";"):
            if row and not row.isspace():
                rows.append(row)
                lines.append(number)
        carried = ""
    return rows, np.array(lines, np.int64)


def _without_block_comments(text: str) -> str:
    if "%{" not in text and "#{" not in text:
        return text
    lines, depth = text.split("\n"), 0
    for i, line in enumerate(lines):
        mark = _BLOCK_MARK.fullmatch(line)
        if depth or mark:
            lines[i] = ""
        if mark:
            depth = depth + 1 if mark[1] == "{" else max(depth - 1, 0)
    return "\n".join(lines)


def read_script(path: Path) -> tuple[str, dict[str, Field]]:
    """The name of a `.m` file's function, and its fields. The last assignment to one counts."""
    text, file = _without_block_comments(read_text(path)), str(path)
    fields: dict[str, Field] = {}
    struct, function, line, counted = "mpc", path.stem, 1, 0
    at = _after_gap(text, 0)
    if header := _HEADER.match(text, at):
        struct, function, at = header[1], header[2].strip(), _after_gap(text, header.end())
    while at < len(text):
        line, counted = line + text.count("\n", counted, at), at
        finish = _FINISH.match(text, at)
        if finish and (finish[1] == "return" or _after_gap(text, finish.end()) == len(text)):
            break
        target = _TARGET.match(text, at)
        literal = _LITERAL.match(text, target.end()) if target and target[1] == struct else None
        if not (target and literal and _STATEMENT_END.match(text, literal.end())):
            unclosed = target and not literal and text.startswith(("[", "{"), target.end())
            raise InputError(Fault(_refusal(text[at : at + 200], bool(unclosed)), file, line))
        value_line = line + text.count("\n", at, literal.start())
        fields[target[2]] = Field(target[2], file, value_line, literal[0])
        at = _after_gap(text, literal.end())
    return function, fields


def _after_gap(text: str, at: int) -> int:
    gap = _GAP.match(text, at)
    return gap.end() if gap else at


def _refusal(text: str, unclosed: bool) -> str:
    statement = text.partition("\n")[0]
    if unclosed:
        name = statement.partition("=")[0].strip()
        return f"{name} is never closed: the file is cut off, or the table holds more than values"
    if re.match(r"function\s*\[[^]]*,", statement):
        return "this is MATPOWER's case format 1; save the case again in format 2"
    return (
        f"the statement {excerpt(statement)} is not a plain table or value, and Gridward runs no "
        "MATLAB code; if the file is whole, load it in MATPOWER and write it out with savecase"
    )


def read_binary(path: Path) -> dict[str, Field]:
    """The fields of the case struct in a `.mat` file."""
    from scipy.io import loadmat

    data, file = read_bytes(path), str(path)
    try:
        variables = loadmat(io.BytesIO(data))
    except NotImplementedError:
        raise InputError(Fault("MAT version 7.3 is not read; save it with -v7", file)) from None
    except Exception:  # SciPy raises many kinds of error on a damaged file
        raise InputError(Fault("this is not a MAT file, or it is cut off", file)) from None
    structs = {
        name: value
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.size == 1 and "bus" in (value.dtype.names or ())
    }
    if "mpc" not in structs and len(structs) != 1:
        raise InputError(Fault("the file must hold one MATPOWER case struct, such as mpc", file))
    struct = structs["mpc"] if "mpc" in structs else structs.popitem()[1]
    return {
        name: Field(name, file, None, _binary_value(struct[name].item()))
        for name in struct.dtype.names or ()
    }


def _binary_value(value: object) -> str | Floats:
    if isinstance(value, np.ndarray):
        if not value.size:
            return np.empty((0, 0))
        if value.dtype.kind in "fiub" and value.ndim == 2:
            return value.astype(np.float64)
        if value.dtype.kind == "U":
            return str(value.flat[0])
    return type(value).__name__
