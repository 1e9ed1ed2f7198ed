"""The limits that the search has given up holding, under the operator's rules.

A limit is *held* while that costs at most the violation price at the margin. One that stays
violated at that price is *waived* after that contingency, and then costs only the relief price.
The voltages of a pocket sag or swell together, so those of one side go together. An outage whose
lack of a power flow is waived costs nothing at all.
"""

from collections.abc import Mapping

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.contingency.problem import ScopfProblem
from gridward.grid.rows import positions
from gridward.limits import LimitId, every_kind
from gridward.limits.excesses import NO_POWER_FLOW, Excesses, keys_of, limit_keys
from gridward.studies.scopf.options import SearchOptions

# Losing a power flow counts as a violation of this size, per unit, on top of its own. A point that
# restores one is then always preferred, whatever limits the restored state violates.
_COLLAPSE = 1e4
# While waived limits are relieved, those of secure outages cost this many times the violation
# price. They are known to be within reach, and the relief of many elements must not outweigh them.
_SECURED = 30.0


class Waivers:
    """Which limits are waived, and what each violation adds to the merit function."""

    def __init__(self, problem: ScopfProblem, options: SearchOptions) -> None:
        self._problem, self._options = problem, options
        self.keys: Ints = np.empty(0, np.int64)  # see `waiver_keys`; sorted
        self.insecure = self.keys  # the contingencies with a waived limit
        self.given_up = self.keys  # those whose lack of a power flow is waived
        self.relief_price = 0.0  # per unit; it is raised once the limits are held
        self.version = 0  # counts the changes, after which merits cannot be compared
        self.problem_number = 0  # counts those that call for a new optimum
        self._taken_back = self.keys
        self._least_weight = problem.violation_price
        self._weights: dict[int, float] = {}  # in the merit, by key

    def reset(self, keys: Ints, relief_price: float | None = None) -> None:
        """Waive exactly these keys, which makes a new problem for the search."""
        self.relief_price = self.relief_price if relief_price is None else relief_price
        self.problem_number += 1
        self._replace(keys)

    def _replace(self, keys: Ints) -> None:
        self.keys, self.version = np.unique(keys), self.version + 1
        waived = Excesses.named(self.keys)
        self.insecure = np.unique(waived.contingency)
        self.given_up = waived.contingency[waived.kind == NO_POWER_FLOW]

    def covers(self, keys: Ints) -> Bools:
        """Which of these limits are waived, by themselves or with their outage's power flow."""
        limits = Excesses.named(keys)
        covered = _among(waiver_keys(keys), self.keys) | _among(limits.contingency, self.given_up)
        if not self.relief_price:  # restoring the power flow of an insecure outage is relief
            covered |= (limits.kind == NO_POWER_FLOW) & _among(limits.contingency, self.insecure)
        return covered

    def held(self, excesses: Excesses) -> Excesses:
        """Those of these violations that are not waived."""
        return excesses.take(~self.covers(excesses.key))

    def relieved(self, excesses: Excesses) -> Excesses:
        """Those that are waived, and have a price all the same."""
        is_priced = self.covers(excesses.key) & ~self._follow_a_collapse(excesses.key)
        return excesses.take(is_priced & (self.relief_price > 0))

    def prices(self, keys: Ints) -> Floats:
        """The price of violating each of these limits, in $/h for a per unit of power."""
        waived = np.where(self._follow_a_collapse(keys), 0.0, self.relief_price)
        is_secured = (self.relief_price > 0) & ~_among(
            Excesses.named(keys).contingency, self.insecure
        )
        held = self._problem.violation_price * np.where(is_secured, _SECURED, 1.0)
        return np.where(self.covers(keys), waived, held)

    def insist(self) -> None:
        """Weigh held limits so heavily that any step which violates them less is a gain."""
        self._least_weight, self._weights = _SECURED * self._problem.violation_price, {}

    def weigh(self, multipliers: Mapping[LimitId, float], typical: float) -> None:
        """Set each held limit's weight in the merit function to about twice its multiplier.

        That is Powell's rule for an exact penalty function, in which old weights fade. If the
        weight were the whole violation price, the least error of a cut would undo the gain of any
        step. Each element also counts once at the `typical` price of power.
        """
        self._least_weight = min(typical, self._problem.violation_price)
        keys = keys_of(list(multipliers))
        highest = (self.prices(keys) - self._least_weight).tolist()
        self._weights = {key: w / 2 for key, w in self._weights.items() if w > self._least_weight}
        for key, y, most in zip(keys.tolist(), multipliers.values(), highest, strict=True):
            self._weights[key] = min(y + max(y, self._weights.get(key, 0.0)), most)

    def penalty(self, excesses: Excesses) -> float:
        """What these violations add to a point's merit."""
        held = self.held(excesses)
        # A cut keeps a margin from its limit, which costs money. Counting that margin as violated
        # makes the step that removes even the least violation a gain.
        held = Excesses(held.key, held.size + self._options.least_margin)
        is_collapse = held.kind == NO_POWER_FLOW
        keys, weights = (
            np.array(list(self._weights), np.int64),
            np.array([*self._weights.values(), 0.0]),
        )
        return float(
            weights[positions(keys, held.key)] @ held.size
            + self._least_weight * held.total_of_worst()
            + self._problem.violation_price * _COLLAPSE * is_collapse.sum()
            + self.relief_price * self.relieved(excesses).total_of_worst()
        )

    def waive(self, keys: Ints) -> None:
        """Waive these limits too."""
        self.reset(np.append(self.keys, waiver_keys(keys)))

    def worst(self, excesses: Excesses) -> Excesses:
        """Those of the held limits that are to be waived first.

        The milder ones wait: many are violated only because the search pays for a worse one.
        """
        held = self.held(excesses)
        return held.take(held.size >= self.together * held.size.max(initial=0.0))

    @property
    def together(self) -> float:
        """Violations of at least this share of the worst are waived with it."""
        work = len(self.insecure) * len(self._problem.network.buses)
        return 0.5 ** (1 + work / self._options.waiving_work)

    def settle(self, excesses: Excesses) -> bool:
        """At an optimum, hold again what is not violated, and waive the worst of what is.

        True if the search must go on, since held limits were violated.
        """
        diverged = excesses.contingency[excesses.kind == NO_POWER_FLOW]
        is_used = np.isin(self.keys, waiver_keys(excesses.key))
        is_used |= np.isin(Excesses.named(self.keys).contingency, diverged)
        # A waiver is withdrawn only once. Otherwise a limit that is violated and held by turns
        # would keep the search going for ever.
        if len(unused := np.setdiff1d(self.keys[~is_used], self._taken_back)):
            self._taken_back = np.append(self._taken_back, unused)
            self._replace(np.setdiff1d(self.keys, unused))
            if len(self.held(excesses)):
                return True
        if len(worst := self.worst(excesses)):
            self.waive(worst.key)
        return bool(len(worst))

    def _follow_a_collapse(self, keys: Ints) -> Bools:
        return _among(Excesses.named(keys).contingency, self.given_up)


def waiver_keys(keys: Ints) -> Ints:
    """The keys of these limits, but one for all elements where the kind is waived together."""
    limits = Excesses.named(keys)
    is_single = np.array([not kind.is_waived_together for kind in every_kind()])
    element = limits.element * is_single[limits.kind]
    return limit_keys(limits.contingency, limits.kind, element, limits.side)


def collapse_keys(contingencies: Ints) -> Ints:
    """The key of `NO_POWER_FLOW` for each of these contingencies."""
    ones = np.ones(len(contingencies), np.int64)
    return limit_keys(contingencies, NO_POWER_FLOW * ones, 0 * ones, ones)


def _among(values: Ints, ordered: Ints) -> Bools:
    """`np.isin` for a sorted second array. It is quicker for many calls on few values."""
    return np.searchsorted(ordered, values) < np.searchsorted(ordered, values, "right")
