"""Every method against the textbook's model, on small random instances."""

import math
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

from gridward.formats.commitment.loading import load_instance
from gridward.grid.commitment import Choices, line_of
from gridward.grid.horizon import Horizon
from gridward.parallel.scheduler import Scheduler
from gridward.parallel.simulated import Simulated
from gridward.runtime.run import Run
from gridward.studies.scuc.aggregation import UnitAggregates
from gridward.studies.scuc.audit import audit_scuc
from gridward.studies.scuc.builder import ProgramBuilder
from gridward.studies.scuc.model import ScenarioModels
from gridward.studies.scuc.study import run_scuc
from tests.scuc import textbook
from tests.scuc.instances import random_ucjl, random_wecc, wecc_folder, written

seeds = st.integers(0, 10**6)


def wecc(seed, *, constant, wind=(1,), shedding=False, lines=()):
    with tempfile.TemporaryDirectory() as folder:
        path = random_wecc(Path(folder), seed, 6 if constant else 3, constant)
        return load_instance([path], Choices("", wind, lines, shedding))


def ucjl(seed, scenarios):
    with tempfile.TemporaryDirectory() as folder:
        files = random_ucjl(seed)[:scenarios]
        paths = [written(Path(folder, f"{i}.json"), file) for i, file in enumerate(files)]
        return load_instance(paths, Choices())


def shuffled(seed):
    """Three workers, whose tasks end in a random order."""
    rng = np.random.default_rng(seed)
    return Run(scheduler=Scheduler(Simulated(3, seconds=lambda _: rng.random())))


def check(instance, result, optimum=None):
    """Gives the textbook's optimum with the outages that the result keeps."""
    kept = [line_of(o) for o in instance.contingencies if o.label not in result.unsurvivable]
    optimum = textbook.optimum(instance, kept) if optimum is None else optimum
    if optimum == math.inf:
        assert result.status == "infeasible"
        reject()  # so that each test counts only the examples that have an optimum
    slack = 2e-6 * max(abs(optimum), 1)
    assert result.bound - slack <= optimum <= result.objective + slack
    assert audit_scuc(instance, result).problems == ()
    return optimum


def check_optimal(instance, result, optimum=None):
    optimum = check(instance, result, optimum)
    assert result.status == "solved"
    assert result.objective == pytest.approx(optimum, rel=2e-6)
    return optimum


@settings(max_examples=20)
@given(seeds, st.integers(1, 2), st.booleans())
def test_the_tight_model_has_the_textbook_optimum(seed, scenarios, reserve_at_stop):
    instance = ucjl(seed, scenarios)
    instance = replace(
        instance,
        scenarios=tuple(
            replace(s, reserves=replace(s.reserves, within_stop_limit=reserve_at_stop))
            for s in instance.scenarios
        ),
    )
    check_optimal(instance, run_scuc(instance, Run(), gap=0))


@settings(max_examples=12)
@given(seeds, st.booleans(), st.booleans(), st.sampled_from([(1,), (1, 2)]))
def test_auto_reaches_the_optimum_with_outages(seed, constant, shedding, wind):
    instance = wecc(seed, constant=constant, wind=wind, shedding=shedding, lines=("L1", "L5", "L6"))
    assert ScenarioModels(instance).uses_optimality_cuts == constant
    check_optimal(instance, run_scuc(instance, shuffled(seed), gap=0))


@settings(max_examples=12)
@given(seeds)
def test_it_has_that_optimum_where_the_minimum_output_changes(seed):
    instance, rng = ucjl(seed, 1), np.random.default_rng(seed)
    (scenario,) = instance.scenarios
    raised = rng.choice([0, 0, 4, 15], scenario.offers.p_min.shape)
    raised[:, 0] = 0
    offers = replace(scenario.offers, p_min=scenario.offers.p_min + raised)
    instance = replace(instance, scenarios=(replace(scenario, offers=offers),))
    check_optimal(instance, run_scuc(instance, Run(), gap=0))


def test_units_that_share_one_output_lose_nothing(tmp_path):
    # Three cannot cross their range in six hours, two are in proportion, and one is neither.
    sizes = [(60, 2), (90, 5), (45, 3), (30, 9), (20, 4.5), (22, 5)]
    units = [("A", "n", 10, most, ramp, 1, 30, 0, 4) for most, ramp in sizes]
    loads = {"B": [170, 200, 235, 250, 215, 190]}
    folder = wecc_folder(tmp_path, [("A", "B", 10, 999)], units, loads, {"B": [15] * 6})
    instance = load_instance([folder], Choices(contingencies=("none",)))
    builder, always = ProgramBuilder(), np.ones(6, bool)
    on = np.repeat(builder.columns(always)[:, None], 6, axis=1)
    aggregates = UnitAggregates(builder, instance, instance.scenarios[0], on, always)
    assert aggregates.units.tolist() == [0, 1, 2, 3, 4]
    check_optimal(instance, run_scuc(instance, Run(), gap=0))


@settings(max_examples=6)
@given(seeds, st.booleans())
def test_benders_and_the_extensive_form_reach_it(seed, constant):
    instance, optimum = wecc(seed, constant=constant, lines=("L2", "L5", "L6")), None
    for method in ("benders", "extensive"):
        optimum = check_optimal(instance, run_scuc(instance, shuffled(seed), method, 0), optimum)


@settings(max_examples=3)
@given(seeds)
def test_both_dual_methods_reach_one_lagrangian_bound(seed):
    instance = wecc(seed, constant=True, wind=(1, 2), shedding=True, lines=("L5",))
    results = [run_scuc(instance, shuffled(seed), method, 1e-5) for method in ("dual", "dual-sync")]
    check(instance, results[1], check(instance, results[0]))
    assert results[0].bound == pytest.approx(results[1].bound, rel=1e-4)


@settings(max_examples=6)
@given(seeds)
def test_an_outage_is_excluded_only_if_it_fails_with_those_before_it(seed):
    instance = wecc(seed, constant=True)
    result, kept, excluded = run_scuc(instance, Run(), gap=0.5), [], {}
    if textbook.optimum(instance, priced=False) == math.inf:
        assert result.status == "infeasible"
        reject()
    for outage in instance.contingencies:
        if textbook.optimum(instance, [*kept, line_of(outage)], priced=False) < math.inf:
            kept.append(line_of(outage))
        else:
            alone = textbook.optimum(instance, [line_of(outage)], priced=False) == math.inf
            excluded[outage.label] = "unsurvivable" if alone else "unsurvivable with others"
    outcomes = result.outages.loc["wind 1", "outcome"]
    assert dict(outcomes[list(result.unsurvivable)]) == excluded


@settings(max_examples=5)
@given(seeds)
def test_a_price_lies_between_the_slopes_of_the_cost_in_its_load(seed):
    instance = ucjl(seed, 1)
    result = run_scuc(instance, Run(), gap=0.01)
    if result.status == "infeasible":
        reject()
    on = result.commitment["on"].to_numpy().reshape(-1, instance.steps)
    fixed = replace(instance, units=replace(instance.units, must_run=on, must_rest=~on))
    (scenario,), lines, nudge = (
        instance.scenarios,
        [line_of(o) for o in instance.contingencies],
        0.01,
    )
    bus, step = np.unravel_index(scenario.load.argmax(), scenario.load.shape)

    def slope(change):
        load = scenario.load.copy()
        load[bus, step] += change
        horizon = Horizon.of_bus_loads(instance.network, np.ones(instance.steps), load.T)
        changed = replace(fixed, scenarios=(replace(scenario, horizon=horizon),))
        return (textbook.optimum(changed, lines) - result.objective) / change

    price = result.buses.loc[(scenario.name, instance.bus_names[bus], step + 1), "price"]
    assert slope(-nudge) - 1e-2 <= price <= slope(nudge) + 1e-2
