"""The linearised limits that the base case is solved with, and which of them are kept."""

from collections import defaultdict
from dataclasses import replace
from itertools import count

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.sensitivity import Adjoint, Columns
from gridward.arrays import Floats, Ints
from gridward.linalg.condensed import EMPTY
from gridward.linalg.ordering import minimum_degree
from gridward.nlp.model import Model, Stage
from gridward.nlp.problem import Solution
from gridward.parallel.scheduler import PerThread, chunks, schedule
from gridward.studies.scopf.assessment import HARMLESS, Assessment
from gridward.studies.scopf.cuts import Cut, Limit, Linearisation, point_of
from gridward.studies.scopf.setting import Setting

import os

# At most this many contingencies join in one round.
_NEW_EVENTS = int(os.environ.get("NE", 200))
# A cut is dropped after this many solves in which it did not bind.
_IDLE_SOLVES = int(os.environ.get("IDLE", 4))
# A new cut replaces an old one that points this nearly the same way.
_PARALLEL = float(os.environ.get("PAR", 0.98))


class Bundle:
    """A limit is only piecewise smooth in the base case, since generators reach theirs.

    So an old cut stays beside the new one where they differ, but is lowered until it charges
    nothing at the newest point: there, the new cut knows better.
    """

    def __init__(self, setting: Setting) -> None:
        self._setting, self._columns = setting, Columns(setting.network)
        self._adjoints = PerThread(lambda: Adjoint(setting.grid))
        self._cuts: dict[int, Cut] = {}  # by serial number, which warm starts go by
        self._idle: dict[int, int] = defaultdict(int)
        self._serials = count()
        self._point = np.empty(0)
        self._rows = np.empty(0, np.int64)

    def __len__(self) -> int:
        return len(self._cuts)

    @property
    def events(self) -> Ints:
        return np.unique([cut.limit.event for cut in self._cuts.values()]).astype(np.int64)

    def update(self, assessment: Assessment) -> None:
        """Linearise again at this point, and take in the contingencies that now hurt the most."""
        setting, base = self._setting, assessment.base
        self._point = point = point_of(setting, base)
        known: dict[int, dict[Limit, list[int]]] = defaultdict(lambda: defaultdict(list))
        for serial, cut in self._cuts.items():
            known[cut.limit.event][cut.limit].append(serial)
        refreshed = [k for k in known if k in assessment.entries]
        events = np.array([*refreshed, *self._newcomers(assessment, list(known))], np.int64)
        limits = {k: list(known[k]) for k in events.tolist()}

        def linearised(some: Ints) -> list[Cut]:
            adjoint, done = self._adjoints.get(), assessment.is_optimised
            return [
                cut
                for k, repair in zip(some.tolist(), assessment.repairs(some), strict=True)
                for cut in Linearisation(setting, adjoint, base, point, k, repair, done[k]).cuts(
                    limits[k]
                )
            ]

        old = dict(self._cuts)
        for serial, cut in old.items():
            if cut.limit.event in limits:
                self._cuts[serial] = replace(cut, bound=cut.bound + max(cut.breach(point), 0.0))
        run = setting.run
        for _, cuts in schedule(
            linearised, chunks(events, 8), workers=run.workers, deadline=run.deadline, in_order=True
        ):
            for cut in cuts:
                alike = [s for s in known[cut.limit.event][cut.limit] if _are_parallel(old[s], cut)]
                for serial in alike[1:]:
                    del self._cuts[serial]
                self._cuts[alike[0] if alike else next(self._serials)] = cut

    def _newcomers(self, assessment: Assessment, known: list[int]) -> list[int]:
        """The worst contingency for each broken element first, then the second worst, and so on."""
        found = assessment.verdicts.violations
        found = found.take(
            ~np.isin(found.event, known) & (assessment.penalty[found.event] > HARMLESS)
        )
        found = found.take(np.lexsort((-found.price, found.event)))
        found = found.take(np.unique(found.event, return_index=True)[1])
        penalty, cause = assessment.penalty[found.event], found.element * 4 + found.kind
        order = np.lexsort((-penalty, cause))
        rank = np.arange(len(order)) - np.searchsorted(cause[order], cause[order])
        chosen = order[np.argsort(-penalty[order] / (1 + rank) ** 2, kind="stable")[:_NEW_EVENTS]]
        return found.event[chosen].tolist()

    def add_to(self, model: Model, base: BaseCase) -> None:
        if not self._cuts:
            return
        serials, cuts = np.array(list(self._cuts)), list(self._cuts.values())
        weight = self._setting.pricing.contingency_weight
        bounds = [cut.bound for cut in cuts]
        self._rows = rows = model.rows("cut", serials, -np.inf, bounds, 0.0, Stage.BLOCK)
        owner = np.repeat(np.arange(len(cuts)), [len(cut.columns) for cut in cuts])
        columns = np.concatenate([cut.columns for cut in cuts])
        weights = np.concatenate([cut.weights for cut in cuts])
        model.link(rows[owner], self._variables(model, base, columns), weights)

        steps = [len(cut.widths) for cut in cuts]
        widths = np.concatenate([cut.widths for cut in cuts])
        prices = weight * np.concatenate([cut.prices for cut in cuts])
        filled = [
            np.clip(
                cut.breach(self._point) - np.append(0, np.cumsum(cut.widths[:-1])), 0, cut.widths
            )
            for cut in cuts
        ]
        # Cuts change from solve to solve, so their segments start from the breach, not from memory.
        name, ids = ("cut", next(self._serials)), np.arange(len(widths))
        model.segments(name, ids, rows.repeat(steps), 1.0, prices, widths, np.concatenate(filled))
        self._lay_out(model, owner, columns)

    def _variables(self, model: Model, base: BaseCase, columns: Ints) -> Ints:
        at, ac = self._columns, base.ac
        b = np.full(len(ac.vm), EMPTY)
        b[ac.shunt_buses] = ac.b
        responders = self._setting.events.participation != 0
        groups = np.unique(columns[columns >= len(at)]) - len(at)
        totals = np.full(len(responders), EMPTY)
        start = self._point[len(at) + groups]
        totals[groups] = model.variables("total", groups, -np.inf, np.inf, start, Stage.BLOCK)
        rows = model.rows("total", groups, 0.0, 0.0, 0.0, Stage.BLOCK)
        group, unit = np.nonzero(responders[groups])
        model.link(rows[group], base.p[unit], 1.0)
        model.link(rows, totals[groups], -1.0)
        return np.concatenate([ac.va, ac.vm, b, base.p, base.q, totals])[columns]

    def _lay_out(self, model: Model, owner: Ints, columns: Ints) -> None:
        """Cuts that touch the same part of the grid share a block, which is ordered like a bus."""
        grid, branches = self._setting.grid, self._setting.network.branches
        n, count_ = len(grid.order), len(self._rows)
        place = np.argsort(grid.order)
        on_bus = columns < len(self._columns)
        owner, bus = owner[on_bus], place[self._columns.bus[columns[on_bus]]]
        anchor = np.full(count_, n)
        np.minimum.at(anchor, owner, bus)
        order = np.argsort(anchor, kind="stable")
        lanes = np.append(self._rows[order], np.full(-count_ % 4, EMPTY)).reshape(-1, 4)
        model.add_blocks(np.empty((len(lanes), 0), np.int64), lanes)
        # The buses' blocks are added after these, in the grid's order.
        a = np.concatenate([np.argsort(order)[owner] // 4, len(lanes) + place[branches.from_bus]])
        b = len(lanes) + np.concatenate([bus, place[branches.to_bus]])
        model.order_blocks(minimum_degree(len(lanes) + n, a, b))

    def prune(self, solution: Solution) -> None:
        """Drop the cuts that have long had no say."""
        pricing = self._setting.pricing
        binds = solution.y[self._rows] > 1e-5 * pricing.contingency_weight * pricing.prices[0]
        for serial, is_binding in zip(list(self._cuts), binds.tolist(), strict=False):
            self._idle[serial] = 0 if is_binding else self._idle[serial] + 1
            if self._idle[serial] > _IDLE_SOLVES:
                del self._cuts[serial], self._idle[serial]


def _are_parallel(a: Cut, b: Cut) -> bool:
    _, in_a, in_b = np.intersect1d(a.columns, b.columns, assume_unique=True, return_indices=True)
    norms: Floats = np.linalg.norm(a.weights) * np.linalg.norm(b.weights)
    return bool(a.weights[in_a] @ b.weights[in_b] >= _PARALLEL * norms)
