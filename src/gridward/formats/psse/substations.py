"""What the node-breaker data of a RAW file adds to its buses."""

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.formats.numerals import as_number
from gridward.formats.psse.layouts import RawCase
from gridward.formats.psse.records import Records
from gridward.grid.islands import components
from gridward.grid.rows import positions


def coordinates(raw: RawCase, numbers: Ints) -> Floats | None:
    """Each bus's longitude and latitude: its substation's, or NaN. Zero and zero mean none."""
    stations, nodes = raw["sub"], raw["subnode"]
    places = np.column_stack([stations.lenient(name, 0.0) for name in ("long", "lati")])
    is_given = places.any(axis=1) & (np.abs(places) <= [180, 90]).all(axis=1)
    place_of = dict(zip(stations.lenient("isub", 0.0)[is_given], places[is_given], strict=True))
    found = np.full((len(numbers), 2), np.nan)
    for bus, (station, _) in zip(
        positions(numbers, nodes.whole("ibus")), _nodes(nodes), strict=True
    ):
        if bus >= 0 and station in place_of:
            found[bus] = place_of[station]
    return None if np.isnan(found).all() else found


def split_buses(raw: RawCase) -> list[int]:
    """The buses whose equipment stands on nodes that closed switches do not join."""
    nodes, switches, terminals = raw["subnode"], raw["subswd"], raw["subterm"]
    if not len(nodes):
        return []
    live = zip(_nodes(nodes), nodes.whole("stat", 1), strict=True)
    index = {key: i for i, (key, status) in enumerate(live) if status}
    a, b = (
        np.array([index.get(key, -1) for key in _nodes(switches, end)], np.int64)
        for end in ("inode", "jnode")
    )
    closed = (switches.whole("stat", 1) != 0) & (a >= 0) & (b >= 0)
    piece = components(len(nodes), a[closed], b[closed])
    pieces: dict[int, set[int]] = {}
    for bus, key in zip(terminals.whole("ibus").tolist(), _nodes(terminals), strict=True):
        pieces.setdefault(bus, set()).add(piece[index[key]] if key in index else -1)
    return [bus for bus, found in pieces.items() if len(found) > 1]


def _nodes(records: Records, field: str = "inode") -> list[tuple[float, int]]:
    """The substation and the node that each record names."""
    assert records.parent is not None
    stations = map(as_number, records.parent.tolist())
    return list(zip(stations, records.whole(field).tolist(), strict=True))
