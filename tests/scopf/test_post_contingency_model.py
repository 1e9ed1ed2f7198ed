"""The post-contingency model with its options, and the active-set loop that solves it."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import gridward
from gridward.ac.flow import OutageSolver
from gridward.ac.regulation import Regulation
from gridward.contingency.active_set import ActiveSetLoop, LoopEnd
from gridward.contingency.block import ContingencyBlock
from gridward.contingency.model import ModelOptions, StartPoint
from gridward.grid.injections import FixedGenerators, Shunts
from gridward.grid.network_change import Contingency, Scaling
from gridward.grid.rules import OPERATOR
from gridward.nlp.method import solve
from gridward.nlp.settings import SolverSettings
from tests.scopf.problems import begun, problem_of, with_ratings


@pytest.fixture(scope="module")
def network():
    """The example with room in every limit, and with every kind of injection at its loads."""
    network = with_ratings(gridward.load("example"), 3.0)
    buses, loads = network.buses, network.loads
    third, at_loads = loads.power / 3, loads.sum_by_bus(loads.power, len(buses))
    return replace(
        network,
        buses=replace(
            buses, emergency_vm_min=buses.vm_min - 0.1, emergency_vm_max=buses.vm_max + 0.1
        ),
        loads=replace(loads, power=third, current=third, admittance=third),
        shunts=Shunts.at_buses(0.05 * at_loads),
        fixed_generators=FixedGenerators.at_buses(0.1 * at_loads),
    )


def solved_alone(problem, base, *, relaxed=False):
    """The first contingency's model, on the power flow's active set but from the base state."""
    flow = OutageSolver(problem.flow_pattern, base, problem.contingency_set).respond([0])
    state, delta = flow.states.at(0), float(flow.delta[0])
    regulation = Regulation.of(problem.network, base, problem.contingency_set, 0)
    verdict = problem.verifier.contingency(base, problem.contingency_set, 0, base, 0.0)
    block = ContingencyBlock(
        0,
        ModelOptions(problem.contingency_tiers),
        regulation.active_set_of(state, delta),
        StartPoint.of(base, 0.0, verdict),
    )
    block.monitor(problem, base, base, verdict)
    model = block.model(problem, regulation, relaxed=relaxed)
    nlp = model.model
    found = solve(nlp, nlp.kkt(), nlp.start(), SolverSettings(tol=1e-9))
    return block.verify(problem, model, found, base), state


@pytest.mark.parametrize("response", ["droop", "slack"])
@pytest.mark.parametrize(
    ("table", "factor"), [("loads", 0.7), ("shunts", 0.0), ("fixed_generators", 2.0)]
)
def test_a_change_of_injections_gives_the_state_that_the_verifier_expects(
    network, table, factor, response
):
    largest = int(np.argmax(abs(network.loads.power)))
    change = Contingency(label="change", **{table: (Scaling(largest, factor),)})
    problem = problem_of(network, [change], response, OPERATOR)
    base = begun(problem)[1].base
    found, by_power_flow = solved_alone(problem, base)

    assert found.is_optimal
    assert max(found.verdict.hard, found.verdict.mismatch) < 1e-7
    assert np.abs(by_power_flow.va - base.va).max() > 1e-4
    assert found.state.vm == approx(by_power_flow.vm, abs=1e-6)
    assert found.state.p == approx(by_power_flow.p, abs=1e-6)


def test_the_relaxation_stays_near_the_true_response(network):
    problem = problem_of(network, [Contingency(generators=(1,), label="trip")], "droop", OPERATOR)
    found, by_power_flow = solved_alone(problem, begun(problem)[1].base, relaxed=True)
    assert found.is_optimal
    assert found.state.p == approx(by_power_flow.p, abs=0.01)
    assert found.state.p[1] == 0
    assert found.state.vm == approx(by_power_flow.vm, abs=0.01)


class Scripted(ActiveSetLoop):
    """Each solution is a string of what it shows, or None for a solve that fails."""

    max_rounds = 4

    def __init__(self, solutions, recoveries=0):
        self.solutions, self.recoveries = iter(solutions), recoveries

    def solve(self):
        self.latest = next(self.solutions)
        return self.latest

    def recover(self):
        self.recoveries -= 1
        return self.recoveries >= 0

    def keep(self, solution):
        return "gains" in solution

    def is_finished(self):
        return "finished" in self.latest

    def switch(self, solution, has_gained):
        return "moves" in solution

    def widen(self, solution, has_gained):
        return "inexact" in solution

    def retry(self, solution):
        return "retries" in solution


@pytest.mark.parametrize(
    ("solutions", "recoveries", "end"),
    [
        (["gains"], 0, LoopEnd.SETTLED),
        (["moves"], 0, LoopEnd.SETTLED),
        (["gains moves", "inexact", "retries", ""], 0, LoopEnd.SETTLED),
        (["gains moves inexact finished"], 0, LoopEnd.SETTLED),
        (["inexact"] * 4, 0, LoopEnd.ROUND_LIMIT),
        (["inexact", None], 0, LoopEnd.NO_SOLUTION),
        ([None, "inexact", None], 1, LoopEnd.NO_SOLUTION),
        ([None] * 4, 9, LoopEnd.ROUND_LIMIT),
    ],
)
def test_the_loop_goes_on_only_while_a_round_promises_something(solutions, recoveries, end):
    loop = Scripted(solutions, recoveries)
    assert (loop.run(), loop.rounds) == (end, len(solutions))
