"""Counts and lists in messages."""

import re
from collections.abc import Sequence

import numpy as np


def counted(count: int | np.integer, noun: str) -> str:
    """`count` and the plural of `noun`, for a message."""
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith(("s", "ch")) else "s")


def listing(items: np.ndarray | Sequence[str], most: int = 8) -> str:
    """The first few of `items`, for a message."""
    text = ", ".join(map(str, items[:most]))
    return text if len(items) <= most else f"{text} and {len(items) - most} more"


def sentence(text: str) -> str:
    """With a full stop, and a capital unless it opens with the name of a file or a field."""
    if text.endswith("."):
        return text
    return (text[0].upper() + text[1:] if re.match("[a-z]+ ", text) else text) + "."
