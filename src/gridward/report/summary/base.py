"""The summary of any command's result: sections of labelled lines."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Generic, Literal, NamedTuple

from gridward.report.summary.phrases import Section
from gridward.results.types import AnyResult

Tone = Literal["good", "mixed", "bad"]


class CommandOutcome(NamedTuple):
    """How a command ended: one word such as `solved`, and what follows it."""

    word: str
    tone: Tone  # a bad one makes the command exit with status 1
    remark: str = ""


class Headline(NamedTuple):
    """The answer in one sentence, and what qualifies it."""

    tone: Tone
    text: str
    caveats: tuple[str, ...] = ()


class Summary(ABC, Generic[AnyResult]):
    """What a result says in text. Each command has a subclass."""

    title: str  # the command's name in words
    assumptions_heading = "Assumed in security studies"
    # Sections whose heading starts with one of these are left off the page, which has a figure.
    terminal_only: tuple[str, ...] = ()

    def __init__(self, result: AnyResult) -> None:
        self.result = result

    @abstractmethod
    def own_sections(self) -> Iterable[Section]:
        """The sections that are particular to the command. Empty ones are dropped later."""

    def sections(self) -> list[Section]:
        """Every section that has lines, with the assumptions last."""
        assumed = self.assumptions_heading, [("-", text) for text in self.result.assumptions]
        return [(heading, lines) for heading, lines in (*self.own_sections(), assumed) if lines]

    def outcome(self) -> CommandOutcome | None:
        """None for a command that can only succeed or raise an error."""
        return None

    def banner(self) -> Headline | None:
        """A line that the terminal prints before all others, because it outranks the status."""
        return None
