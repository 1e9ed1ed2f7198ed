"""Waivers, prices and remedies on grids that are small enough to solve by hand.

Bus 1 has a unit at 10 $/MWh. Two lossless lines of 60 MVA lead to bus 2, with a load of 100 MW and
a unit at 30 $/MWh. So only 60 MW may flow. Two more lines of 40 MVA feed 50 MW at bus 3, and either
is overloaded without the other.
"""

import math

import pytest
from pytest import approx

import gridward
from tests.opf.cases import bus, line, priced, unit, written

FEEDERS = ["branch_3_2-3", "branch_4_2-3"]
SECURE_COST = 60 * 10 + 90 * 30


def solved(folder, *, local=None, feeder=None, load=(50, 0), **options):
    """`local` is the capacity and the price of a unit at bus 3."""
    feeder = feeder or line(2, 3, x=0.001, rating=40)
    case = written(
        folder,
        bus=[bus(1, 3), bus(2, 2, 100), bus(3, 1, *load)],
        gen=[unit(1), unit(2), *([unit(3, p=(0, local[0]), q=(0, 0))] if local else [])],
        branch=[*[line(1, 2, x=0.001, rating=60)] * 2, feeder, feeder],
        gencost=priced(10, 30, *(local or [])[1:]),
    )
    result = gridward.scopf(case, contingencies="branches", workers=1, **options)
    assert (result.status, gridward.verify(case, result).problems) == ("solved", ())
    return result


def insecure(result):
    return sorted(result.outages.index[result.outages.outcome != "secure"])


def actions(result, label, action):
    rows = result.remedies.loc[[label]]
    return rows[rows.action == action]


@pytest.mark.parametrize("method", ["auto", "surrogate", "schur", "pridec"])
def test_a_limit_out_of_reach_costs_neither_security_nor_the_prices_their_meaning(tmp_path, method):
    result = solved(tmp_path, method=method)
    assert (result.secure, insecure(result)) == (False, FEEDERS)
    assert result.cost == approx(SECURE_COST, abs=1)
    # The blocks have no pricing run, so their price at bus 3 includes the relief of two lines.
    assert list(result.buses.price) == approx([10, 30, 30 + 200 * (method == "schur")], abs=0.2)


def test_constraints_name_what_binds_and_what_is_waived(tmp_path):
    table = solved(tmp_path).constraints.reset_index()
    held, waived = table[~table.waived & (table.kind == "rating")], table[table.waived]
    assert set(held.contingency) <= {"branch_1_1-2", "branch_2_1-2"}
    assert held.shadow_price.sum() == approx(30 - 10, rel=0.01)
    assert list(held.value) == approx([60] * len(held), abs=0.05)
    assert sorted(waived.contingency) == FEEDERS
    assert [*waived.limit, *waived.value] == approx([40, 40, 50, 50], abs=0.01)


def test_a_remedy_sheds_the_least_at_the_loads_power_factor_and_names_the_rating(tmp_path):
    result = solved(tmp_path, load=(48, 14))
    shed = actions(result, FEEDERS[0], "shed_load")
    assert list(shed.bus) == [3]
    assert (shed.mw.item(), shed.mvar.item()) == approx((48 / 5, 14 / 5), rel=0.01)
    assert actions(result, FEEDERS[0], "redispatch").mw.sum() == approx(-48 / 5, rel=0.01)
    assert actions(result, FEEDERS[0], "raise_rating").new_value.item() == approx(50, rel=1e-3)


def test_redispatch_comes_before_shedding(tmp_path):
    result = solved(tmp_path, local=(6, 500), relief_price=0)
    moved = actions(result, FEEDERS[0], "redispatch").set_index("bus").mw
    assert moved[3] == approx(6, abs=0.01)
    assert actions(result, FEEDERS[0], "shed_load").mw.item() == approx(4, abs=0.05)


@pytest.mark.parametrize(("price", "relief_mw"), [(100, 5), (11, 5), (9, 0), (0, 0)])
def test_relief_is_bought_up_to_its_price_for_each_element(tmp_path, price, relief_mw):
    """A MW at bus 3 costs 20 $/h more than one at bus 2, and relieves two lines."""
    result = solved(tmp_path, local=(5, 50), relief_price=price)
    assert insecure(result) == FEEDERS
    assert result.holding_cost == approx(SECURE_COST - result.opf_cost, abs=1)
    assert result.relief_cost == approx(20 * relief_mw, abs=1)
    assert result.penalty == approx(2 * price * (10 - relief_mw), abs=0.1 * price)


@pytest.mark.parametrize(("price", "is_held"), [(10_000, True), (300, True), (200, False)])
def test_a_limit_is_held_up_to_the_violation_price(tmp_path, price, is_held):
    """A MW at bus 3 costs 470 $/h more, and serves two outages."""
    result = solved(tmp_path, local=(20, 500), violation_price=price, relief_price=0)
    assert (result.secure, insecure(result)) == (is_held, [] if is_held else FEEDERS)
    assert result.cost == approx(SECURE_COST + 4700 * is_held, abs=5)


def test_an_outage_with_no_power_flow_comes_first_and_costs_nothing(tmp_path):
    """A line of 0.5 pu carries at most 1.1² pu, which is less than the load."""
    result = solved(tmp_path, feeder=line(2, 3, x=0.5), load=(130, 0))
    assert (result.diverged, result.insecure) == (2, 2)
    assert sorted(result.outages.index[:2]) == FEEDERS
    assert result.cost == approx(SECURE_COST + 80 * 30, abs=5)
    # What the line carries to 0.9 pu at unity power factor, from the voltage that bus 2 holds.
    carried = 100 * 0.9 * math.sqrt(result.buses.vm_pu[2] ** 2 - 0.9**2) / 0.5
    assert actions(result, FEEDERS[0], "shed_load").mw.item() == approx(130 - carried, rel=0.01)


def test_with_redispatch_after_the_outage_the_moves_are_listed(tmp_path):
    result = solved(tmp_path, local=(200, 500), response="corrective")
    assert result.secure
    moved = result.actions.loc[[FEEDERS[0]]].set_index("bus").mw
    # Any move will do that leaves the feeder at most 40 MW, and the unit may move by 20.
    assert 10 - 1e-3 <= moved[3] <= 20 + 1e-3
    assert moved.sum() == approx(0, abs=1e-3)


def test_set_points_have_the_case_the_answer_and_the_plain_opf(tmp_path):
    outputs = solved(tmp_path).set_points.loc["output"]
    assert list(outputs.before) == [0, 0]
    assert list(outputs.after) == approx([60, 90], abs=0.05)
    assert list(outputs.plain_opf) == approx([120, 30], abs=0.05)


def test_a_base_case_that_cannot_hold_a_limit_has_it_waived_and_named(tmp_path):
    result = solved(tmp_path, load=(90, 0))
    waived = result.constraints.reset_index().query("waived and contingency == ''")
    assert list(waived.value) == approx([45, 45], abs=0.01)
    assert insecure(result)[-2:] == FEEDERS
    assert result.generators.p_mw.iloc[0] == approx(60, abs=0.05)


@pytest.mark.parametrize("name", ["violation_price", "relief_price"])
@pytest.mark.parametrize("price", [-1, math.nan, math.inf])
def test_a_price_that_is_none_is_refused(name, price):
    with pytest.raises(gridward.InputError, match=name.replace("_", " ")):
        gridward.scopf("example", **{name: price})
