"""Which of a branch's ratings applies after an outage."""

from dataclasses import replace

import numpy as np

from gridward.grid.network import Network, branch_name
from gridward.grid.wording import counted, listing
from gridward.options import Rating


def with_emergency_rating(network: Network, rating: Rating | None) -> Network:
    """`network` with this rating after an outage, or the next below it that a branch has.

    The readers take C, else B, else A. With no `rating`, one that is below A is passed over, since
    files hold placeholders there. A rating that the user has set stays.
    """
    branches = network.branches
    normal, given = branches.rating, branches.emergency_rating
    second, third = (
        np.zeros(len(branches)) if column is None else column
        for column in (branches.rating_b, branches.rating_c)
    )
    if rating == "C" or (rating is None and network.is_go):
        return network
    if rating is not None:
        chosen = np.where((rating == "B") & (second != 0), second, normal)
        others = tuple(x for x in network.assumptions if not x.startswith("Emergency ratings"))
        text = "rating A" if rating == "A" else "rating B, else A"
        return replace(
            network,
            branches=replace(branches, emergency_rating=chosen),
            assumptions=(*others, f"Emergency ratings are {text}."),
        )
    is_from_file = given == np.where(third != 0, third, second)
    is_low = is_from_file & (given < normal) & np.isfinite(normal)
    if not is_low.any():
        return network
    number = network.buses.number
    names = [
        branch_name(number[a], number[b], circuit, network.three_windings)
        for a, b, circuit in zip(
            branches.from_bus[is_low],
            branches.to_bus[is_low],
            branches.circuit[is_low],
            strict=True,
        )
    ]
    warning = (
        f"The emergency rating is below the normal one on {counted(len(names), 'branch')}, and is "
        f"passed over for rating B, else A: {listing(names, 3)}. --rating C applies it as it is."
    )
    chosen = np.where(is_low, np.maximum(second, normal), given)
    return replace(
        network,
        branches=replace(branches, emergency_rating=chosen),
        warnings=(*network.warnings, warning),
    )
