"""Warm starts: solving again after a change."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
from pytest import approx

import gridward
from gridward import InputError, Limit
from gridward.ac.model.state import ModelNetwork
from gridward.nlp.kkt import BlockKkt
from tests.opf.cases import line, pglib, solved, two_buses

CHANGES = {
    "scale": lambda network: gridward.with_loads(network, scale=1.005),
    "bus": lambda network: gridward.with_loads(network, mw={59: 300}, mvar={59: 90}),
    "cost": lambda network: gridward.with_costs(network, {(69, "1"): (0, 24, 0.002)}),
}
OPTIONS = [
    {},
    {"dc": True},
    {"taps": (0.9, 1.1)},
    {"limits": [Limit("x", max=99, flow=[(38, 65)])]},
]


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_the_same_optimum_sooner_and_with_no_symbolic_work(monkeypatch, tmp_path, change, options):
    earlier = solved(pglib("118_ieee"), out=tmp_path, **options)
    network = change(pglib("118_ieee"))
    cold, stored = solved(network, **options), solved(network, from_=tmp_path, **options)
    for owner, name in (ModelNetwork, "of"), (BlockKkt, "__init__"):
        monkeypatch.setattr(owner, name, lambda *_: pytest.fail("symbolic work was repeated"))
    warm = solved(network, from_=earlier, **options)
    assert cold.objective != approx(earlier.objective, rel=1e-4)
    for result in (warm, stored):
        assert result.objective == approx(cold.objective, rel=1e-7)
        assert result.iterations < cold.iterations
    assert solved(network, from_=warm, **options).iterations <= warm.iterations


def test_after_a_large_change_only_the_symbolic_work_is_kept(monkeypatch):
    earlier, network = solved(pglib("118_ieee")), gridward.with_loads(pglib("118_ieee"), scale=0.7)
    cold = solved(network)
    monkeypatch.setattr(BlockKkt, "__init__", lambda *_: pytest.fail("symbolic work was repeated"))
    assert solved(network, from_=earlier).iterations == cold.iterations


def test_an_earlier_result_keeps_its_prices_and_serves_many_threads():
    network = pglib("118_ieee")
    earlier, prices = solved(network), solved(network).buses["price"]
    networks = [gridward.with_loads(network, scale=0.97 + 0.01 * i) for i in range(8)]
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda each: gridward.opf(each, from_=earlier), networks))
    expected = [solved(each).objective for each in networks]
    assert [result.objective for result in results] == approx(expected, rel=1e-7)
    assert earlier.buses["price"].equals(prices)


def test_starts_from_results_of_other_kinds():
    network = pglib("118_ieee")
    cold = solved(network)
    others = [
        pickle.loads(pickle.dumps(cold)),
        gridward.pf(network, no_q_limits=True),
        solved(network, dc=True),
        solved(network, taps=(0.9, 1.1)),
        solved(network, limits=[Limit("x", min=0, max=0, p={49: 1, 59: -1})]),
    ]
    for earlier in others:
        assert solved(network, from_=earlier).objective == approx(cold.objective, rel=1e-7)
    with pytest.raises(InputError, match="bus"):
        gridward.opf(pglib("14_ieee"), from_=cold)


def test_starts_across_a_switched_branch_and_into_infeasibility(tmp_path):
    earlier = solved(two_buses(tmp_path, branch=[line(7, 3, rating=60)] * 2), dc=True)
    network = two_buses(tmp_path, branch=[line(7, 3, rating=60), line(7, 3, status=0)])
    assert solved(network, from_=earlier, dc=True).objective == approx(1800)
    heavy = gridward.with_loads(network, scale=9)
    assert gridward.opf(heavy, from_=earlier, dc=True).status == "infeasible"


def test_changes_are_in_the_users_units_and_leave_the_original_alone(tmp_path):
    points = [[1, 0, 0, 2, 0, 0, 100, 100 * price] for price in (10, 30)]
    network = two_buses(tmp_path, gencost=points)
    other = gridward.with_costs(gridward.with_loads(network, scale=2, mw={7: 5}), {7: (7, 10, 0.1)})
    assert solved(other).objective == approx(7 + 10 * 100 + 0.1 * 100**2 + 30 * 105)
    assert solved(network).objective == approx(1000)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda n: gridward.with_loads(n, mw={99: 1}), "no bus 99"),
        (lambda n: gridward.with_loads(n, mw={1: float("nan")}), "finite"),
        (lambda n: gridward.with_loads(n, mvar=[1, 2]), "mapping"),
        (lambda n: gridward.with_loads(n, scale="2"), "finite"),
        (lambda n: gridward.with_costs(n, {(1, "9"): (0, 1)}), "no unit 9 at bus 1"),
        (lambda n: gridward.with_costs(n, {1: 20}), "coefficients"),
    ],
)
def test_bad_changes(change, cause):
    with pytest.raises(InputError, match=cause):
        change(pglib("14_ieee"))
