"""Lowers a search's objective by giving contingencies blocks of their own, with soft limits."""

import math

import numpy as np

from gridward.arrays import Ints
from gridward.parallel.scheduler import chunks
from gridward.studies.scopf.assessment import Assessment
from gridward.studies.scopf.funnel import HARMLESS
from gridward.studies.scopf.schur.block import Terms
from gridward.studies.scopf.schur.blocks import ROUNDS, STALLED, Blocks, Outcome
from gridward.studies.scopf.search import Search

# The set of blocks may double in each round, from this size.
_FIRST_BLOCKS = 16
# Rounds that may pass without a better point while the blocks are not yet exact.
_PATIENCE = 6


def run_blocks(search: Search, indices: Ints, *, is_near: bool = True, grow: bool = False) -> bool:
    """From the search's best point, with a block for each of `indices`. True if it converged.

    Each solution is assessed for all contingencies, and the search keeps it only if it is better.
    `is_near` says that this point is already good; see `Blocks.enter_afar`.
    With `grow`, the worst of the other contingencies get blocks too, until none is harmful.
    """
    setting, assessment, start = search.setting, search.best, search.best_dispatch
    assert assessment is not None
    assert start is not None
    pricing = setting.pricing
    base_tiers = setting.tiers(pricing.base_weight) if search.master.is_soft else None
    typical = start.base.model.typical_slope or 1.0
    terms = Terms(setting.tiers(pricing.contingency_weight), typical, base_tiers)
    blocks, before, idle = Blocks(setting, terms, start), math.inf, 0
    outset = assessment if is_near else None

    def admit(some: Ints, known: Assessment) -> None:
        if is_near:
            _enter(blocks, known, some)
        else:
            blocks.enter_afar(some)

    admit(indices, assessment)
    new = _worst(blocks, assessment) if grow else indices[:0]
    admit(new, assessment)
    if not len(blocks):  # none was wanted, or there was no time to enter any
        return not (len(indices) or len(new))

    for _ in range(ROUNDS):
        done, outcome = blocks.iterations, blocks.solve()
        search.master.iterations += blocks.iterations - done
        assessment = None if outcome is None else _assess(search, outcome)
        if outcome is None or assessment is None or not outcome.is_usable:
            return False
        solution, penalty = outcome.dispatch.solution, assessment.penalty
        enough = STALLED * abs(search.objective)
        has_gained = search.objective < before - enough
        has_left, has_moved = blocks.switch(
            exploring=has_gained or solution.objective < before - enough
        )
        is_wanting = blocks.widen()
        # A power flow or a recourse problem may have found a better piece than the block's.
        beaten = [
            k for k, v in outcome.verdicts.items() if penalty[k] < 0.99 * v.penalty - HARMLESS
        ]
        _enter(blocks, assessment, np.array(beaten, np.int64))
        new = _worst(blocks, assessment) if grow else indices[:0]
        admit(new, assessment)

        idle, before = 0 if has_gained or len(new) else idle + 1, search.objective
        is_inexact = (is_wanting or has_left) and idle < _PATIENCE
        may_gain = is_wanting or search.objective - solution.objective > enough
        if len(new) or (is_inexact and may_gain) or (has_gained and (has_moved or beaten)):
            continue
        # Low tolls can lead from a good point to pieces that are worse than its own.
        has_strayed = search.best is outset and solution.objective > search.objective + enough
        if outset is None or not has_strayed:
            return outcome.has_converged
        blocks.go_back(start)
        _enter(blocks, outset, np.array(list(blocks), np.int64))
        outset, idle = None, 0
    return False


def _enter(blocks: Blocks, assessment: Assessment, indices: Ints) -> None:
    for some in chunks(indices, 64):
        if assessment.setting.run.seconds_left > 0:
            for k, repair in zip(some.tolist(), assessment.repairs(some), strict=True):
                blocks.enter(k, repair.state, repair.entry.delta)


def _worst(blocks: Blocks, assessment: Assessment) -> Ints:
    order = np.argsort(-assessment.penalty, kind="stable").tolist()
    harmful = [k for k in order if assessment.penalty[k] > HARMLESS and k not in blocks]
    return np.array(harmful[: max(_FIRST_BLOCKS, len(blocks))], np.int64)


def _assess(search: Search, outcome: Outcome) -> Assessment | None:
    """None where the verifier refuses the base point, or time runs out."""
    setting = search.setting
    if not setting.accepts(outcome.base, hard=not search.master.is_soft):
        return None
    assessment = search.begin(outcome.dispatch)
    with setting.phases("power flows"):
        explicit = np.array(list(outcome.states), np.int64)
        assessment.screen(explicit, setting.run.deadline, search.progress("power flows"))
    for k, verdict in outcome.verdicts.items():
        assessment.adopt(k, outcome.states[k], verdict)
    return assessment if search.complete(assessment, np.zeros(len(setting.events))) else None
