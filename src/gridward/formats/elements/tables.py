"""From a network to its three tables, and from tables to a network."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gridward.errors import InputError
from gridward.formats.elements.columns import KEYS, user_columns, user_costs
from gridward.formats.elements.editing import edited
from gridward.formats.elements.matching import is_listed_in, keys_of
from gridward.formats.elements.rows import as_float
from gridward.formats.matpower.case import matpower_draft
from gridward.formats.matpower.fields import fields_of
from gridward.grid.assembly import assemble
from gridward.grid.findings import Findings
from gridward.grid.network import Network
from gridward.grid.redrafting import draft_of, reassembled
from gridward.grid.starting_angles import with_starting_angles

_ASSUMPTIONS = (
    "Unless the tables say otherwise, generators respond to an outage in proportion to Pmax, and "
    "emergency ratings are the normal ones.",
    "Emergency voltage limits are the normal ones.",
)


def to_tables(network: Network) -> dict[str, pd.DataFrame]:
    """The frames `buses`, `generators` and `branches`, indexed by their keys."""
    draft = draft_of(network)
    others: dict[str, dict[str, Any]] = {
        "buses": {"name": "" if draft.buses.name is None else draft.buses.name},
        "generators": {"cost": pd.Series(user_costs(draft), dtype=object)},
    }
    frames = {}
    for table, names in KEYS.items():
        keys = dict(zip(names, keys_of(draft, table), strict=True))
        frame = pd.DataFrame({**keys, **user_columns(draft, table), **others.get(table, {})})
        frames[table] = frame[is_listed_in(draft, table)].set_index(list(names))
    if not len(draft.injections.fixed_generators):
        frames["buses"] = frames["buses"].drop(
            columns=["fixed_generation_mw", "fixed_generation_mvar"]
        )
    return frames


def with_elements(network: Network, given: dict[str, object]) -> Network:
    """A copy of `network` with the rows of the tables `given` changed or added."""
    findings = Findings()
    return reassembled(network, edited(draft_of(network), given, findings), findings)


def from_tables(given: dict[str, object], base_mva: float, name: str) -> Network:
    """A network from the tables `given`, made by adding their rows to an empty case."""
    if not 1e-12 <= as_float(base_mva) <= 1e12:
        raise InputError(f"base_mva must be a positive number, not {base_mva!r}")
    nothing, findings = np.empty((0, 0)), Findings()
    empty = {
        "baseMVA": np.array([[float(base_mva)]]),
        "bus": nothing,
        "gen": nothing,
        "branch": nothing,
    }
    draft = matpower_draft(fields_of(empty, name, name, {}), name, findings)
    draft = edited(replace(draft, assumptions=_ASSUMPTIONS, extras=None), given, findings)
    if not draft.stored.va[~draft.buses.is_reference].any():
        draft = with_starting_angles(draft)
    return assemble(draft, findings)
