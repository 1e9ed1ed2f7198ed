"""How the generators make up for the real power that a contingency takes away.

With base outputs p0, participation factors α, and limits [p_min, p_max], the responding
generators obey one of

    slack        Σ p_min ≤ Σ p ≤ Σ p_max; they share one bus
    droop        p = clip(p0 + α·δ, p_min, p_max), on one active set
    corrective   |p − p0| ≤ α and p_min ≤ p ≤ p_max

Droop is (10)–(12) of Petra and Aravena. On an active set, the row p0 + α·δ of a generator stays
within its limits if it follows δ, and beyond the limit at which it is saturated otherwise.
"""

from dataclasses import replace

import numpy as np

from gridward.ac.model.state import AcState
from gridward.ac.regulation import Regulation
from gridward.arrays import Floats, Ints
from gridward.contingency.model.builder import BINDING, NO_INDICES, ONE, ModelBuilder
from gridward.grid.state import State
from gridward.nlp.model import Stage
from gridward.nlp.problem import NlpSolution
from gridward.options import Response

# With a free δ: outputs that in total differ by less than this, per unit, from those that δ truly
# gives are no reason to change the active set.
_NEGLIGIBLE_POWER = 1e-3


def responders_of(regulation: Regulation) -> Ints:
    """The generators that respond and have room to move."""
    units = regulation.network.generators
    return np.flatnonzero((regulation.participation != 0) & (units.p_min < units.p_max))


class RealPowerResponse:
    """The responding generators' part of a model. This class itself serves where there are none."""

    # The rows that keep a solution on its active set.
    switching_rows = NO_INDICES

    def __init__(self, builder: ModelBuilder) -> None:
        self._builder, self._regulation = builder, builder.regulation
        self.responders = on = responders_of(builder.regulation)
        units = builder.regulation.network.generators
        self._bus, self._alpha = units.bus[on], builder.regulation.participation[on]
        self._p_min, self._p_max = units.p_min[on], units.p_max[on]

    def constant_output(self) -> Floats:
        """By responder, the part of its output that no variable carries."""
        return np.zeros(len(self.responders))

    def add_to(self, ac: AcState) -> None:
        """Add the rest of the outputs to the real balances, with the rows that govern them."""

    def read(self, solution: NlpSolution, base: State) -> tuple[Floats, float]:
        """Every generator's real output, and δ."""
        return self._outputs(base, 0.0), 0.0

    def has_reserve(self, solution: NlpSolution) -> bool:
        """Whether some responder can still move both ways."""
        return False

    def switching(self, solution: NlpSolution, saturation: Ints) -> tuple[Ints, Floats]:
        """By generator: its saturation now, and what raising that would save at the margin."""
        return saturation, np.zeros(len(saturation))

    def _outputs(self, base: State, delta: float) -> Floats:
        return replace(self._regulation, base=base).outputs(delta)

    def _finite_limits(self) -> tuple[Floats, Floats]:
        far = self._builder.far_output
        return self._p_min.clip(-far, far), self._p_max.clip(-far, far)

    def _any_within_limits(self, p: Floats) -> bool:
        return bool(((p > self._p_min + BINDING) & (p < self._p_max - BINDING)).any())


class SlackResponse(RealPowerResponse):
    """Only the responders' total matters, so it is one segment of their bus's balance."""

    def constant_output(self) -> Floats:
        return self._finite_limits()[0]

    def add_to(self, ac: AcState) -> None:
        low, high = self._finite_limits()
        start = self._builder.start.state.p[self.responders].sum() - low.sum()
        row, width = ac.p_row[self._bus[:1]], high.sum() - low.sum()
        self._segment = ac.model.segments("slack", ONE, row, 1.0, 0.0, width, start)[0]

    def read(self, solution: NlpSolution, base: State) -> tuple[Floats, float]:
        """The total is piecewise linear in δ, which is found by interpolation."""
        before, (low, high) = base.p[self.responders], self._finite_limits()
        corners = np.sort((np.array([low, high]) - before) / self._alpha, axis=None)
        totals = (before + corners[:, None] * self._alpha).clip(low, high).sum(axis=1)
        delta = float(np.interp(self._total(solution), totals, corners))
        return self._outputs(base, delta), delta

    def has_reserve(self, solution: NlpSolution) -> bool:
        total = self._total(solution)
        return bool(self._p_min.sum() + BINDING < total < self._p_max.sum() - BINDING)

    def _total(self, solution: NlpSolution) -> float:
        return float(self._finite_limits()[0].sum() + solution.segments[self._segment])


class DroopResponse(RealPowerResponse):
    """Droop control, with a row for each responder that keeps its saturation as it is."""

    def __init__(self, builder: ModelBuilder, saturation: Ints) -> None:
        super().__init__(builder)
        self._side = saturation[self.responders]

    def constant_output(self) -> Floats:
        return np.where(self._side > 0, self._p_max, np.where(self._side < 0, self._p_min, 0.0))

    def add_to(self, ac: AcState) -> None:
        builder, follows = self._builder, self._side == 0
        span = np.minimum(self._p_max - self._p_min, builder.far_output)
        reach = 1.0 + float((span / np.abs(self._alpha)).max())  # beyond it, all are saturated
        self._delta = ac.model.variables(
            "delta", ONE, -reach, reach, builder.start.delta, Stage.BLOCK
        )
        before = builder.ties.variables("p", self.responders, "responding")
        self._hold_saturation(before)
        balance = ac.p_row[self._bus[follows]]
        ac.model.link(balance, before[follows], -1.0)
        ac.model.link(balance, self._delta, -self._alpha[follows])

    def _hold_saturation(self, before: Ints) -> None:
        builder, model, on, side = self._builder, self._builder.model, self.responders, self._side
        self._lower = np.where(side > 0, self._p_max, np.where(side < 0, -np.inf, self._p_min))
        self._upper = np.where(side < 0, self._p_min, np.where(side > 0, np.inf, self._p_max))
        # The side is part of a row's id, so that a warm start does not give it a multiplier of
        # the wrong sign.
        self.switching_rows = rows = model.rows("droop", 3 * on + side, self._lower, self._upper)
        due = self._regulation.base.p[on] + self._alpha * builder.start.delta
        for sign, beyond in ((1.0, due - self._upper), (-1.0, self._lower - due)):
            at = np.flatnonzero(np.isfinite(beyond))
            builder.make_elastic("droop", on[at], rows[at], sign, beyond[at])
        model.link(rows, before, 1.0)
        model.link(rows, self._delta, self._alpha)

    def read(self, solution: NlpSolution, base: State) -> tuple[Floats, float]:
        delta = float(solution.x[self._delta[0]])
        return self._outputs(base, delta), delta

    def has_reserve(self, solution: NlpSolution) -> bool:
        return self._any_within_limits(solution.rows[self.switching_rows])

    def switching(self, solution: NlpSolution, saturation: Ints) -> tuple[Ints, Floats]:
        due, y = solution.rows[self.switching_rows], solution.y[self.switching_rows]
        gap = np.where(y > 0, self._upper - due, due - self._lower)
        savings = np.zeros(len(saturation))
        savings[self.responders] = y * (gap < BINDING)
        return saturation, savings


class FreeDroopResponse(DroopResponse):
    """Droop control without those rows: the followers follow δ even beyond their limits."""

    def _hold_saturation(self, before: Ints) -> None:
        pass

    def has_reserve(self, solution: NlpSolution) -> bool:
        return self._any_within_limits(self._due(solution))

    def switching(self, solution: NlpSolution, saturation: Ints) -> tuple[Ints, Floats]:
        """The saturation is that at the solution's δ, however many generators that changes."""
        due, savings = self._due(solution), np.zeros(len(saturation))
        modelled = np.where(self._side == 0, due, self.constant_output())
        if np.abs(modelled - due.clip(self._p_min, self._p_max)).sum() < _NEGLIGIBLE_POWER:
            return saturation, savings
        return self._regulation.saturation(float(solution.x[self._delta[0]])), savings

    def _due(self, solution: NlpSolution) -> Floats:
        return self._regulation.base.p[self.responders] + self._alpha * solution.x[self._delta]


class CorrectiveResponse(RealPowerResponse):
    """Each responder is redispatched to any output within its ramp α of the base case's."""

    def add_to(self, ac: AcState) -> None:
        builder, model, on, ramp = self._builder, ac.model, self.responders, self._alpha
        before, (low, high) = self._regulation.base.p[on], self._finite_limits()
        start = np.clip(builder.start.state.p[on], before - ramp, before + ramp)
        self._p = model.variables("p", on, low, high, start)
        model.link(ac.p_row[self._bus], self._p, -1.0)
        builder.add_proximal_term(self._p, start)
        rows = model.rows("ramp", on, -ramp, ramp)
        model.link(rows, self._p, 1.0)
        model.link(rows, builder.ties.variables("p", on, "responding"), -1.0)

    def read(self, solution: NlpSolution, base: State) -> tuple[Floats, float]:
        p = self._outputs(base, 0.0)
        p[self.responders] = solution.x[self._p]
        return p, 0.0

    def has_reserve(self, solution: NlpSolution) -> bool:
        return self._any_within_limits(solution.x[self._p])


def real_power_response(
    builder: ModelBuilder, response: Response, saturation: Ints
) -> RealPowerResponse:
    """The part for this response, on an active set with this `saturation`."""
    responders = responders_of(builder.regulation)
    if not len(responders):
        return RealPowerResponse(builder)
    if response == "slack":
        return SlackResponse(builder)
    if response == "corrective":
        return CorrectiveResponse(builder)
    # Where no generator follows δ, only the rows determine it.
    if builder.options.free_delta and (saturation[responders] == 0).any():
        return FreeDroopResponse(builder, saturation)
    return DroopResponse(builder, saturation)
