"""Reading a contingency file, and looking its names and rules up in a network."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

from gridward.arrays import Bools
from gridward.errors import Fault, InputError
from gridward.formats.contingencies.con_syntax import ParsedList, SubsystemRule, read_con
from gridward.formats.contingencies.names import (
    BusName,
    Catalogue,
    ListedContingency,
    Restoration,
    Unapplied,
)
from gridward.formats.contingencies.singles import branch_outages, unit_outages
from gridward.formats.contingencies.subsystems import UnusableSubsystemError, subsystem_buses
from gridward.formats.contingencies.tables import read_exago_list, read_list
from gridward.formats.text import MATLAB_SUFFIXES, check_count, excerpt, read_text, suffix_of
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency, NetworkChange, Scaling
from gridward.grid.wording import counted, listing

ContingenciesAndWarnings = tuple[tuple[Contingency, ...], tuple[str, ...]]

_MOST_FAULTS = 30
_MOST_NAMED = 100
_ONLY_OUTAGES = "but only outages are modelled"
_CON_START = re.compile(r"^[ \t]*(?:END[ \t]*$|SINGLE[ \t])", re.IGNORECASE | re.MULTILINE)


def read_contingency_file(
    path: Path, network: Network, *, strict: bool = False
) -> ContingenciesAndWarnings:
    """The contingencies of a file of any of the known formats, and warnings about them.

    One that cannot be applied is left out with a warning, unless none can. With `strict`, as for
    the list of a GO case, it is a fault, and so is a missing last END.
    """
    suffix, warnings = suffix_of(path), list[str]()
    if suffix in MATLAB_SUFFIXES:
        from gridward.formats.matpower.changes import read_change_table

        return read_change_table(path, network)
    if suffix == ".con" or (suffix != ".csv" and _CON_START.search(read_text(path))):
        con = read_con(path)
    else:
        contingencies, warnings = read_exago_list(path) if suffix == ".cont" else read_list(path)
        con = ParsedList([*contingencies], is_closed=True)
    resolver = _ListResolver(path, network, con)
    faults = con.faults
    has_outages = any(not _is_empty(each) for each in resolver.found)
    if strict or not resolver.found or (resolver.omissions and not has_outages):
        faults += resolver.omissions + resolver.caveats
        if strict and not (con.is_closed or con.faults):
            faults.append(
                Fault("the closing END is missing: the file is cut off", str(path), con.last_line)
            )
        if not (faults or resolver.found or con.is_closed):
            faults.append(Fault("the file lists no contingency", str(path), 1))
    if faults:
        faults.sort(key=lambda fault: fault.line or 0)
        if len(faults) > _MOST_FAULTS:
            faults[_MOST_FAULTS:] = [Fault(f"and {len(faults) - _MOST_FAULTS} more", str(path))]
        raise InputError(faults)
    return tuple(resolver.found), (*warnings, *resolver.warnings())


def _is_empty(change: NetworkChange) -> bool:
    return not (change.branches or change.generators or change.changes_injections)


class _ChangeBuilder:
    """The statements of one contingency so far. Elements keep the order of their first mention."""

    def __init__(self) -> None:
        # For each field of `NetworkChange`, the share that remains of each element.
        self._factors: dict[str, dict[int, float]] = defaultdict(dict)

    def add(self, change: NetworkChange) -> None:
        for table, scalings in _scalings(change).items():
            self._factors[table].update(scalings)

    def take_back(self, change: NetworkChange) -> None:
        for table, scalings in _scalings(change).items():
            for element, _ in scalings:
                self._factors[table].pop(element, None)

    def as_contingency(self, label: str) -> Contingency:
        factors = self._factors
        return Contingency(
            branches=tuple(factors["branches"]),
            generators=tuple(factors["generators"]),
            loads=tuple(map(Scaling._make, factors["loads"].items())),
            shunts=tuple(map(Scaling._make, factors["shunts"].items())),
            fixed_generators=tuple(map(Scaling._make, factors["fixed_generators"].items())),
            label=label,
        )


def _scalings(change: NetworkChange) -> dict[str, Sequence[tuple[int, float]]]:
    return {
        "branches": [(i, 0.0) for i in change.branches],
        "generators": [(i, 0.0) for i in change.generators],
        "loads": change.loads,
        "shunts": change.shunts,
        "fixed_generators": change.fixed_generators,
    }


class _ListResolver:
    """Turns a parsed list into contingencies, and collects what it cannot apply."""

    def __init__(self, path: Path, network: Network, con: ParsedList) -> None:
        self._path, self._network, self._con = path, network, con
        self._catalogue = Catalogue(network)
        self.found: list[Contingency] = []
        self.omissions: list[Fault] = []  # why a contingency, rule or statement is left out
        self.caveats: list[Fault] = []  # about what is kept
        self._left_out = 0
        self._idle: list[str] = []
        self._labels: dict[str, int] = {}  # how often each was given
        for line, text in con.unknown:
            self.omissions.append(self._fault(line, f"{excerpt(text)} is not a known statement"))
        for line in con.dispatch_lines:
            self.caveats.append(self._fault(line, "the study's response replaces this DISPATCH"))
        self._skipped: set[int] = set()
        for line, name in con.skipped:
            if (found := self._catalogue.find(name)) is None:
                self.caveats.append(self._fault(line, f"SKIP names {name}, which the case lacks"))
            else:
                self._skipped.update(found.branches)
        for entry in con.entries:
            if isinstance(entry, ListedContingency):
                self._add_contingency(entry)
            else:
                self._add_rule(entry)

    def _fault(self, line: int, cause: str) -> Fault:
        return Fault(cause, str(self._path), line)

    def warnings(self) -> list[str]:
        def described(faults: list[Fault]) -> str:
            texts = [f"line {f.line}: {f.cause}" for f in sorted(faults, key=lambda f: f.line or 0)]
            more = [f"and {len(texts) - _MOST_NAMED} more"] * (len(texts) > _MOST_NAMED)
            return "; ".join(texts[:_MOST_NAMED] + more)

        name, warnings = self._path.name, []
        if self.omissions:
            what = f"{self._left_out:,} of the contingencies and rules in {name} are NOT STUDIED"
            what = what if self._left_out else f"Left out of {name}"
            warnings.append(f"{what}: {described(self.omissions)}.")
        if self.caveats:
            count = counted(len(self.caveats), "statement")
            warnings.append(f"{count} of {name} not applied as written: {described(self.caveats)}.")
        if not self._con.is_closed:
            warnings.append(f"{name} has no closing END; it may be cut off.")
        if self._idle:
            warnings.append(
                f"Named in {name} but out of service already, so losing them changes nothing: "
                f"{listing(self._idle)}."
            )
        return warnings

    def _add_contingency(self, listed: ListedContingency) -> None:
        """Add one, or note why not. One whose elements are all out of service changes nothing."""
        change, has_outage = _ChangeBuilder(), False
        omissions, ignored, idle = [], [], []
        for line, action in listed.actions:
            if isinstance(action, Unapplied):
                text = f"has {excerpt(action.text)}"
                if action.is_known:
                    ignored.append(self._about(listed, line, f"{text}, {_ONLY_OUTAGES}"))
                else:
                    omissions.append(self._about(listed, line, f"{text}, of no known form"))
                continue
            name = action.name if isinstance(action, Restoration) else action
            if (found := self._catalogue.find(name)) is None:
                omissions.append(
                    self._about(listed, line, f"names {name}, which is not in the case")
                )
            elif name is action:
                has_outage = True
                change.add(found)
                if _is_empty(found):
                    idle.append(f"{name} ({listed.label})")
            elif not _is_empty(found):  # in service already, unless this contingency removed it
                change.take_back(found)
            else:
                ignored.append(self._about(listed, line, f"restores {name}, {_ONLY_OUTAGES}"))
        if omissions or (ignored and not has_outage):
            self.omissions += omissions or ignored
            self._left_out += 1
            return
        self.caveats += ignored
        self._idle += idle
        if not listed.actions:
            self.caveats.append(self._about(listed, listed.line, "names nothing"))
        label = listed.label
        while label in self._labels:
            self._labels[listed.label] += 1
            label = f"{listed.label}#{self._labels[listed.label]}"
        if label != listed.label:
            self.caveats.append(
                self._about(listed, listed.line, f"is there twice, and becomes {label}")
            )
        self._labels[label] = 1
        self.found.append(change.as_contingency(label))

    def _about(self, listed: ListedContingency, line: int, text: str) -> Fault:
        return self._fault(line, f"contingency {listed.label} {text}")

    def _add_rule(self, rule: SubsystemRule) -> None:
        """Add the contingencies that a rule stands for, or note why there are none."""
        try:
            singles = self._singles(
                rule, subsystem_buses(self._path, rule.subsystem, self._network.buses)
            )
            if len(singles) <= rule.is_double:
                raise UnusableSubsystemError(f"the subsystem {rule.subsystem} has no such outage")
        except UnusableSubsystemError as error:
            self.omissions.append(self._fault(rule.line, str(error)))
            self._left_out += 1
            return
        count = len(singles) * (len(singles) - 1) / 2 if rule.is_double else len(singles)
        check_count(len(self.found) + count, "contingencies", str(self._path), rule.line)
        for parts in combinations(singles, 1 + rule.is_double):
            label = "+".join(part.label for part in parts)
            if label not in self._labels:  # subsystems may overlap
                branches = {i for part in parts for i in part.branches}
                generators = {i for part in parts for i in part.generators}
                self.found.append(
                    Contingency(tuple(sorted(branches)), tuple(sorted(generators)), label=label)
                )
                self._labels[label] = 1

    def _singles(self, rule: SubsystemRule, inside: Bools) -> list[Contingency]:
        """The loss of each element that a rule covers, given the buses `inside` its subsystem."""
        network, branches, buses = self._network, self._network.branches, self._network.buses
        if rule.kind == "unit":
            is_inside = inside[network.generators.bus]
            return [each for each in unit_outages(network) if is_inside[each.generators[0]]]
        if rule.kind == "bus":
            numbers = buses.number[inside & ~network.is_star].tolist()
            attached = {number: self._catalogue.find(BusName(number)) for number in numbers}
            return [
                Contingency(found.branches, found.generators, label=f"bus_{number}")
                for number, found in attached.items()
                if found
            ]

        def is_chosen(outage: Contingency) -> bool:
            ends = [end[i] for i in outage.branches for end in (branches.from_bus, branches.to_bus)]
            own = [bus for bus in ends if not network.is_star[bus]]
            if rule.by_lowest_winding and len(own) < len(ends) and buses.base_kv is not None:
                own = [own[buses.base_kv[own].argmin()]]
            within = inside[own]
            fits = within.all() if rule.kind == "branch" else within.any() and not within.all()
            return bool(fits) and self._skipped.isdisjoint(outage.branches)

        return list(filter(is_chosen, branch_outages(network)))
