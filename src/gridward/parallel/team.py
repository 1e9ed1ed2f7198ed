"""Threads that split one short job among them, over and over."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Outcome = TypeVar("Outcome")


class Team:
    """A fixed set of threads for fork-join work. They end when the team is collected.

    The caller is member 0, so a team of one starts no thread.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._pool = ThreadPoolExecutor(max(size - 1, 1))

    def each(self, work: Callable[[int], Outcome]) -> list[Outcome]:
        """`work(member)` for every member, at the same time."""
        if self.size == 1:
            return [work(0)]
        others = [self._pool.submit(work, member) for member in range(1, self.size)]
        try:
            first = work(0)
        finally:
            wait(others)
        return [first, *(other.result() for other in others)]
