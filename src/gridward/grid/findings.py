"""The faults and warnings that a reader collects, and the places that they point to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from gridward.arrays import Bools, Ints
from gridward.errors import Fault, InputError

_FAULTS_OF_A_KIND = 10


@dataclass(frozen=True, eq=False)
class Origin:
    """The file and line of each row of a table. Line 0 means that the file has no lines."""

    file: str
    line: Ints

    def fault(self, row: int, cause: str) -> Fault:
        """A fault that points to this row, counted from 0."""
        return Fault(cause, self.file, int(self.line[row]) or None)


class RowOrigin(Origin):
    """The origin of a table in memory, for which `line` holds the numbers of its rows."""

    def fault(self, row: int, cause: str) -> Fault:
        return Fault(cause, f"{self.file}, row {self.line[row]}")


class Caveat(NamedTuple):
    """A warning about some rows of a case, which lapses for each row that an edit cures."""

    table: Literal["buses", "generators", "branches"]
    rows: Ints
    text: str  # it may hold {count}, {names} and, for generators, {mw}
    cured_by: tuple[str, ...] = ()  # a change to any of these columns
    in_service: bool = True  # it is of rows that are in service, or of those that are not


@dataclass
class Findings:
    """Collects what is wrong with a case, so that one pass reports all of it."""

    faults: list[Fault] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    caveats: list[Caveat] = field(default_factory=list)
    is_unreadable: bool = False  # a value is missing, so checks on it would only mislead

    def refuse(self, origin: Origin, wrong: Bools, cause: str | Callable[[int], str]) -> None:
        """Record a fault for each wrong row; of many, the first few and a count."""
        rows = np.flatnonzero(wrong).tolist()
        for row in rows[:_FAULTS_OF_A_KIND]:
            self.faults.append(origin.fault(row, cause if isinstance(cause, str) else cause(row)))
        if len(rows) > _FAULTS_OF_A_KIND:
            self.faults.append(Fault(f"and {len(rows) - _FAULTS_OF_A_KIND} more", origin.file))

    def raise_faults(self) -> None:
        """Raise `InputError` with all the faults so far, if there are any."""
        if self.faults:
            raise InputError(self.faults)

    def raise_if_unreadable(self) -> None:
        """Raise the faults so far if a value is missing that later checks would need."""
        if self.is_unreadable:
            self.raise_faults()
