"""What a security study keeps of each post-contingency state, and its file."""

import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from gridward.arrays import Floats, Ints, Ragged, Texts
from gridward.errors import Fault, InputError
from gridward.grid.compressed_state import CompressedState, FullState
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.results.point import match_rows
from gridward.runtime.atomic import atomic_write

STATES_FILE = "states.npz"

# The fields of a `CompressedState` that list buses, each with those that hold values for them.
_LISTS = {
    "at_q_min": (),
    "at_q_max": (),
    "pinned": ("pinned_vm",),
    "moved_shunts": ("moved_b",),
    "balance_slack": ("slack_p", "slack_q"),
}
# The file keeps the names that format 1 gave to these fields.
_STORED_NAMES = {"balance_slack": "booked", "slack_p": "booked_p", "slack_q": "booked_q"}
_BY_BUS, _BY_GENERATOR = ("vm", "va", "switched_b"), ("p", "q")


@dataclass(frozen=True, eq=False)
class ContingencyStates:
    """One entry per contingency, and the user's names for the positions that the entries use."""

    entries: Sequence[CompressedState | FullState]
    bus_number: Ints
    generator_bus: Ints
    generator_id: Texts

    @classmethod
    def of(cls, network: Network, entries: Sequence[CompressedState | FullState]) -> Self:
        number, generators = network.buses.number, network.generators
        return cls(entries, number, number[generators.bus], np.asarray(generators.id, str))

    def on(self, network: Network) -> Sequence[CompressedState | FullState]:
        """The entries, with the positions that their buses and generators have in `network`."""
        own = self.of(network, ())
        bus = match_rows(STATES_FILE, "bus", self._buses(), own._buses())
        unit = match_rows(STATES_FILE, "generator", self._generators(), own._generators())
        position = np.argsort(bus)

        def moved(entry: CompressedState | FullState) -> CompressedState | FullState:
            if isinstance(entry, CompressedState):
                lists: dict[str, Any] = {name: position[getattr(entry, name)] for name in _LISTS}
                return replace(entry, **lists)
            s = entry.state
            state = State(s.vm[bus], s.va[bus], s.switched_b[bus], s.p[unit], s.q[unit])
            return FullState(state, entry.delta)

        in_order = (np.diff(bus) > 0).all() and (np.diff(unit) > 0).all()
        return self.entries if in_order else [moved(entry) for entry in self.entries]

    def _buses(self) -> list[tuple[Any, ...]]:
        return list(zip(self.bus_number.tolist(), strict=True))

    def _generators(self) -> list[tuple[Any, ...]]:
        return list(zip(self.generator_bus.tolist(), self.generator_id.tolist(), strict=True))

    def write(self, path: Path) -> None:
        with atomic_write(path) as file:
            np.savez_compressed(file, **self.pack())

    def pack(self) -> dict[str, Any]:
        """The arrays of the file, by name."""
        compressed_states = [entry for entry in self.entries if isinstance(entry, CompressedState)]
        whole = [entry.state for entry in self.entries if isinstance(entry, FullState)]
        arrays: dict[str, Any] = {
            "bus_number": self.bus_number,
            "generator_bus": self.generator_bus,
            "generator_id": self.generator_id,
            "delta": np.array([entry.delta for entry in self.entries], float),
            "is_whole": np.array([isinstance(entry, FullState) for entry in self.entries], bool),
            "unchanged": np.array([compressed.unchanged for compressed in compressed_states], bool),
        }
        for name, companions in _LISTS.items():
            lists = Ragged.of(getattr(compressed, name) for compressed in compressed_states)
            key = _STORED_NAMES.get(name, name)
            arrays[f"{key}_start"], arrays[key] = lists.start, lists.items.astype(np.int32)
            for companion in companions:
                parts = (getattr(compressed, companion) for compressed in compressed_states)
                arrays[_STORED_NAMES.get(companion, companion)] = np.concatenate(
                    [np.empty(0), *parts]
                )
        for name in (*_BY_BUS, *_BY_GENERATOR):
            arrays[name] = np.array([getattr(state, name) for state in whole], float)
        return arrays

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                return cls.unpack(dict(archive))
        except OSError as error:
            raise InputError(Fault(f"cannot be read: {error.strerror}", str(path))) from None
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
            raise InputError(Fault("is damaged", str(path))) from None

    @classmethod
    def unpack(cls, arrays: Mapping[str, Any]) -> Self:
        """The inverse of `pack`. Kernels index with these numbers unchecked, so all are checked."""

        def shaped(name: str, dtype: type, *shape: int) -> Any:
            stored = arrays[_STORED_NAMES.get(name, name)]
            return stored.astype(dtype, casting="same_kind").reshape(shape)

        is_whole = shaped("is_whole", bool, -1)
        delta: Floats = shaped("delta", float, len(is_whole))
        number, at = shaped("bus_number", np.int64, -1), shaped("generator_bus", np.int64, -1)
        count = int(is_whole.sum())
        whole = State(
            *(shaped(name, float, count, len(number)) for name in _BY_BUS),
            *(shaped(name, float, count, len(at)) for name in _BY_GENERATOR),
        )
        pieces = {"unchanged": shaped("unchanged", bool, len(is_whole) - count).tolist()}
        for name, companions in _LISTS.items():
            start = shaped(
                f"{_STORED_NAMES.get(name, name)}_start", np.int64, len(is_whole) - count + 1
            )
            buses = shaped(name, np.int64, start[-1])
            if (
                start[0]
                or (np.diff(start) < 0).any()
                or ((buses < 0) | (buses >= len(number))).any()
            ):
                raise ValueError(name)
            pieces[name] = np.split(buses, start[1:-1])
            for companion in companions:
                pieces[companion] = np.split(shaped(companion, float, len(buses)), start[1:-1])

        rank = np.where(is_whole, np.cumsum(is_whole), np.cumsum(~is_whole)) - 1
        entries = [
            FullState(whole.at(i), d)
            if kept_whole
            else CompressedState(delta=d, **{name: lists[i] for name, lists in pieces.items()})
            for kept_whole, i, d in zip(is_whole, rank, delta.tolist(), strict=True)
        ]
        return cls(entries, number, at, shaped("generator_id", str, len(at)))
