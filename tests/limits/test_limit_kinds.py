"""What every kind of limit must provide, and how violations are summed into limits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import gridward
from gridward.limits import LimitId, every_kind, limit_kind_named
from gridward.limits.excesses import RESERVE, Excesses, keys_of, limits_of
from gridward.results.violations import describe, describe_level, violation_table
from gridward.verify import BASE_CASE, Kind, Violations

NETWORK = gridward.load("example")


def violations(*rows):
    """Each row has a contingency, a kind, an element and an amount."""
    contingency, kind, element, amount = map(np.array, zip(*rows, strict=True))
    return Violations(contingency, kind, element, amount, np.zeros(len(rows)))


def test_each_kind_that_the_verifier_knows_has_one_component():
    assert [component.kind for component in every_kind()] == list(Kind)
    assert all(limit_kind_named(component.name) is component for component in every_kind())
    assert limit_kind_named("no such kind") is None


@pytest.mark.parametrize(
    ("row", "excess", "level"),
    [
        (
            (0, Kind.VOLTAGE, 0, -0.02),
            "bus 1 is 0.02 pu below its voltage limit of {low:.5g} pu",
            "bus 1 is at {low_less:.3f} pu, limit {low:.3f}",
        ),
        ((0, Kind.P_MISMATCH, 0, -7.84), "bus 1 lacks 784 MW", "reserve is short by 784.0 MW"),
        (
            (0, Kind.P_MISMATCH, 0, 0.5),
            "bus 1 has a surplus of 50 MW",
            "downward reserve is short by 50.0 MW",
        ),
    ],
)
def test_a_violation_is_worded_as_an_excess_and_as_a_level(row, excess, level):
    low = NETWORK.buses.emergency_vm_min[0]
    table = violation_table(NETWORK, violations(row), ["outage"])
    assert describe(table, 0) == excess.format(low=low)
    assert describe_level(table, 0) == level.format(low=low, low_less=low - 0.02)


def test_the_normal_rating_applies_in_the_base_case_and_the_emergency_rating_after_an_outage():
    normal, emergency = NETWORK.branches.rating[2], NETWORK.branches.emergency_rating[2]
    found = violations((BASE_CASE, Kind.OVERLOAD, 2, normal / 2), (0, Kind.OVERLOAD, 2, emergency))
    table = violation_table(NETWORK, found, ["outage"])
    assert normal < emergency
    assert table["limit"] == approx([100 * normal, 100 * emergency])
    assert table["percent"] == approx([150, 200])


def test_violations_are_summed_by_limit_in_the_unit_of_their_price():
    found = violations(
        (3, Kind.P_MISMATCH, 4, -0.25),
        (3, Kind.P_LIMIT, 1, 0.5),  # a slack unit above its maximum is a shortfall too
        (3, Kind.VOLTAGE, 7, 0.002),  # as much as 2 MVA
        (5, Kind.Q_LIMIT, 2, -0.1),
    )
    excesses = Excesses.of(NETWORK, found)
    assert dict(zip(limits_of(excesses), excesses.size, strict=True)) == approx(
        {
            LimitId(3, RESERVE, 0, -1): 0.75,
            LimitId(3, Kind.VOLTAGE, 7, 1): 0.02,
            LimitId(5, Kind.Q_LIMIT, NETWORK.generators.bus[2], -1): 0.1,
        }
    )


@given(
    st.lists(
        st.builds(
            LimitId,
            st.integers(BASE_CASE, 10**7),
            st.sampled_from(Kind),
            st.integers(0, 10**8),
            st.sampled_from([-1, 1]),
        )
    )
)
def test_a_key_gives_its_limit_back(limits):
    assert limits_of(Excesses.named(keys_of(limits))) == limits
