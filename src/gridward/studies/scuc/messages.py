"""What a user should be told about a result, in the instance's own names."""

from collections.abc import Iterator, Mapping

import numpy as np

from gridward.grid.commitment import Instance, line_of
from gridward.grid.wording import listing
from gridward.results.commitment import ALONE, SPLITS, TOGETHER
from gridward.studies.scuc.switching import CommitmentBounds
from gridward.verify.commitment import CommitmentVerdict

_REASONS = {
    ALONE: "no schedule survives {}",
    TOGETHER: "no schedule survives {} together with the contingencies listed earlier",
    SPLITS: "the grid splits after {}, which a preventive dispatch cannot rebalance",
}
_WIDEST_ANGLE = 360.0  # degrees: the paper holds every angle within ±180


def contingency_warnings(
    instance: Instance, excluded: Mapping[int, str], stranded: Mapping[int, list[str]]
) -> Iterator[str]:
    """Which contingencies are excluded and why, and which keep slow units off."""
    for outcome, reason in _REASONS.items():
        if names := [
            o.label for o in instance.contingencies if excluded.get(line_of(o)) == outcome
        ]:
            yield f"excluded from the study: {reason.format(listing(names, 12))}"
    for outage in instance.contingencies:
        if line_of(outage) in stranded and line_of(outage) not in excluded:
            units = listing(stranded[line_of(outage)], 3)
            yield f"slow units that {outage.label} cuts off from all load must stay off: {units}"


def schedule_warnings(instance: Instance, verdict: CommitmentVerdict) -> Iterator[str]:
    """Where the schedule breaks the paper's bounds (1q) on angles, which the model leaves out."""
    spread = max(float(np.ptp(state.angles, axis=0).max()) for state in verdict.states)
    if not instance.preventive and spread > _WIDEST_ANGLE:
        yield f"bus angles are not limited, and lie up to {spread:,.0f} degrees apart"


def why_infeasible(instance: Instance) -> str:
    """The plainest cause that the data show for an instance with no schedule."""
    allowed = CommitmentBounds.of(instance)
    for scenario in instance.scenarios:
        offers, supplies, reserves = scenario.offers, scenario.supplies, scenario.reserves
        load, held = scenario.load.sum(axis=0), reserves.amount[np.isinf(reserves.shortfall_cost)]
        most = (allowed.may_run * offers.p_max).sum(axis=0) + supplies.high.sum(axis=0)
        least = (allowed.must_run * offers.p_min).sum(axis=0) + supplies.low.sum(axis=0)
        needed = load - scenario.sheddable.sum(axis=0) + held.sum(axis=0)
        for excess, text in (
            (needed - most, "load and reserve exceed all that can run"),
            (least - load, "what must run exceeds the load"),
        ):
            if excess.max() > 0:
                where = f"period {excess.argmax() + 1} of scenario {scenario.name}"
                return f"{text} by {excess.max():,.6g} MW in {where}"
    return (
        "no schedule meets the load within the ramps, minimum times and line limits, "
        "even with no outage"
    )
