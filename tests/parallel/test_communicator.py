import math

import numpy as np
import pytest

from gridward.parallel.communicator import run_on_threads


@pytest.mark.parametrize("size", [1, 2, 5])
def test_members_pool_their_numbers(size):
    def work(communicator, share):
        everywhere, at_leader = np.full((2, 3), float(share))
        communicator.add_up(everywhere)
        communicator.add_to_leader(at_leader)
        pooled = communicator.pool([share, 1], [share, math.nan if share == size else 0.0])
        return everywhere[0], at_leader[0], pooled, communicator.from_leader(share)

    found, total = run_on_threads(work, range(1, size + 1)), size * (size + 1) / 2
    assert found[0][1] == total
    for everywhere, _, pooled, first in found:
        assert (everywhere, *pooled[:3], first) == (total, total, size, size, 1)
        assert math.isnan(pooled[3])


@pytest.mark.parametrize("error", [ValueError("the cause"), KeyboardInterrupt("the cause")])
@pytest.mark.parametrize("culprit", [0, 2])
@pytest.mark.parametrize("calls", [0, 3])
def test_one_members_error_ends_all(error, culprit, calls):
    def work(communicator, _):
        for call in range(5):
            if (communicator.member, call) == (culprit, calls):
                raise error
            communicator.sum(1)

    with pytest.raises(type(error), match="the cause"):
        run_on_threads(work, [None] * 3)


def test_a_member_that_leaves_early_is_a_fault_and_not_a_hang():
    with pytest.raises(AssertionError, match="a member left"):
        run_on_threads(lambda communicator, stays: stays and communicator.sum(1), [True, False])
