"""Counts and lists in messages."""

import re
from collections.abc import Sequence

import numpy as np


def counted(count: int | np.integer, noun: str) -> str:
    """`count` and the plural of `noun`, for a message."""
    if count == 1:
        return f"1 {noun}"
    if re.search("[^aeiou]y$", noun):
        return f"{count:,} {noun[:-1]}ies"
    return f"{count:,} {noun}" + ("es" if noun.endswith(("s", "ch")) else "s")


def listing(items: np.ndarray | Sequence[str], most: int = 8) -> str:
    """The first few of `items`, for a message."""
    text = ", ".join(map(str, items[:most]))
    return text if len(items) <= most else f"{text} and {len(items) - most} more"


def sentence(text: str) -> str:
    """`text` with a full stop, and a capital unless it opens with a file's or a field's name."""
    if text.endswith("."):
        return text
    return (text[0].upper() + text[1:] if re.match("[a-z]+ ", text) else text) + "."
