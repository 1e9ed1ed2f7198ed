"""An instance as a two-stage MIP, for the methods that know nothing of grids."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gridward.ac.distribution_factors import INTACT
from gridward.arrays import Floats
from gridward.errors import InputError
from gridward.runtime.budget import TimeBudget
from gridward.studies.scuc.evaluator import CommitmentEvaluator
from gridward.studies.scuc.master import FULL_MASTER_OPTIONS
from gridward.studies.scuc.model import ScenarioModels, ScenarioOutage
from gridward.studies.scuc.search import CommitmentSearch
from gridward.studies.scuc.subproblem import SubproblemResult, ThreadSubproblems
from gridward.twostage.dual import dual
from gridward.twostage.extensive import extensive
from gridward.twostage.feasibility_benders import benders, why_not_benders
from gridward.twostage.mip_run import MipRun
from gridward.twostage.problem import MipAnswer, SecondStage, TwoStage
from gridward.twostage.program import LinearRows, Program

# With more outages than this over all scenarios, only the active ones are blocks
# of the extensive form, or have multipliers from the start.
_MOST_BLOCKS = 32


@dataclass(frozen=True, eq=False)
class _CommitmentStage(SecondStage):
    """A scenario, or one contingency of it, as a second stage whose line limits are lazy rows."""

    name: str
    weight: float
    state: ScenarioOutage
    subproblems: ThreadSubproblems
    first: int  # how many of the model's columns are the first stage

    def program(self) -> Program:
        return self.subproblems.models[self.state[0]].part(self.first)

    def violated(self, x: Floats, y: Floats) -> LinearRows | None:
        z, block = np.r_[x, y], self.subproblems.models[self.state[0]].block
        limits = block.violated(z, self.state[1])
        return block.rows(limits, len(z))[0] if len(limits) else None

    def shortcut(self, x: Floats, costed: Mapping[int, Floats]) -> Floats | None:
        """The commitment of a dispatch that is secure after the outage, without that dispatch."""
        (s, line), model = self.state, self.subproblems.models[self.state[0]]
        intact = np.r_[x, costed[s]]
        commitment = intact[: model.n_commitment]
        if model.block.is_secure(model.block.flows(intact), np.array([line]))[0]:
            return commitment[self.first :]
        z = self.subproblems.get().recourse(
            TimeBudget(), s, line, commitment, None, SubproblemResult()
        )
        if z is None or model.shed_allowance_of(z) > model.shed_allowance_of(x):
            return None
        return z[self.first : model.n_commitment]


def two_stage(
    models: ScenarioModels, states: Sequence[ScenarioOutage], *, minimal: bool = True
) -> TwoStage:
    """The two-stage MIP whose second stages are the scenarios, and then these contingencies.

    A `minimal` first stage is the paper's: whether the slow units are on, and the shedding
    allowance. Otherwise their starts and stops are shared too, instead of repeated in each
    scenario.
    """
    instance, subproblems = models.instance, ThreadSubproblems(models)
    first = models[0].n_on if minimal else models[0].n_slow
    stages = [
        _CommitmentStage(scenario.name, scenario.weight, (s, INTACT), subproblems, first)
        for s, scenario in enumerate(instance.scenarios)
    ]
    for s, line in states:
        name = f"{instance.scenarios[s].name} without {instance.line_names[line]}"
        stages.append(_CommitmentStage(name, 0.0, (s, line), subproblems, first))
    return TwoStage(models[0].part(0, first), stages, FULL_MASTER_OPTIONS)


def check_benders(models: ScenarioModels) -> None:
    """Raise `InputError` unless `--method benders` applies to the instance."""
    if reason := why_not_benders(two_stage(models, [])):
        is_allowance = len(models.instance.scenarios) == 1
        way = "pass --no-shedding to allow no load shedding, or " if is_allowance else ""
        raise InputError(f"Benders decomposition does not apply: {reason}; {way}use another method")


def run_method(
    method: str, evaluator: CommitmentEvaluator, search: CommitmentSearch, run: MipRun
) -> tuple[MipAnswer, set[int]]:
    """Run a general method, and give its schedule and bound to `search`. Returns its own answer,
    and the lines whose outage was active.
    """
    models = evaluator.models
    count = len(models.instance.scenarios)
    every = [(s, line) for s in range(count) for line in search.outages]

    def likely_active() -> list[ScenarioOutage]:
        active = evaluator.active_outages
        return [state for state in every if len(every) <= _MOST_BLOCKS or state in active]

    def solved(
        states: list[ScenarioOutage], solve: Callable[[TwoStage], MipAnswer]
    ) -> tuple[MipAnswer, bool]:
        answer = solve(two_stage(models, states, minimal=method != "extensive"))
        search.incumbent.raise_bound(answer.bound)
        if answer.point is None:
            return answer, False
        x, model = answer.point.x, models[0]
        pairs = zip([*((s, INTACT) for s in range(count)), *states], answer.point.y, strict=True)
        size, commitment = model.n_commitment, model.part(0, model.n_commitment)
        return answer, search.offer({at: commitment.rounded(np.r_[x, y][:size]) for at, y in pairs})

    if method == "extensive":
        while True:
            states = likely_active()
            # With outages left out its bound is valid, but its points may not be secure.
            quiet = replace(run, report=lambda answer: run.report(MipAnswer(bound=answer.bound)))
            terms = run if states == every else quiet
            answer, is_feasible = solved(states, partial(extensive, run=terms))
            if is_feasible or run.budget.is_spent or likely_active() == states:
                return answer, {line for _, line in evaluator.active_outages}
    if method == "benders":
        answer, _ = solved(every, lambda problem: benders(problem, run))
    else:
        start = MipAnswer(active=tuple(count + every.index(state) for state in likely_active()))
        synchronous = method == "dual-sync"
        answer, _ = solved(
            every, lambda problem: dual(problem, run, start, synchronous=synchronous)
        )
    return answer, {every[at - count][1] for at in answer.active if at >= count}
