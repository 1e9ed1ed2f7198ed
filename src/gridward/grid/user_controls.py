"""The taps, phase shifters and shunts that the user frees, and their translation to `Controls`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Literal

import numpy as np

from gridward.errors import Fault, InputError
from gridward.grid.controls import Controls, Ranges
from gridward.grid.names import IDLE, Names, UnknownNameError
from gridward.grid.network import Network

KINDS = ("tap", "shift", "shunt")


@dataclass(frozen=True)
class Control:
    """A tap ratio, a phase shift in degrees, or a shunt in Mvar at 1 pu, that an OPF may move.

    A transformer is named by both its buses; without `circuit`, all those between them are meant.
    """

    control: Literal["tap", "shift", "shunt"]
    bus: int
    to_bus: int | None = None
    circuit: str = ""
    _: KW_ONLY
    min: float
    max: float


# A control, and the file and line that it comes from.
Placed = tuple[Control, str | None, int | None]


def user_units(network: Network) -> dict[str, float]:
    """How many of the user's units make one of the network's, for each kind of control."""
    return {"tap": 1.0, "shift": 180 / math.pi, "shunt": network.base_mva}


def choose_controls(
    network: Network,
    listed: Iterable[Placed],
    taps: Sequence[float] | None = None,
    shifts: Sequence[float] | None = None,
) -> tuple[Controls, list[str]]:
    """The controls, and warnings. What is `listed` overrules the ranges `taps` and `shifts`."""
    branches, names, warnings = network.branches, Names(network), []
    chosen: dict[str, dict[int, Sequence[float]]] = {kind: {} for kind in KINDS}
    for kind, span, fits, noun in (
        ("tap", taps, branches.is_transformer, "transformer"),
        ("shift", shifts, branches.shift != 0, "branch with a phase shift"),
    ):
        if span is not None:
            if cause := _range_fault(kind, span):
                raise InputError(f"{kind}s {cause}")
            chosen[kind] = dict.fromkeys(np.flatnonzero(fits).tolist(), span)
            if not fits.any():
                warnings.append(f"No {kind} can move: the case has no {noun} in service.")

    faults, seen = [], set()
    for control, file, line in listed:
        try:
            for i in _positions(network, names, control):
                if i == IDLE:
                    warnings.append(f"Out of service, and so not moved: {_name(control)}.")
                elif (control.control, i) in seen:
                    raise InputError(f"{_name(control)} is listed twice")
                else:
                    seen.add((control.control, i))
                    chosen[control.control][i] = control.min, control.max
        except UnknownNameError as unknown:
            faults.append(Fault(f"the case has no {unknown}", file, line))
        except InputError as error:
            faults.append(Fault(str(error), file, line))
    if faults:
        raise InputError(faults)
    units = user_units(network)
    return Controls(
        taps=_ranges(chosen["tap"], units["tap"]),
        shifts=_ranges(chosen["shift"], units["shift"]),
        shunts=_ranges(chosen["shunt"], units["shunt"]),
    ), warnings


def _positions(network: Network, names: Names, control: Control) -> list[int]:
    if not isinstance(control, Control):
        raise InputError(f"controls must be a file or a list of gridward.Control, not {control!r}")
    kind, bus, to_bus = control.control, control.bus, control.to_bus
    if kind not in KINDS:
        raise InputError(f"a control is a tap, a shift or a shunt, not {kind!r}")
    if cause := _range_fault(kind, (control.min, control.max)):
        raise InputError(f"{_name(control)} {cause}")
    if kind == "shunt":
        if not isinstance(bus, Integral) or to_bus is not None or control.circuit:
            raise InputError("a shunt needs a bus number, and no to_bus or circuit")
        return [names.bus(bus)]
    if not (isinstance(bus, Integral) and isinstance(to_bus, Integral)):
        raise InputError(f"a {kind} needs the numbers of a bus and a to_bus")
    found = names.branches(bus, to_bus, str(control.circuit))
    found = [i for i in found if i == IDLE or network.branches.is_transformer[i]]
    if not found:
        raise InputError(f"branch {bus}-{to_bus} is not a transformer")
    return [i for i in found if i != IDLE] or [IDLE]


def _name(control: Control) -> str:
    if control.to_bus is None:
        return f"the {control.control} at bus {control.bus}"
    return f"the {control.control} of branch {control.bus}-{control.to_bus}"


def _range_fault(kind: str, span: Sequence[float]) -> str | None:
    is_pair = isinstance(span, Sequence) and len(span) == 2
    if not (is_pair and all(isinstance(end, Real) and math.isfinite(end) for end in span)):
        return f"must have two finite numbers as min and max, not {span!r}"
    if not span[0] < span[1]:
        return f"must have min below max, not {span[0]:g} and {span[1]:g}"
    return "must have a positive min" if kind == "tap" and span[0] <= 0 else None


def _ranges(spans: dict[int, Sequence[float]], unit: float) -> Ranges:
    at = np.array(sorted(spans), np.int64)
    lower, upper = np.array([spans[i] for i in at], float).reshape(-1, 2).T / unit
    return Ranges(at, lower, upper)
