"""Voltage back-off: keeping a base voltage as far from its limit as the outages move it.

If contingency k moves the voltage of bus i towards a limit by a *swing* s_ik and violates it, then

    vm_i ≤ emergency_vm_max_i − max over k of s_ik     (and likewise at the lower limit)

is added to the master problem, as a soft row.
"""

from collections.abc import Mapping

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.arrays import Floats, Ints
from gridward.contingency.evaluator import HARMLESS
from gridward.contingency.problem import ScopfProblem
from gridward.nlp.model import Model
from gridward.nlp.problem import NlpSolution
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.master import NOTICEABLE, MasterTerm
from gridward.verify import Kind

# A swing is taken this much larger, since the base point will move; and no larger than this.
_EXTRA, _WIDEST = 1.05, 0.03
# A bus's margin is priced in this many equal steps.
_STEPS = 4


class VoltageBackoff(MasterTerm):
    """Remembers each swing that violated a limit: its size, and its penalty for a per unit.

    Giving up part of a bus's margin costs the penalties of the contingencies whose swings then
    reach past the limit. So a margin is kept only where it pays.
    """

    def __init__(self, problem: ScopfProblem) -> None:
        self._problem = problem
        # By swing.
        self._limit = np.empty(0, np.int64)  # 2·bus, plus 1 for the upper limit
        self._contingency = np.empty(0, np.int64)
        self._swing, self._price = np.empty(0), np.empty(0)
        # By swing, in the latest model: its bus's row, and whether it sets the margin there.
        self._row, self._is_widest = np.empty(0, np.int64), np.empty(0, bool)

    @property
    def learnt(self) -> dict[str, Floats]:
        """What a checkpoint keeps, for `recall`."""
        return {"swings": np.array([self._limit, self._contingency, self._swing, self._price])}

    def recall(self, learnt: Mapping[str, Floats]) -> None:
        limit, contingency, swing, price = learnt["swings"].reshape(4, -1).astype(float)
        # Indexing raises an `IndexError` for a bus or a contingency that this problem lacks.
        limits = np.arange(2 * len(self._problem.network.buses))[limit.astype(np.int64)]
        known = np.arange(len(self._problem.contingency_set))[contingency.astype(np.int64)]
        self._limit, self._contingency, self._swing, self._price = limits, known, swing, price

    def update(self, candidate: Candidate) -> None:
        """Add the candidate's harmful swings. Each replaces any of its limit and outage."""
        buses, count = self._problem.network.buses, len(candidate.penalty)
        contingency, bus, vm = candidate.excursions
        excess = np.abs(vm - np.clip(vm, buses.emergency_vm_min[bus], buses.emergency_vm_max[bus]))
        found = candidate.violations
        reactive = np.bincount(
            found.contingency,
            found.price * np.isin(found.kind, (Kind.Q_MISMATCH, Kind.VOLTAGE)),
            count,
        )
        per_unit = reactive / np.bincount(contingency, excess, count).clip(1e-12)
        side = vm > buses.emergency_vm_max[bus]
        swing = np.where(side, 1, -1) * (vm - candidate.base.vm[bus])
        hurts = (reactive[contingency] > HARMLESS) & (swing > 0)

        limit = np.concatenate([(2 * bus + side)[hurts], self._limit])
        price = self._problem.pricing.contingency_weight * per_unit[contingency[hurts]]
        contingency = np.concatenate([contingency[hurts], self._contingency])
        _, latest = np.unique(limit * count + contingency, return_index=True)
        self._limit, self._contingency = limit[latest], contingency[latest]
        swing = np.minimum(_EXTRA * swing[hurts], _WIDEST)
        self._swing = np.concatenate([swing, self._swing])[latest]
        self._price = np.concatenate([price, self._price])[latest]

    def add_to(self, model: Model, base: BaseCase) -> None:
        buses = self._problem.network.buses
        limits, owner = np.unique(self._limit, return_inverse=True)
        margin = np.zeros(len(limits))
        np.maximum.at(margin, owner, self._swing)
        bus, is_upper = limits // 2, limits % 2 == 1
        bound = np.where(is_upper, buses.emergency_vm_max[bus], -buses.emergency_vm_min[bus])
        rows = model.rows("back-off", limits, -np.inf, bound - margin)
        model.link(rows, base.ac.vm[bus], np.where(is_upper, 1.0, -1.0))
        self._row, self._is_widest = rows[owner], self._swing == margin[owner]
        step_of = np.floor(_STEPS * (1 - self._swing / margin[owner]))
        for step in range(_STEPS):
            price = np.bincount(owner, self._price * (step_of <= step), len(limits))
            width = margin / _STEPS if step < _STEPS - 1 else np.inf
            model.segments(("back-off", step), limits, rows, 1.0, price, width)

    def binding(self, solution: NlpSolution) -> Ints:
        return self._contingency[
            self._is_widest & (solution.y[self._row] > NOTICEABLE * self._price)
        ]
