"""A base point under the operator's rules: each contingency has its power flow, or none."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from gridward import interrupts
from gridward.ac.flow import Excursions
from gridward.ac.model.limit_rows import SidePrices
from gridward.arrays import Floats, Ints
from gridward.contingency.cuts import Collapse, collapse_of
from gridward.contingency.model import LimitPrices
from gridward.contingency.problem import ScopfProblem
from gridward.contingency.screen import PowerFlowScreen, Screened, findings_of, screen_all
from gridward.grid.state import State
from gridward.limits import every_kind, limit_kind
from gridward.limits.excesses import NO_POWER_FLOW, RESERVE, Excesses, limit_keys
from gridward.parallel.context import Shared
from gridward.results.findings import OutageFindings
from gridward.runtime.budget import TimeBudget
from gridward.runtime.run import Progress
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.waivers import Waivers, collapse_keys
from gridward.verify import Criteria, Kind, Violations

# A block needs balance slacks only where its outage lacks reserve or a power flow. Elsewhere they
# cost this many times the reserve's price, so that a slack never passes for the relief of a limit.
_UNNEEDED_SLACK = 10.0
# A slack always costs this share of the violation price, so that the problem stays bounded.
_LEAST_SLACK = 1e-6
# The states of the working set are kept for its cuts, up to so many buses of about 30 bytes each.
_KEPT_BUSES = 1_000_000


def screen_at(problem: ScopfProblem, base: State, angle_limits: bool) -> PowerFlowScreen:
    """The power flows at one base point. Each worker makes its own."""
    return PowerFlowScreen(
        problem.network,
        base,
        problem.contingency_set,
        problem.run,
        angle_limits=angle_limits,
        ready=(problem.flow_pattern, problem.verifier),
        kept_buses=_KEPT_BUSES,
    )


class OperatorCandidate(Candidate):
    """A point whose violations are those of a power flow after each contingency."""

    def __init__(
        self, problem: ScopfProblem, dispatch: MasterSolution, waivers: Waivers, hard: bool = False
    ) -> None:
        """With `hard`, angle limits apply after an outage too."""
        super().__init__(problem, dispatch)
        self._waivers = waivers
        self.power_flows = Shared(screen_at, problem.shared, self.base, hard)  # for tasks
        self.collapses: dict[int, Collapse] = {}
        self._parts: list[Screened] = []
        self._known: tuple[OutageFindings, Excesses] | None = None
        self._excesses: tuple[int, Excesses] | None = None  # with the waivers' version

    def screen(self, order: Ints, budget: TimeBudget, progress: Progress) -> None:
        problem, count = self.problem, len(self.is_screened)
        batches = screen_all(self.power_flows, problem.contingency_set, problem.run, order, budget)
        with closing(batches):
            for indices, found in batches:
                with interrupts.held():
                    self._parts += [found] if found else []
                    self.is_screened[indices], self._known, self._excesses = True, None, None
                problem.run.report(replace(progress, done=int(self.is_screened.sum()), total=count))

    @property
    def findings(self) -> OutageFindings:
        """What the power flows have found so far."""
        return self._judged()[0]

    @property
    def excesses(self) -> Excesses:
        """The limits that are exceeded after the screened contingencies.

        An outage with no power flow exceeds `NO_POWER_FLOW`. Measuring by how much takes a
        continuation, so a waived one has the size 0.
        """
        if self._excesses is None or self._excesses[0] != self._waivers.version:
            self._excesses = self._waivers.version, self._with_collapses()
        return self._excesses[1]

    def _with_collapses(self) -> Excesses:
        findings, excesses = self._judged()
        diverged = np.flatnonzero(findings.diverged)
        keys = collapse_keys(diverged)
        self._measure_collapses(diverged[~self._waivers.covers(keys)].tolist())
        sizes = [self.collapses[k].size if k in self.collapses else 0.0 for k in diverged.tolist()]
        return Excesses.join([excesses, Excesses(keys, np.array(sizes))])

    @property
    def held(self) -> Excesses:
        """The limits that it violates, and that are not waived."""
        return self._waivers.held(self.excesses)

    def states(self, indices: Ints) -> list[tuple[State, float]]:
        """The power flow after each contingency or, where there is none, the base state."""
        screen = self.power_flows.get()
        return [
            (state, delta)
            if np.isfinite(delta)
            else (screen.solver.unchanged([k]).states.at(0), 0.0)
            for k, (state, delta, _) in zip(indices.tolist(), screen.states(indices), strict=True)
        ]

    def limit_prices(self, k: int) -> LimitPrices:
        """The price of exceeding each limit after contingency `k`, for a model of that state.

        An element pays for a waived limit only once, so that has a price only where it is at its
        worst.
        """
        problem, network, waivers = self.problem, self.problem.network, self._waivers
        excesses = self.excesses
        worst = worst_by_element(waivers.relieved(excesses)).key

        def by_element(kind: Kind, side: int, count: int) -> Floats:
            ones = np.ones(count, np.int64)
            keys = limit_keys(k * ones, kind * ones, np.arange(count), side * ones)
            return waivers.prices(keys) * (~waivers.covers(keys) | np.isin(keys, worst))

        lacks_power = np.isin(
            excesses.kind[excesses.contingency == k], (RESERVE, NO_POWER_FLOW)
        ).any()
        reserve = min(by_element(RESERVE, side, 1)[0] for side in (-1, 1))
        by_kind = {
            limit.kind: SidePrices(
                below=by_element(limit.kind, -1, limit.element_count(network)),
                above=by_element(limit.kind, 1, limit.element_count(network)),
            )
            for limit in every_kind()
            if limit.is_modelled(network, Criteria())
        }
        slack = reserve if lacks_power else _UNNEEDED_SLACK * reserve
        return LimitPrices(by_kind, max(slack, _LEAST_SLACK * problem.violation_price))

    def merit(self, among: Ints | None = None) -> float:
        excesses = self.excesses
        if among is not None:
            excesses = excesses.take(np.isin(excesses.contingency, among))
        return self.base_objective + self._waivers.penalty(excesses)

    @property
    def objective(self) -> float:
        return self.base_objective + self.problem.relief_price * self._judged()[1].total_of_worst()

    @property
    def rank(self) -> tuple[int, int, float]:
        """Its insecure outages, those of them that have no power flow, and its objective."""
        findings, excesses = self._judged()
        unsolved = int((findings.diverged | findings.not_run).sum())
        return len(np.unique(excesses.contingency)) + unsolved, unsolved, self.objective

    @property
    def penalty(self) -> Floats:
        found = self.violations
        return np.bincount(found.contingency, found.price, len(self.is_screened)).astype(float)

    @property
    def violations(self) -> Violations:
        """A waived limit has its price only where its element is at its worst."""
        excesses = self.excesses
        excesses = Excesses.join(
            [self._waivers.held(excesses), worst_by_element(self._waivers.relieved(excesses))]
        )
        price = self._waivers.prices(excesses.key) * excesses.size
        amount = excesses.side * excesses.size
        return Violations(excesses.contingency, excesses.kind, excesses.element, amount, price)

    @property
    def excursions(self) -> Excursions:
        found, network = self.violations, self.problem.network
        found, buses = found.take(found.kind == Kind.VOLTAGE), network.buses
        at = found.element
        bound = np.where(found.amount > 0, buses.emergency_vm_max[at], buses.emergency_vm_min[at])
        return Excursions(
            found.contingency,
            at,
            bound + found.amount / limit_kind(Kind.VOLTAGE).price_scale(network),
        )

    def _judged(self) -> tuple[OutageFindings, Excesses]:
        if self._known is None:
            findings = findings_of(len(self.is_screened), self._parts)
            self._known = findings, Excesses.of(self.problem.network, findings.verdicts.violations)
        return self._known

    def _measure_collapses(self, diverged: list[int]) -> None:
        """Find by continuation how far each of these outages is from having a power flow."""
        if not (waiting := [k for k in diverged if k not in self.collapses]):
            return
        problem = self.problem
        with problem.phases("power flows"):
            self.collapses.update(
                problem.run.scheduler.map(
                    collapse_of,
                    waiting,
                    problem.shared,
                    self.power_flows,
                    kind="continuation",
                    label=problem.contingency_set.labels.__getitem__,
                    budget=problem.run.budget,
                    fallback=lambda _: Collapse(0.0, None),
                )
            )


def worst_by_element(excesses: Excesses) -> Excesses:
    """For each limit of each element, its largest excess over the contingencies."""
    return excesses.take(excesses.ranks() == 0)
