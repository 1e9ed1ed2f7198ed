"""A base point, and what is known of its contingencies."""

from abc import ABC, abstractmethod

import numpy as np

from gridward.ac.flow import Excursions
from gridward.arrays import Floats, Ints
from gridward.contingency.problem import ScopfProblem
from gridward.grid.state import State
from gridward.runtime.budget import TimeBudget
from gridward.runtime.run import Progress
from gridward.studies.scopf.master import MasterSolution
from gridward.verify import Violations


class Candidate(ABC):
    """A solution of the master problem, with the contingencies screened so far.

    Every figure is the verifier's. There is a subclass for each set of rules.
    """

    def __init__(self, problem: ScopfProblem, dispatch: MasterSolution) -> None:
        self.problem, self.dispatch, self.base = problem, dispatch, dispatch.state
        self.base_verdict = problem.base_verdict(self.base)
        self.base_objective = problem.base_objective(self.base_verdict)
        self.is_screened = np.zeros(len(problem.contingency_set), bool)

    @property
    def unscreened(self) -> Ints:
        return np.flatnonzero(~self.is_screened)

    @property
    def is_complete(self) -> bool:
        """Whether every contingency has been screened."""
        return bool(self.is_screened.all())

    @property
    def interrupted_power(self) -> Floats:
        """By contingency: the apparent power of the elements that it takes out."""
        verdict, contingency_set = self.base_verdict, self.problem.contingency_set
        flows = np.maximum(abs(verdict.flow_from), abs(verdict.flow_to))
        outputs = np.hypot(self.base.p, self.base.q)
        total = np.zeros(len(contingency_set))
        for lost, power in ((contingency_set.opened, flows), (contingency_set.removed, outputs)):
            total += np.bincount(lost.owners, power[lost.items], len(total))
        if (changes := contingency_set.bus_changes) is not None:
            drawn = np.abs(changes.power + changes.current + changes.admittance)
            total += np.bincount(changes.buses.owners, drawn, len(total))
        return total

    @abstractmethod
    def screen(self, order: Ints, budget: TimeBudget, progress: Progress) -> None:
        """Find a state for each of these contingencies, in this order, while the budget lasts."""

    @abstractmethod
    def states(self, indices: Ints) -> list[tuple[State, float]]:
        """A finite state and its δ for each of these screened contingencies."""

    @abstractmethod
    def merit(self, among: Ints | None = None) -> float:
        """The merit function that the search minimises: the cost, and penalties for violations.

        With `among`, only the violations after those contingencies count.
        """

    @property
    @abstractmethod
    def objective(self) -> float:
        """What the result reports."""

    @property
    @abstractmethod
    def rank(self) -> tuple[int, int, float]:
        """Of two complete candidates, the one with the lower rank is the better answer."""

    @property
    @abstractmethod
    def penalty(self) -> Floats:
        """By contingency, in $/h before weighting. It is zero for one that is not screened."""

    @property
    @abstractmethod
    def violations(self) -> Violations:
        """Of the contingencies, at the prices that the search now puts on them."""

    @property
    @abstractmethod
    def excursions(self) -> Excursions:
        """The voltages that a power flow leaves out of bounds."""
