"""The checkpoint of `scuc`: the best commitment, the bound and the excluded contingencies."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gridward.grid.commitment import Instance, Scenario
from gridward.grid.dc_only import dc_susceptance
from gridward.runtime.checkpoint import Arrays, Checkpoint, Fingerprint, digest_of
from gridward.studies.scuc.master import CandidateCommitment
from gridward.studies.scuc.model import ScenarioModels


class SavedSearch(NamedTuple):
    """What a later run needs in order to go on."""

    candidate: CandidateCommitment
    bound: float
    excluded: Mapping[int, bool]  # by line: whether its outage is infeasible even alone


class CommitmentCheckpoint:
    """Reads and writes a `SavedSearch`, and refuses that of another instance."""

    def __init__(self, checkpoint: Checkpoint, models: ScenarioModels) -> None:
        self._checkpoint, self._models = checkpoint, models
        refusal = "is of another instance, or of other choices from it"
        checkpoint.identify([Fingerprint("mark", digest_of(_numbers(models.instance)), refusal)])

    def read(self) -> SavedSearch | None:
        return self._checkpoint.read(self._unpack)

    def write(self, saved: SavedSearch, *, urgent: bool = False) -> None:
        def pack() -> Arrays:
            return {
                "states": np.array(list(saved.candidate)),
                "commitments": np.array(list(saved.candidate.values())),
                "bound": saved.bound,
                "aside": np.array(list(saved.excluded.items()), np.int64),
            }

        self._checkpoint.write(pack, urgent)

    def _unpack(self, arrays: Arrays) -> SavedSearch:
        commitments = np.asarray(arrays["commitments"], float)
        if commitments.shape[1] != self._models[0].n_commitment:
            raise ValueError(commitments.shape)
        states = [(int(s), int(line)) for s, line in arrays["states"]]
        excluded = {int(line): bool(alone) for line, alone in arrays["aside"]}
        candidate = dict(zip(states, commitments, strict=True))
        return SavedSearch(candidate, float(arrays["bound"]), excluded)


def _numbers(instance: Instance) -> Iterator[ArrayLike]:
    """All that defines the instance. Stored checkpoints depend on this order.

    Data that are added later may be appended only for the instances that have them.
    """
    lines, units = instance.network.branches, instance.units
    yield instance.step_hours
    yield from (lines.from_bus, lines.to_bus, dc_susceptance(lines))
    yield from (instance.network.generators.bus, units.fast, units.min_up, units.min_down)
    yield from (units.start_delays, units.start_costs, units.initial_steps)
    yield from (units.must_run, units.must_rest)
    for scenario in instance.scenarios:
        yield from _scenario_numbers(scenario)
    yield from (instance.outaged_lines, instance.preventive)
    yield math.nan if instance.shed_allowance_price is None else instance.shed_allowance_price
    # Earlier releases left a change of the minimum out of the ramps, so their bound may be wrong.
    for offers in (scenario.offers for scenario in instance.scenarios):
        is_limited = np.isfinite(offers.ramp_up) | np.isfinite(offers.ramp_down)
        yield np.flatnonzero(offers.p_min_changes & is_limited[:, None])


def _scenario_numbers(scenario: Scenario) -> Iterator[ArrayLike]:
    offers, supplies, reserves = scenario.offers, scenario.supplies, scenario.reserves
    # The loads as they were read: arithmetic on them would turn a file's −0 into 0.
    yield from (scenario.weight, scenario.horizon.profile.added_load.T)
    yield from (offers.p_min, offers.on_cost, offers.widths, offers.slopes)
    yield from (offers.ramp_up, offers.ramp_down, offers.start_limit, offers.stop_limit)
    yield offers.initial_mw
    yield from (supplies.bus, supplies.low, supplies.high, supplies.cost)
    yield from (reserves.amount, reserves.shortfall_cost, reserves.eligible)
    yield from (reserves.within_stop_limit, scenario.shed_cost)
    yield from (scenario.limit, scenario.emergency_limit, scenario.overload_cost)
