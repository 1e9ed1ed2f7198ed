"""The one place where a file's bytes become text."""

import codecs
from pathlib import Path

from gridward.errors import Fault, InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(Fault(f"cannot be read: {error.strerror}", str(path))) from None
    if not data.strip():
        raise InputError(Fault("the file is empty", str(path)))
    return data


def read_text(path: Path) -> str:
    """The file's text with Unix line ends.

    What is neither UTF-8 nor UTF-16 is read as Latin-1. The code page matters only to names.
    """
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\0" in text:
        raise InputError(Fault("this is not a text file, or it is damaged", str(path)))
    text = text.removeprefix("\ufeff").removesuffix("\x1a").replace("\xa0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def excerpt(text: str) -> str:
    """A piece of a file for a message: short, quoted, and with control characters escaped."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
