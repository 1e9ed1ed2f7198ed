"""PSS/E's extended bus names, which may stand in the place of a bus's number."""

from collections import defaultdict

from gridward.arrays import Floats, Ints, Texts
from gridward.formats.numerals import as_number

_NAME_WIDTH = 12


class BusNames:
    """Finds a bus from its extended name: the name and then the base voltage.

    An example is `'NUCPLNT     500.00'`.
    """

    def __init__(self, names: Texts, base_kv: Floats, numbers: Ints) -> None:
        self._buses: dict[str, list[tuple[float, int]]] = defaultdict(list)
        for name, kv, number in zip(
            names.tolist(), base_kv.tolist(), numbers.tolist(), strict=True
        ):
            self._buses[_plain(name)].append((kv, number))

    def number(self, text: str) -> int | None:
        """The number of the bus with this extended name, or None unless exactly one fits."""
        text = text.strip()
        name, _, kv = text.rpartition(" ")
        found = {number for _, number in self._buses.get(_plain(text), ())} if text else set()
        for head, tail in ((name, kv), (text[:_NAME_WIDTH], text[_NAME_WIDTH:])):
            level, known = as_number(tail), self._buses.get(_plain(head), ())
            found |= {number for base, number in known if abs(base - level) <= 1e-3 * base}
        return found.pop() if len(found) == 1 else None


def _plain(name: str) -> str:
    return " ".join(name.upper().split())
