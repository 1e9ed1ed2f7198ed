"""Text for a terminal. Names from a user's files must reach it as text, never as commands."""

import contextlib
import sys


def printable(text: str) -> str:
    """`text` with escape codes, line breaks and other invisible characters spelt out."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def say(line: str) -> None:
    """Print one line on standard error. If that is closed, the study goes on regardless."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(printable(line), file=sys.stderr)
