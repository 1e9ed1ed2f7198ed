"""Which units make up for the power that a contingency loses, and in what shares.

After a contingency a unit produces p = clip(p0 + α·δ, Pmin, Pmax), with one δ for all. This
module gives α. The *island* is the one in which the contingency strikes, and the *struck areas*
are those of the buses at which its elements stand.

    response     who responds                                          α
    droop        as `Rules.responders` says                            the participation factor
    area         the island, but first the struck areas                the same, or 1e-7 of it
    slack        the reference bus, or else the largest unit's bus     equal shares
    corrective   the island                                            the corrective range
"""

import math
from itertools import pairwise

import numpy as np

from gridward.arrays import Bools, Floats, Ints, Ragged
from gridward.grid.rules import Rules
from gridward.options import Response
from gridward.verify.layout import NetworkLayout

# These two are part of the documented responses. The solvers have their own copies.
# The corrective range, as a share of Pmax, where neither the case nor the user gives one.
_DEFAULT_RAMP = 0.1
# Under the `area` response, what is left of a participation factor outside the struck areas.
_SHARE_OUTSIDE_AREAS = 1e-7


class ResponderChoice:
    """Chooses the responders of contingencies, under one response and one set of rules."""

    def __init__(
        self, layout: NetworkLayout, island: Ints, response: Response, ramp: float, rules: Rules
    ) -> None:
        """`island` is by bus. `ramp` is the user's corrective range, or NaN."""
        self._layout, self._response = layout, response
        self._scope = rules.responders if response == "droop" else "island"
        self._is_unit = layout.is_running_unit
        self._island = island[layout.generator_bus]
        self._area = layout.area[layout.generator_bus]
        self._factors = layout.participation
        if response == "corrective":
            self._factors = _corrective_range(layout, ramp)

    def participation(self, islands: Ints, struck: Ragged, removed: Ragged) -> tuple[Ints, Floats]:
        """For each contingency a row number, and the rows of α by generator.

        Contingency `k` strikes the buses `struck[k]` and removes the generators `removed[k]`.
        `islands[k]` is −1 if nothing is left where it strikes.
        """
        areas = [frozenset[int]()] * len(islands)
        if self._response == "area" or self._scope != "island":
            each = self._layout.area[struck.items].tolist()
            areas = [frozenset(each[begin:end]) for begin, end in pairwise(struck.start.tolist())]
        places = list(zip(islands.tolist(), areas, strict=True))
        numbers = {place: number for number, place in enumerate(dict.fromkeys(places))}
        rows = [self._first_choice(island, in_areas) for island, in_areas in numbers]
        group = np.fromiter(map(numbers.__getitem__, places), np.int64, len(places))
        if self._response == "slack" or self._scope == "struck areas of the island":
            self._replace_lost_responders(group, rows, islands, removed)
        return group, np.array(rows).reshape(len(rows), len(self._is_unit))

    def _first_choice(self, island: int, areas: frozenset[int]) -> Floats:
        in_island = self._is_unit & (self._island == island)
        if self._response == "slack":
            return self._slack_shares(in_island)
        if self._response != "area" and self._scope == "island":
            return np.where(in_island, self._factors, 0.0)
        in_areas = np.isin(self._area, list(areas))
        if self._response == "area":
            return in_island * np.where(in_areas, 1.0, _SHARE_OUTSIDE_AREAS) * self._factors
        eligible = self._is_unit if self._scope == "struck areas" else in_island
        return np.where(eligible & in_areas, self._factors, 0.0)

    def _replace_lost_responders(
        self, group: Ints, rows: list[Floats], islands: Ints, removed: Ragged
    ) -> None:
        """Give a second choice to each contingency that leaves none of its first able to move.

        That is another slack bus or, for droop, the whole island.
        """
        is_slack = self._response == "slack"
        can_move = is_slack | (self._layout.p_max > self._layout.p_min)
        movers = [set(((row > 0) & can_move).nonzero()[0].tolist()) for row in rows]
        sizes = np.array([len(each) for each in movers], np.int64)
        numbers: dict[tuple[int, frozenset[int]], int] = {}
        for k in (sizes[group] <= removed.sizes).nonzero()[0].tolist():
            island, gone = int(islands[k]), frozenset(removed[k].tolist())
            if island < 0 or not movers[group[k]] <= gone:
                continue
            key = island, gone if is_slack else frozenset[int]()
            if key not in numbers:
                numbers[key] = len(rows)
                left = self._is_unit & (self._island == island)
                left[list(key[1])] = False
                rows.append(self._slack_shares(left) if is_slack else left * self._factors)
            group[k] = numbers[key]

    def _slack_shares(self, is_candidate: Bools) -> Floats:
        """Equal shares for the units of the slack bus. Condensers count only if they are alone."""
        bus, p_max = self._layout.generator_bus, self._layout.p_max
        is_slack = is_candidate & self._layout.is_reference[bus]
        if is_candidate.any() and not is_slack.any():
            candidates = is_candidate.nonzero()[0]
            is_slack = is_candidate & (bus == bus[candidates[p_max[candidates].argmax()]])
        if (p_max[is_slack] > 0).any():
            is_slack &= p_max > 0
        return is_slack / max(int(is_slack.sum()), 1)


def _corrective_range(layout: NetworkLayout, ramp: float) -> Floats:
    """How far each unit may move: `ramp`·Pmax, or else its own ramp, or else the default."""
    if not math.isnan(ramp):
        return ramp * _finite_sizes(layout.p_max)
    own = np.minimum(layout.ramp, _finite_sizes(layout.p_max - layout.p_min))
    return np.where(layout.ramp > 0, own, _DEFAULT_RAMP * _finite_sizes(layout.p_max))


def _finite_sizes(sizes: Floats) -> Floats:
    """A negative size counts as 0, and an infinite one as the largest finite one, or as 1 pu."""
    largest = np.max(sizes, where=sizes < np.inf, initial=0.0)
    return np.where(sizes < np.inf, np.maximum(sizes, 0.0), largest or 1.0)
