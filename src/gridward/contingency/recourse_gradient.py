"""One contingency's least penalty at a fixed base point, with its gradient by that point."""

from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.ac.model.coupled_state import CoupledState, LimitPrices
from gridward.ac.regulation import Regulation
from gridward.arrays import Floats
from gridward.contingency.block import Block, BlockTerms, read_block, sides_of
from gridward.contingency.evaluator import HARMLESS
from gridward.contingency.problem import ScopfProblem
from gridward.grid.compressed_state import FullState
from gridward.grid.state import State
from gridward.nlp.method import solve
from gridward.nlp.problem import NlpSolution, SolverStatus
from gridward.nlp.settings import SolverSettings
from gridward.verify import Verdict

QUANTITIES = ("p", "q", "vm", "switched_b")  # of the base point, in the order of a gradient
_ACTIVE_SETS = 6
# Free controls are held by a proximal term that the gradient must not show.
_PROXIMAL_WEIGHT = 1e-3


class GradientRequest(NamedTuple):
    contingency: int
    state: State  # to start from
    delta: float
    prices: LimitPrices | None = None  # under the operator's rules
    earlier: Block | None = None


class RecourseGradient(NamedTuple):
    entry: FullState
    verdict: Verdict
    penalty: float  # without its weight
    gradient: Floats
    block: Block  # where the same event may start at the next base point


def recourse_gradient(
    problem: ScopfProblem, base: State, margin: float, request: GradientRequest
) -> RecourseGradient | None:
    """None if no solve ends.

    The base point's outputs and held voltages are fixed variables of the recourse problem. The
    multipliers that hold them are the gradient. The problem has local optima, and a penalty that
    jumped between them would mislead the master, so the earlier one is followed too.
    """
    k, state, delta, prices, earlier = request
    regulation = Regulation.of(problem.network, base, problem.contingency_set, k)
    tiers = problem.tiers(1.0) if prices is None else problem.contingency_tiers
    typical = _PROXIMAL_WEIGHT * float(tiers.prices[0])
    terms = BlockTerms(tiers, typical, switching=False, margin=margin)
    verdict = problem.verifier.contingency(base, problem.contingency_set, k, state, delta)
    sides, start = sides_of(regulation, state, delta), (state, delta, verdict)
    block = Block.entering(problem, terms, k, sides, start, None, prices)
    found = _walk(problem, regulation, terms, block, verdict.penalty)
    if earlier is not None and prices is None and (found is None or found.penalty > HARMLESS):
        other = _walk(problem, regulation, terms, deepcopy(earlier), 0.0)
        if other is not None and (found is None or other.penalty < found.penalty):
            return other
    return found


def _walk(
    problem: ScopfProblem, regulation: Regulation, terms: BlockTerms, block: Block, penalty: float
) -> RecourseGradient | None:
    """From one active set to the next, while the penalty falls."""
    price, best = float(terms.tiers.prices[0]), None
    for _ in range(_ACTIVE_SETS):
        coupled = block.coupled(problem, terms, regulation, None)
        if (solution := _solved(problem, coupled, price, penalty)) is None:
            break
        reading = read_block(problem, terms, block.k, coupled, solution, regulation.base)
        is_wanting = block.widen(problem, terms, reading)
        penalty = reading.verdict.penalty if block.prices is None else solution.objective
        has_gained = best is None or penalty < 0.999 * best.penalty
        block.move_to(terms, reading)
        if best is None or penalty <= best.penalty + HARMLESS:
            gradient = np.concatenate([coupled.slopes(solution, each) for each in QUANTITIES])
            entry, kept = FullState(reading.state, reading.delta), replace(block, memory=None)
            best = RecourseGradient(entry, reading.verdict, penalty, gradient, kept)
        present, (saturation, pv_pq) = block.active_set, reading.switching.neighbour(1e-2 * price)
        presses = (saturation != present.saturation).any() or (pv_pq != present.pv_pq).any()
        if penalty <= HARMLESS or not (is_wanting or (presses and has_gained)):
            break
        block.active_set = replace(present, saturation=saturation, pv_pq=pv_pq)
    return best


def _solved(
    problem: ScopfProblem, coupled: CoupledState, price: float, penalty: float
) -> NlpSolution | None:
    model = coupled.model
    model.typical_slope = price
    settings = SolverSettings(
        tol=1e-6, feasibility_tol=1e-8, max_iterations=150, deadline=problem.run.deadline
    )
    # The barrier must weigh about as much as the penalty that the solve may remove.
    mu = max(1.0, 1e3 * penalty / price / len(problem.network.buses))
    solution = solve(model, model.kkt(), model.start(mu=mu), settings)
    return solution if solution.status is SolverStatus.OPTIMAL else None
