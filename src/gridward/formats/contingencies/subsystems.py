"""PSS/E `.sub` files, which name sets of buses for the rules of a `.con` file."""

import re
from pathlib import Path

import numpy as np

from gridward.arrays import Bools
from gridward.formats.contingencies.con_syntax import statements, unquoted
from gridward.formats.numerals import as_number
from gridward.formats.text import companion, excerpt, suffix_of
from gridward.grid.network import Buses

_WORD = re.compile(r"""'[^']*'|"[^"]*"|/.*|[^\s,]+""")
# The column of `Buses` that each keyword selects by, and how many numbers follow it.
_SELECTORS = {
    "BUS": ("number", 1),
    "BUSES": ("number", 2),
    "AREA": ("area", 1),
    "AREAS": ("area", 2),
    "ZONE": ("zone", 1),
    "ZONES": ("zone", 2),
    "OWNER": ("owner", 1),
    "OWNERS": ("owner", 2),
    "KV": ("base_kv", 1),
    "KVRANGE": ("base_kv", 2),
}


class UnusableSubsystemError(LookupError):
    """A subsystem is missing, or has a statement that cannot be applied."""


def subsystem_buses(con: Path, name: str, buses: Buses) -> Bools:
    """Which buses are in the subsystem with this name.

    It is read from the `.sub` file with the stem of `con`, or else the only one in its folder. A
    subsystem is the union of its statements. Within a JOIN, those of different kinds intersect.
    """
    beside = [path for path in con.parent.glob("[!.]*") if suffix_of(path) == ".sub"]
    path = companion(con, ".sub") or (beside[0] if len(beside) == 1 else None)
    if path is None:
        raise UnusableSubsystemError(f"no .sub file beside it defines the subsystem {name}")
    words = [
        (line, word)
        for line, text in statements(path)
        for word in _WORD.findall(text)
        if word[0] != "/"
    ]
    plain = [unquoted(word).upper() for _, word in words]
    heads = (i for i, word in enumerate(plain[:-1]) if word in ("SUBSYSTEM", "SYSTEM"))
    at = next((i + 2 for i in heads if plain[i + 1] == name.upper()), None)
    if at is None:
        raise UnusableSubsystemError(f"{path.name} has no subsystem {name}")

    inside, skipped = np.zeros((2, len(buses)), bool)
    join: dict[str, Bools] | None = None
    while at < len(words):
        skips = plain[at] == "SKIP" and at + 1 < len(words)
        word, place = plain[at + skips], f"{path.name}, line {words[at][0]}"
        at += 1 + skips
        if word == "END" and join is None:
            return inside & ~skipped
        if word == "END" and join is not None:
            inside, join = inside | (np.all(list(join.values()), axis=0) & bool(join)), None
        elif word == "JOIN" and join is None:
            join = {}
            at += at < len(words) and words[at][1].upper() not in (*_SELECTORS, "END")
        else:
            column, count = _SELECTORS.get(word, ("", 0))
            ends, values = list(map(as_number, plain[at : at + count])), vars(buses).get(column)
            if values is None or len(ends) < count or np.isnan(ends).any():
                raise UnusableSubsystemError(f"{excerpt(word)} cannot be applied ({place})")
            at += count
            chosen = (min(ends) - 1e-3 <= values) & (values <= max(ends) + 1e-3)
            if skips:
                skipped |= chosen
            elif join is None:
                inside |= chosen
            else:
                join[column] = chosen | join.get(column, False)
    raise UnusableSubsystemError(f"the subsystem {name} has no END in {path.name}")
