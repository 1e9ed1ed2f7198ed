"""The one place where a file's bytes become text, and the limits that hold for every format."""

import codecs
import gzip
import io
import json
import os
import re
import zlib
from collections import Counter
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from gridward.errors import Fault, InputError

# The largest public case, of 82,000 buses, has 25 MB and about 100,000 rows in its longest table.
MOST_BYTES = 512 * 2**20  # of a file, and again of what it unpacks to
MOST_ELEMENTS = 5_000_000  # of one kind: rows of a table, contingencies, scenarios
MOST_NESTING = 64
_LONGEST_LINE = 100_000  # in a format with a record on each line

MATLAB_SUFFIXES, PSSE_SUFFIXES = (".m", ".mat"), (".raw", ".rawx")

_CHUNK = 2**22
_GZIP = b"\x1f\x8b"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Windows-1252 is Latin-1 with letters in place of all but five of its upper control codes.
_WINDOWS_1252 = "".join(bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(256))
# How files begin that are often given by mistake, and what to tell the user.
_OTHER_FILE_TYPES = (
    (rb"PK\x03\x04", "a zip archive or a spreadsheet; unpack it, or save it as text"),
    (rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf", "packed, and not by gzip; unpack it"),
    (rb"version https://git-lfs", "a Git LFS pointer, not the file itself; run `git lfs pull`"),
    (rb"(?i)\s*<(?:!doctype html|html)", "a web page, not the file itself; download the raw file"),
)


def suffix_of(path: Path) -> str:
    """The suffix that tells the format: in lower case, and before any `.gz`."""
    return _unpacked(path).suffix.lower()


def stem_of(path: Path) -> str:
    """The file's name without its suffix and any `.gz`."""
    return _unpacked(path).stem


def _unpacked(path: Path) -> Path:
    return path.with_name(path.stem) if path.suffix.lower() == ".gz" and path.stem != "." else path


def companion(path: Path, suffix: str) -> Path | None:
    """The file beside `path` with its stem and `suffix`, in any letter case, gzipped or not."""
    stem = stem_of(path)
    if (exact := path.with_name(stem + suffix)).is_file():
        return exact
    wanted = (stem + suffix).lower()
    found = [file for file in path.parent.iterdir() if _unpacked(file).name.lower() == wanted]
    return min(found, key=lambda file: (stem_of(file) != stem, file.name), default=None)


def check_count(count: float, what: str, file: str | None, line: int | None = None) -> None:
    """Refuse more elements than any real case has. Call it before allocating for them."""
    if count > MOST_ELEMENTS:
        raise InputError(
            Fault(f"more than {MOST_ELEMENTS:,} {what}, which is the limit", file, line)
        )


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzipped, whatever its name says."""
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} cannot be the name of a file")
    try:
        with path.open("rb") as stream:
            if os.fstat(stream.fileno()).st_size > MOST_BYTES:
                refuse_size(path, "is")
            data = _read_within_limit(stream, path, "is")
    except OSError as error:
        _refuse(path, f"cannot be read: {error.strerror}")
    if data.startswith(_GZIP):
        try:
            data = _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(data)), path, "unpacks to")
        except (OSError, EOFError, zlib.error):
            _refuse(path, "the gzip file is damaged or cut off")
    if not data or data.isspace():
        _refuse(path, "the file is empty")
    return data


def _read_within_limit(stream: io.BufferedIOBase, path: Path, verb: str) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        if content.tell() + len(chunk) > MOST_BYTES:
            refuse_size(path, verb)
        content.write(chunk)
    return content.getvalue()


def refuse_size(path: Path, verb: str) -> NoReturn:
    """Refuse a file that "is", or "unpacks to", more than `MOST_BYTES`."""
    _refuse(path, f"the file {verb} more than {MOST_BYTES / 2**20:g} MiB, which is the limit")


def _refuse(path: Path, cause: str, line: int | None = None) -> NoReturn:
    raise InputError(Fault(cause, str(path), line)) from None


def read_text(path: Path) -> str:
    """The file's text with Unix line ends. Split it at "\\n": `splitlines` knows more ends.

    What is neither UTF-8 nor UTF-16 is read as Windows-1252. The code page matters only to names.
    """
    data = read_bytes(path)
    for start, what in _OTHER_FILE_TYPES:
        if re.match(start, data[:200]):
            _refuse(path, f"this is {what}")
    text = _decoded(data)
    if text is None or "\0" in text:
        _refuse(path, "this is not a text file, or it is damaged")
    # Files that were joined have byte order marks inside, and DOS ended a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a").replace("\xa0", " ")
    if "\r" in text:  # CR CR LF is a Windows line end that was converted once more
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        _refuse(path, "the file is empty")
    return text


def read_lines(path: Path) -> list[str]:
    """The lines of a file of records, up to the last that holds anything."""
    text = read_text(path).rstrip()
    check_count(text.count("\n"), "lines", str(path))
    lines = text.split("\n")
    if max(map(len, lines)) > _LONGEST_LINE:
        refuse_line(path, next(i for i, s in enumerate(lines, 1) if len(s) > _LONGEST_LINE))
    return lines


def refuse_line(path: Path, line: int, longest: int = _LONGEST_LINE) -> NoReturn:
    """Refuse a line that is longer than any record can be."""
    _refuse(path, f"the line has more than {longest:,} characters, which is the limit", line)


def _decoded(data: bytes) -> str | None:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            return None
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1").translate(_WINDOWS_1252)


def read_json(path: Path) -> Any:
    """The value of a JSON file. A key that an object repeats is refused, as one would be lost."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members = dict(pairs)
        if len(members) < len(pairs):
            [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
            _refuse(path, f"the key {excerpt(key)} stands twice in one object")
        return members

    text = read_text(path)
    if _json_depth(text) > MOST_NESTING:
        _refuse(path, f"values are nested more than {MOST_NESTING} deep, which is the limit")
    try:
        return json.loads(text, object_pairs_hook=unique, strict=False)
    except json.JSONDecodeError as error:
        cause = f"this is not JSON, or it is cut off: {error.msg.lower()} (column {error.colno})"
        _refuse(path, cause, error.lineno)
    except InputError:
        raise
    except ValueError:
        _refuse(path, "a number has thousands of digits")


def _json_depth(text: str) -> int:
    unescaped = text.encode().replace(b"\\\\", b"").replace(b'\\"', b"")
    others = bytes(set(range(256)) - set(b'"[]{}'))
    marks = np.frombuffer(unescaped.translate(None, others), np.uint8)
    is_quote = marks == ord('"')
    brackets = marks[~is_quote & ~np.logical_xor.accumulate(is_quote)]
    return int(np.where(np.isin(brackets, list(b"[{")), 1, -1).cumsum().max(initial=0))


def excerpt(text: str) -> str:
    """A piece of a file for a message: short, quoted, and with control characters escaped."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
