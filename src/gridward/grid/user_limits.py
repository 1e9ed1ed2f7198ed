"""The user's own limits on sums of flows and outputs, and their translation to `LinearLimit`s."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

from gridward.errors import Fault, InputError
from gridward.grid.names import IDLE, Names, UnknownNameError
from gridward.grid.network import LinearLimit, Network

Flow = tuple[int, int] | tuple[int, int, str]
Unit = int | tuple[int, str]


@dataclass(frozen=True)
class Limit:
    """`min` ≤ Σ weight·quantity ≤ `max` in the base case, with quantities in MW and Mvar.

    A flow `(bus, to_bus)` or `(bus, to_bus, circuit)` is the real power that leaves `bus` towards
    `to_bus`. An output is that of the unit `(bus, id)`, or of all the units at `bus`. Each
    argument is a list, whose weights are 1, or a mapping to weights.
    """

    name: str
    _: KW_ONLY
    min: float = -math.inf
    max: float = math.inf
    flow: Sequence[Flow] | Mapping[Flow, float] = ()
    p: Sequence[Unit] | Mapping[Unit, float] = ()
    q: Sequence[Unit] | Mapping[Unit, float] = ()


class LimitTerm(NamedTuple):
    """One line of a table of limits. A bound that the line does not give is NaN."""

    limit: str
    min: float
    max: float
    term: str  # flow, p or q
    bus: int
    to_bus: int | None
    id: str
    weight: float
    file: str | None = None
    line: int | None = None

    def fault(self, cause: str) -> Fault:
        """A fault of this term's limit, at its file and line."""
        return Fault(f"limit {self.limit!r} {cause}", self.file, self.line)


def terms_of_limits(limits: Iterable[Limit]) -> list[LimitTerm]:
    """These limits as the lines of a table. Raises `InputError` for one that is malformed."""
    terms: list[LimitTerm] = []
    names = set()
    for limit in limits:
        if not isinstance(limit, Limit):
            raise InputError(f"limits must be a file or a list of gridward.Limit, not {limit!r}")
        if limit.name in names:
            raise InputError(f"two limits are named {limit.name!r}")
        names.add(limit.name)
        own = list(_terms_of(limit))
        if not own:
            raise InputError(f"limit {limit.name!r} has no flow, p or q")
        terms += own
    return terms


def _terms_of(limit: Limit) -> Iterator[LimitTerm]:
    def number(what: str, value: Any) -> float:
        if not isinstance(value, Real) or math.isnan(value):
            raise InputError(f"limit {limit.name!r} needs a number for {what}, not {value!r}")
        return float(value)

    lower, upper = number("min", limit.min), number("max", limit.max)
    for term, buses, form in (
        ("flow", 2, "(bus, to_bus) or (bus, to_bus, circuit)"),
        ("p", 1, "bus or (bus, id)"),
        ("q", 1, "bus or (bus, id)"),
    ):
        given = getattr(limit, term)
        if not isinstance(given, Iterable):
            raise InputError(f"limit {limit.name!r} needs a list or a mapping for {term}")
        for key in given:
            parts = tuple(key) if isinstance(key, tuple | list) else (key,)
            numbers, label = parts[:buses], parts[buses:]
            if len(label) > 1 or [isinstance(n, Integral) for n in numbers] != [True] * buses:
                raise InputError(f"limit {limit.name!r} has the {term} {key!r}; write {form}")
            weight = number("a weight", given[key]) if isinstance(given, Mapping) else 1.0
            bus, to_bus = int(numbers[0]), int(numbers[1]) if buses == 2 else None
            element_id = "".join(map(str, label))
            yield LimitTerm(str(limit.name), lower, upper, term, bus, to_bus, element_id, weight)


def with_limits(network: Network, terms: Sequence[LimitTerm]) -> Network:
    """`network` with these limits too. Raises `InputError` with all their faults."""
    if not terms:
        return network
    by_limit: dict[str, list[LimitTerm]] = {}
    for term in terms:
        by_limit.setdefault(term.limit, []).append(term)
    resolver = _LimitResolver(network)
    limits = [resolver.limit(own) for own in by_limit.values()]
    if resolver.faults:
        raise InputError(sorted(resolver.faults, key=lambda fault: fault.line or 0))
    warnings = (*network.warnings, *dict.fromkeys(resolver.warnings))
    return replace(network, linear_limits=(*network.linear_limits, *limits), warnings=warnings)


class _LimitResolver:
    def __init__(self, network: Network) -> None:
        self._network, self._names = network, Names(network)
        self.faults: list[Fault] = []
        self.warnings: list[str] = []

    def limit(self, terms: list[LimitTerm]) -> LinearLimit:
        first, known_faults = terms[0], len(self.faults)
        low, high = self._bound(terms, "min", -math.inf), self._bound(terms, "max", math.inf)
        if low == -math.inf and high == math.inf:
            self.faults.append(first.fault("has neither a min nor a max"))
        elif low > high or low == math.inf or high == -math.inf:
            self.faults.append(first.fault(f"has no room between min {low:g} and max {high:g}"))
        mva = self._network.base_mva
        limit = LinearLimit(f"limit {first.limit}", low / mva, high / mva)
        for term in terms:
            try:
                self._add(limit, term)
            except UnknownNameError as unknown:
                self.faults.append(term.fault(f"names an element that the case lacks: {unknown}"))
        weights = limit.p, limit.q, limit.flow_from, limit.flow_to
        if len(self.faults) == known_faults and not any(any(w.values()) for w in weights):
            self.faults.append(first.fault("has no term that is in service and has a weight"))
        return limit

    def _bound(self, terms: list[LimitTerm], side: str, default: float) -> float:
        given = [term for term in terms if not math.isnan(getattr(term, side))]
        bound: float = getattr(given[0], side) if given else default
        for term in given:
            if (other := getattr(term, side)) != bound:
                self.faults.append(term.fault(f"has both {bound:g} and {other:g} as its {side}"))
        return bound

    def _add(self, limit: LinearLimit, term: LimitTerm) -> None:
        if not math.isfinite(term.weight):
            self.faults.append(term.fault("has a weight that is not finite"))
        if term.term == "flow" and term.to_bus is not None:
            number, from_bus = self._network.buses.number, self._network.branches.from_bus
            found = self._names.branches(term.bus, term.to_bus, term.id)
            sums = [
                limit.flow_from if i == IDLE or number[from_bus[i]] == term.bus else limit.flow_to
                for i in found
            ]
        elif term.term in ("p", "q") and term.to_bus is None:
            found = self._names.units(term.bus, term.id)
            sums = [limit.p if term.term == "p" else limit.q] * len(found)
        else:
            self.faults.append(term.fault("needs a flow with a to_bus, or a p or q without one"))
            return
        if set(found) == {IDLE}:
            self.warnings.append(f"In limit {term.limit}, what is out of service counts as zero.")
        for weights, i in zip(sums, found, strict=True):
            if i != IDLE:
                weights[i] = weights.get(i, 0.0) + term.weight
