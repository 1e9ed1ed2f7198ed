"""From the events and rules of a contingency file to the contingencies of a network."""

import re
from itertools import combinations
from pathlib import Path

from gridward.arrays import Bools
from gridward.errors import Fault, InputError
from gridward.formats.contingencies.con_syntax import ConFile, Rule, read_con
from gridward.formats.contingencies.names import BusName, Catalogue, Event, Return, Unapplied
from gridward.formats.contingencies.singles import branch_outages, unit_outages
from gridward.formats.contingencies.subsystems import UnusableSubsystemError, subsystem_buses
from gridward.formats.contingencies.tables import read_exago_list, read_list
from gridward.formats.text import MATLAB_SUFFIXES, check_count, excerpt, read_text, suffix_of
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency
from gridward.grid.wording import counted, listing

Listed = tuple[tuple[Contingency, ...], tuple[str, ...]]  # with warnings

_MOST_FAULTS = 30
_MOST_NAMED = 100
_ONLY_OUTAGES = "but only outages are modelled"
_CON_START = re.compile(r"^[ \t]*(?:END[ \t]*$|SINGLE[ \t])", re.IGNORECASE | re.MULTILINE)


def read_contingency_file(path: Path, network: Network, *, strict: bool = False) -> Listed:
    """An event that cannot be applied is left out with a warning, unless none can.

    With `strict`, as for the list of a GO case, it is a fault, and so is a missing last END.
    """
    suffix, warnings = suffix_of(path), list[str]()
    if suffix in MATLAB_SUFFIXES:
        from gridward.formats.matpower.changes import read_change_table

        return read_change_table(path, network)
    if suffix == ".con" or (suffix != ".csv" and _CON_START.search(read_text(path))):
        con = read_con(path)
    else:
        events, warnings = read_exago_list(path) if suffix == ".cont" else read_list(path)
        con = ConFile([*events], is_closed=True)
    matching = _Matching(path, network, con)
    faults = con.faults
    has_outages = any(each.branches or each.generators for each in matching.found)
    if strict or not matching.found or (matching.misfits and not has_outages):
        faults += matching.misfits + matching.doubts
        if strict and not (con.is_closed or con.faults):
            faults.append(
                Fault("the closing END is missing: the file is cut off", str(path), con.last_line)
            )
        if not (faults or matching.found or con.is_closed):
            faults.append(Fault("the file lists no contingency", str(path), 1))
    if faults:
        faults.sort(key=lambda fault: fault.line or 0)
        if len(faults) > _MOST_FAULTS:
            faults[_MOST_FAULTS:] = [Fault(f"and {len(faults) - _MOST_FAULTS} more", str(path))]
        raise InputError(faults)
    return tuple(matching.found), (*warnings, *matching.warnings())


class _Matching:
    def __init__(self, path: Path, network: Network, con: ConFile) -> None:
        self._path, self._network, self._con = path, network, con
        self._catalogue = Catalogue(network)
        self.found: list[Contingency] = []
        self.misfits: list[Fault] = []  # why an event, a rule or a statement is left out
        self.doubts: list[Fault] = []  # about what is kept
        self._left_out = 0
        self._idle: list[str] = []
        self._labels: dict[str, int] = {}  # how often each was given
        for line, text in con.unknown:
            self.misfits.append(self._fault(line, f"{excerpt(text)} is not a known statement"))
        for line in con.dispatch_lines:
            self.doubts.append(self._fault(line, "the study's response replaces this DISPATCH"))
        self._skipped: set[int] = set()
        for line, name in con.skipped:
            if (found := self._catalogue.find(name)) is None:
                self.doubts.append(self._fault(line, f"SKIP names {name}, which the case lacks"))
            else:
                self._skipped.update(found.branches)
        for entry in con.entries:
            if isinstance(entry, Event):
                self._add_event(entry)
            else:
                self._add_rule(entry)

    def _fault(self, line: int, cause: str) -> Fault:
        return Fault(cause, str(self._path), line)

    def warnings(self) -> list[str]:
        def told(faults: list[Fault]) -> str:
            texts = [f"line {f.line}: {f.cause}" for f in sorted(faults, key=lambda f: f.line or 0)]
            more = [f"and {len(texts) - _MOST_NAMED} more"] * (len(texts) > _MOST_NAMED)
            return "; ".join(texts[:_MOST_NAMED] + more)

        name, warnings = self._path.name, []
        if self.misfits:
            what = f"{self._left_out:,} of the events and rules in {name} are NOT STUDIED"
            what = what if self._left_out else f"Left out of {name}"
            warnings.append(f"{what}: {told(self.misfits)}.")
        if self.doubts:
            count = counted(len(self.doubts), "statement")
            warnings.append(f"{count} of {name} not applied as written: {told(self.doubts)}.")
        if not self._con.is_closed:
            warnings.append(f"{name} has no closing END; it may be cut off.")
        if self._idle:
            warnings.append(
                f"Named in {name} but out of service already, so losing them changes nothing: "
                f"{listing(self._idle)}."
            )
        return warnings

    def _add_event(self, event: Event) -> None:
        """An event that has only idle elements stays in the list, and changes nothing."""
        branches: dict[int, None] = {}
        generators: dict[int, None] = {}
        misfits, ignored, idle, has_outage = [], [], [], False
        for line, action in event.actions:
            if isinstance(action, Unapplied):
                text = f"has {excerpt(action.text)}"
                if action.is_known:
                    ignored.append(self._about(event, line, f"{text}, {_ONLY_OUTAGES}"))
                else:
                    misfits.append(self._about(event, line, f"{text}, of no known form"))
                continue
            name = action.name if isinstance(action, Return) else action
            if (found := self._catalogue.find(name)) is None:
                misfits.append(self._about(event, line, f"names {name}, which is not in the case"))
            elif name is action:
                has_outage = True
                branches |= dict.fromkeys(found.branches)
                generators |= dict.fromkeys(found.generators)
                if not any(found):
                    idle.append(f"{name} ({event.label})")
            elif any(found):  # in service already, unless this event has just opened it
                branches = {i: None for i in branches if i not in found.branches}
                generators = {i: None for i in generators if i not in found.generators}
            else:
                ignored.append(self._about(event, line, f"restores {name}, {_ONLY_OUTAGES}"))
        if misfits or (ignored and not has_outage):
            self.misfits += misfits or ignored
            self._left_out += 1
            return
        self.doubts += ignored
        self._idle += idle
        if not event.actions:
            self.doubts.append(self._about(event, event.line, "names nothing"))
        label = event.label
        while label in self._labels:
            self._labels[event.label] += 1
            label = f"{event.label}#{self._labels[event.label]}"
        if label != event.label:
            self.doubts.append(
                self._about(event, event.line, f"is there twice, and becomes {label}")
            )
        self._labels[label] = 1
        self.found.append(Contingency(tuple(branches), tuple(generators), label=label))

    def _about(self, event: Event, line: int, text: str) -> Fault:
        return self._fault(line, f"contingency {event.label} {text}")

    def _add_rule(self, rule: Rule) -> None:
        try:
            singles = self._singles(
                rule, subsystem_buses(self._path, rule.subsystem, self._network.buses)
            )
            if len(singles) <= rule.is_double:
                raise UnusableSubsystemError(f"the subsystem {rule.subsystem} has no such outage")
        except UnusableSubsystemError as error:
            self.misfits.append(self._fault(rule.line, str(error)))
            self._left_out += 1
            return
        count = len(singles) * (len(singles) - 1) / 2 if rule.is_double else len(singles)
        check_count(len(self.found) + count, "contingencies", str(self._path), rule.line)
        for parts in combinations(singles, 1 + rule.is_double):
            label = "+".join(part.label for part in parts)
            if label not in self._labels:  # subsystems may overlap
                branches = {i for part in parts for i in part.branches}
                generators = {i for part in parts for i in part.generators}
                lost = tuple(sorted(branches)), tuple(sorted(generators))
                self.found.append(Contingency(*lost, label=label))
                self._labels[label] = 1

    def _singles(self, rule: Rule, inside: Bools) -> list[Contingency]:
        network, branches, buses = self._network, self._network.branches, self._network.buses
        if rule.kind == "unit":
            is_inside = inside[network.generators.bus]
            return [each for each in unit_outages(network) if is_inside[each.generators[0]]]
        if rule.kind == "bus":
            numbers = buses.number[inside & ~network.is_star].tolist()
            attached = {number: self._catalogue.find(BusName(number)) for number in numbers}
            return [Contingency(*found, label=f"bus_{n}") for n, found in attached.items() if found]

        def is_chosen(outage: Contingency) -> bool:
            ends = [end[i] for i in outage.branches for end in (branches.from_bus, branches.to_bus)]
            own = [bus for bus in ends if not network.is_star[bus]]
            if rule.by_lowest_winding and len(own) < len(ends) and buses.base_kv is not None:
                own = [own[buses.base_kv[own].argmin()]]
            within = inside[own]
            fits = within.all() if rule.kind == "branch" else within.any() and not within.all()
            return bool(fits) and self._skipped.isdisjoint(outage.branches)

        return list(filter(is_chosen, branch_outages(network)))
