"""The exceptions that Gridward raises on purpose."""

from collections.abc import Iterable
from dataclasses import dataclass


class GridwardError(Exception):
    """Base class of Gridward's exceptions."""


class WorkersLost(GridwardError):
    """The workers can do no more, so the study must end with what it has."""


@dataclass(frozen=True)
class Fault:
    """One thing wrong with the input, and where it stands."""

    cause: str
    file: str | None = None
    line: int | None = None

    def __str__(self) -> str:
        if self.file is None:
            return self.cause
        place = self.file if self.line is None else f"{self.file}, line {self.line}"
        return f"{place}: {self.cause}"


class InputError(GridwardError, ValueError):
    """A file or an argument that cannot be used. `faults` lists all that was found."""

    def __init__(self, faults: str | Fault | Iterable[Fault]) -> None:
        if isinstance(faults, str):
            faults = Fault(faults)
        self.faults = (faults,) if isinstance(faults, Fault) else tuple(faults)
        super().__init__("\n".join(map(str, self.faults)))


def needs_later_release(found: int) -> str:
    """The cause for refusing a stored file whose format is newer than this release's."""
    return f"has format {found}; it needs a later release of Gridward"
