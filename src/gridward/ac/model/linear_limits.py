"""Limits on weighted sums of outputs and of real flows, and on angle differences."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from gridward.ac.model.flows import Flows, Terminals
from gridward.arrays import Floats, Ints
from gridward.grid.network import Admittances, Branches, LinearLimit
from gridward.nlp.model import Model, Stage

# Condensing a row joins all its buses to each other, so longer rows go to the border.
_LONGEST_CONDENSED = 4


class LimitTerms(NamedTuple):
    """The terms of some linear limits in one quantity, one at each position of the arrays."""

    limit: Ints
    element: Ints
    weight: Floats


def terms_of(
    limits: Sequence[LinearLimit], quantity: Literal["p", "q", "flow_from", "flow_to"]
) -> LimitTerms:
    """The terms that these limits have in `quantity`."""
    listed = [
        (i, *term) for i, each in enumerate(limits) for term in getattr(each, quantity).items()
    ]
    limit, element, weight = np.array(listed, float).reshape(-1, 3).T
    return LimitTerms(limit.astype(np.int64), element.astype(np.int64), weight)


def add_linear_rows(model: Model, limits: Sequence[LinearLimit], p: Ints, q: Ints | None) -> Ints:
    """A row for each limit, with its terms in the outputs. The caller adds those in the flows."""
    lower, upper = np.array([(each.lower, each.upper) for each in limits]).reshape(-1, 2).T
    rows = model.rows("linear", np.arange(len(limits)), lower, upper, 0.0, [*map(_stage, limits)])
    on_p, on_q = terms_of(limits, "p"), terms_of(limits, "q")
    model.link(rows[on_p.limit], p[on_p.element], on_p.weight)
    if q is not None:
        model.link(rows[on_q.limit], q[on_q.element], on_q.weight)
    return rows


def _stage(limit: LinearLimit) -> Stage:
    """When the limit's row is eliminated from the KKT system."""
    if limit.flow_from or limit.flow_to or len(limit.p) + len(limit.q) > _LONGEST_CONDENSED:
        return Stage.BLOCK
    return Stage.THIRD if limit.lower == limit.upper else Stage.FIRST


def add_angle_rows(
    model: Model, branches: Branches, va: Ints, at: Ints, name: str = "angle"
) -> Ints:
    """A row for the angle difference across each of the branches `at`, within its limits."""
    rows = model.rows(name, at, branches.angle_min[at], branches.angle_max[at])
    model.link(rows, va[branches.from_bus[at]], 1.0)
    model.link(rows, va[branches.to_bus[at]], -1.0)
    return rows


class FlowSums:
    """A `Term` that adds weighted real flows to the rows of linear limits.

    Each flow is a branch of its own in a `Flows`, with that end's admittances weighted and the
    other end's at zero. Its real power goes to the limit's row, and its reactive power nowhere.
    """

    def __init__(
        self,
        limits: Sequence[LinearLimit],
        rows: Ints,
        admittances: Admittances,
        va: Ints,
        vm: Ints,
    ) -> None:
        """`va` and `vm` are the variables at the ends of every branch: (branches, 2)."""
        near, far = terms_of(limits, "flow_from"), terms_of(limits, "flow_to")
        limit, branch, weight = LimitTerms._make(map(np.concatenate, zip(near, far, strict=True)))
        is_from = np.arange(len(limit)) < len(near.limit)
        weights = 2 * [weight * is_from] + 2 * [weight * ~is_from]
        weighted = Admittances(*(y[branch] * w for y, w in zip(admittances, weights, strict=True)))
        ends, nowhere = np.arange(2 * len(limit)), len(rows)
        terminals = Terminals(
            va[branch].ravel(),
            vm[branch].ravel(),
            limit.repeat(2),
            np.full(len(ends), nowhere),
            np.zeros(len(ends), complex),
        )
        self._flows = flows = Flows(terminals, ends[::2], ends[1::2], weighted)
        self._rows, self._kept = rows, np.flatnonzero(flows.jacobian[0] != nowhere)
        self.jacobian = rows[flows.jacobian[0][self._kept]], flows.jacobian[1][self._kept]
        self.hessian = flows.hessian
        self._sums, self._y = np.zeros((2, nowhere + 1))
        self._entries = np.empty(len(flows.jacobian[0]))

    def values(self, x: Floats, rows: Floats) -> float:
        self._sums.fill(0.0)
        self._flows.values(x, self._sums)
        rows[self._rows] += self._sums[:-1]
        return 0.0

    def derivatives(
        self,
        x: Floats,
        weight: float,
        y: Floats,
        gradient: Floats,
        jacobian: Floats,
        hessian: Floats,
    ) -> None:
        self._y[:-1] = y[self._rows]
        self._flows.derivatives(x, weight, self._y, gradient, self._entries, hessian)
        jacobian[:] = self._entries[self._kept]
