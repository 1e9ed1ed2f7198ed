"""An instance as a two-stage MIP, for the methods that know nothing of grids."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gridward.arrays import Floats
from gridward.errors import InputError
from gridward.studies.scuc.examiner import Examiners, Finding
from gridward.studies.scuc.master import WHOLE
from gridward.studies.scuc.model import Models, State
from gridward.studies.scuc.search import CommitmentSearch
from gridward.studies.scuc.shifts import INTACT
from gridward.studies.scuc.trials import Trials
from gridward.twostage.benders import benders, why_not_benders
from gridward.twostage.dual import dual
from gridward.twostage.extensive import extensive
from gridward.twostage.problem import Answer, Scenario, TwoStage
from gridward.twostage.program import Program, Rows
from gridward.twostage.search import Search
from gridward.twostage.stop import Stop

# With more outages than this over all scenarios, only those that refuse a commitment are blocks
# of the extensive form, or have multipliers from the start.
_MOST_BLOCKS = 32


@dataclass(frozen=True, eq=False)
class _Stage(Scenario):
    name: str
    weight: float
    state: State
    examiners: Examiners
    first: int  # how many of the model's columns are the first stage

    def program(self) -> Program:
        return self.examiners.models[self.state[0]].part(self.first)

    def violated(self, x: Floats, y: Floats) -> Rows | None:
        z, block = np.r_[x, y], self.examiners.models[self.state[0]].block
        limits = block.broken(z, self.state[1])
        return block.rows(limits, len(z))[0] if len(limits) else None

    def shortcut(self, x: Floats, costed: Mapping[int, Floats]) -> Floats | None:
        """Of a dispatch that survives the outage it gives only the commitment."""
        (s, line), model = self.state, self.examiners.models[self.state[0]]
        intact = np.r_[x, costed[s]]
        commitment = intact[: model.n_commitment]
        if model.block.survived(model.block.flows(intact), np.array([line]))[0]:
            return commitment[self.first :]
        z = self.examiners.get().recourse(Stop(), s, line, commitment, None, Finding())
        if z is None or model.allowance_of(z) > model.allowance_of(x):
            return None
        return z[self.first : model.n_commitment]


def two_stage(models: Models, states: Sequence[State], *, lean: bool = True) -> TwoStage:
    """The scenarios, and then these outages of them.

    A `lean` first stage is the paper's: whether the slow units are on, and the allowance.
    Otherwise their starts and stops are shared too, instead of repeated in each scenario.
    """
    instance, examiners = models.instance, Examiners(models)
    first = models[0].n_on if lean else models[0].n_slow
    stages = [
        _Stage(scenario.name, scenario.weight, (s, INTACT), examiners, first)
        for s, scenario in enumerate(instance.scenarios)
    ]
    for s, line in states:
        name = f"{instance.scenarios[s].name} without {instance.lines.names[line]}"
        stages.append(_Stage(name, 0.0, (s, line), examiners, first))
    return TwoStage(models[0].part(0, first), stages, WHOLE)


def check_benders(models: Models) -> None:
    if reason := why_not_benders(two_stage(models, [])):
        is_allowance = len(models.instance.scenarios) == 1
        way = "pass --no-shedding to fix the allowance at 0, or " if is_allowance else ""
        raise InputError(f"Benders decomposition does not apply: {reason}; {way}use another method")


def run_method(
    method: str, trials: Trials, kept: CommitmentSearch, search: Search
) -> tuple[Answer, set[int]]:
    """Its schedule and bound go to `kept`. Also gives the lines whose outage refused one."""
    models = trials.models
    count = len(models.instance.scenarios)
    every = [(s, line) for s in range(count) for line in kept.outages]

    def likely() -> list[State]:
        active = trials.lessons.active
        return [state for state in every if len(every) <= _MOST_BLOCKS or state in active]

    def taken(states: list[State], solve: Callable[[TwoStage], Answer]) -> tuple[Answer, bool]:
        answer = solve(two_stage(models, states, lean=method != "extensive"))
        kept.raise_bound(answer.bound)
        if answer.point is None:
            return answer, False
        x, model = answer.point.x, models[0]
        pairs = zip([*((s, INTACT) for s in range(count)), *states], answer.point.y, strict=True)
        size, whole = model.n_commitment, model.part(0, model.n_commitment)
        return answer, kept.offer({at: whole.rounded(np.r_[x, y][:size]) for at, y in pairs})

    if method == "extensive":
        while True:
            states = likely()
            # With outages left out its bound holds, but its points may not.
            quiet = replace(search, report=lambda answer: search.report(Answer(bound=answer.bound)))
            terms = search if states == every else quiet
            answer, holds = taken(states, partial(extensive, search=terms))
            if holds or search.stop.due or likely() == states:
                return answer, {line for _, line in trials.lessons.active}
    if method == "benders":
        answer, _ = taken(every, lambda problem: benders(problem, search))
    else:
        start = Answer(active=tuple(count + every.index(state) for state in likely()))
        in_step = method == "dual-sync"
        answer, _ = taken(every, lambda problem: dual(problem, search, start, synchronous=in_step))
    return answer, {every[at - count][1] for at in answer.active if at >= count}
