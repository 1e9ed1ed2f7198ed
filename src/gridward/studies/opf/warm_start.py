"""Warm starts of an OPF from an earlier result.

A result of this process still has its ordering, its symbolic factorisation and all its multipliers.
A stored one, or one of another grid with the same buses and units, has only its tables.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.costs import marginal_costs
from gridward.ac.model.dc_case import DcCase
from gridward.ac.model.first_guess import InitialGuess
from gridward.ac.model.transformers import OWN_VOLTAGES
from gridward.arrays import Floats, Ints
from gridward.grid.network import Network
from gridward.grid.rows import positions
from gridward.nlp.kkt import BlockKkt
from gridward.nlp.model import Model, WarmStart
from gridward.nlp.problem import InitialIterate, NlpSolution
from gridward.results.table import Table
from gridward.results.types import StudyResult, tables_of
from gridward.studies.opf.problem import OpfProblem
from gridward.verify import Kind

# After a change of more than this share, other limits bind, and a cold start takes fewer steps.
_LARGE_CHANGE = 0.04
# Changes that go both ways count for this much of one that moves everything the same way.
_SCATTERED = 1 / 3


@dataclass(frozen=True, eq=False)
class ReusableKkt:
    """A KKT system, which results hand on to each other. One solve at a time may use it."""

    kkt: BlockKkt
    equations: Ints  # rows are eliminated in an order that depends on which these are
    lock: threading.Lock = field(default_factory=threading.Lock)


@contextmanager
def kkt_for(model: Model, earlier: ReusableKkt | None) -> Iterator[ReusableKkt]:
    """`earlier` where it fits `model` and is free, or else a new one."""
    equations = np.flatnonzero(model.structure.row_lower == model.structure.row_upper)
    if earlier is None or not earlier.lock.acquire(blocking=False):
        yield ReusableKkt(model.kkt(), equations)
        return
    try:
        kkt = model.kkt(earlier.kkt if np.array_equal(equations, earlier.equations) else None)
        yield earlier if kkt is earlier.kkt else ReusableKkt(kkt, equations)
    finally:
        earlier.lock.release()


@dataclass(frozen=True, eq=False)
class OpfOptimum:
    """An optimum as the solver has it, for a warm start. A pickled result loses it."""

    problem: OpfProblem
    case: BaseCase | DcCase
    kkt: ReusableKkt
    solution: NlpSolution
    guess: InitialGuess  # the optimal state, with its taps and shifts

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def fits(self, network: Network, *, dc: bool) -> bool:
        """Whether the model is the same, and the network has the same elements in place."""

        def layout(of: Network) -> list[Ints]:
            return [of.buses.number, of.branches.from_bus, of.branches.to_bus, of.generators.bus]

        pairs = zip(layout(network), layout(self.problem.network), strict=True)
        return dc == self.problem.dc and all(np.array_equal(*pair) for pair in pairs)

    @property
    def warm_start(self) -> WarmStart:
        """Its variables and multipliers, by name.

        The voltages that stand for taps and shifts are left out. They are relative to the settings
        at which a model was built, and the next model is built at the optimal ones.
        """
        saved = self.case.model.warm_start_from(self.solution)
        return {name: group for name, group in saved.items() if name not in OWN_VOLTAGES}


def initial_barrier(
    problem: OpfProblem, guess: InitialGuess, before: Network | None
) -> float | None:
    """The barrier parameter for a start from `guess`, or None if too much has changed for one.

    It grows with the change since `guess` was optimal: its power mismatch as a share of the load,
    or the relative change of the marginal costs. `before` is the network that it was optimal for,
    where that is known.
    """
    network, costs = problem.network, problem.network.generators.p_cost
    found = problem.judge(guess.state).violations
    mismatch = found.amount[found.kind == Kind.P_MISMATCH]
    load = float(np.abs(network.buses.net_load().real).sum()) or 1.0
    change = max(abs(mismatch.sum()), _SCATTERED * np.abs(mismatch).sum()) / load
    if before is not None and costs is not None and before.generators.p_cost is not None:
        old, new = (marginal_costs(c, guess.state.p) for c in (before.generators.p_cost, costs))
        change = max(change, _SCATTERED * np.abs(new - old).sum() / (np.abs(old).sum() or 1.0))
    return float(np.clip(50 * change, 0.01, 1.0)) if change <= _LARGE_CHANGE else None


def stored_start(
    network: Network, case: BaseCase | DcCase, earlier: StudyResult, mu: float
) -> InitialIterate:
    """The model's own start, with the LMPs and shadow prices of `earlier` as its multipliers."""
    tables, start = tables_of(earlier), case.model.start(mu=mu)
    assert start.y is not None
    y, mva = start.y, network.base_mva

    def column(table: Table | None, key: str, wanted: Ints, name: str) -> Floats:
        if table is None or not {key, name} <= table.columns.keys():
            return np.zeros(len(wanted))
        found = positions(table[key], wanted)
        return np.nan_to_num(np.append(table[name].astype(float), 0.0)[found])

    def of_buses(name: str) -> Floats:
        return mva * column(tables["buses"], "bus", network.buses.number, name)

    def of_rated(name: str) -> Floats:
        return column(tables.get("branches"), "row", network.branches.row[case.rated], name)

    if not of_buses("price").any():
        return case.model.start()
    rating_price = mva * of_rated("shadow_price")
    if isinstance(case, DcCase):
        y[case.p_row] = of_buses("price")
        y[case.rating_rows] = rating_price * np.sign(of_rated("p_from_mw"))
    else:
        y[case.ac.p_row], y[case.ac.q_row] = of_buses("price"), of_buses("price_q")
        near, far = (
            np.hypot(of_rated(f"p_{e}_mw"), of_rated(f"q_{e}_mvar")) for e in ("from", "to")
        )
        # The end that carries more is the one at its rating.
        y[case.rating_rows] = rating_price[:, None] * np.column_stack([near >= far, near < far])
    return start
