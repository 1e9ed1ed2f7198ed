"""Every method against the textbook's model, on small random instances."""

import math
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridward.formats.commitment.loading import load_instance
from gridward.grid.commitment import Choices
from gridward.parallel.scheduler import Scheduler
from gridward.parallel.simulated import Simulated
from gridward.runtime.run import Run
from gridward.studies.scuc.audit import audit_scuc
from gridward.studies.scuc.model import Models
from gridward.studies.scuc.study import run_scuc
from tests.scuc import textbook
from tests.scuc.instances import random_ucjl, random_wecc, wecc_folder, written

seeds = st.integers(0, 10**6)


def wecc(seed, *, steady, wind=(1,), shedding=False, lines=()):
    with tempfile.TemporaryDirectory() as folder:
        path = random_wecc(Path(folder), seed, 6 if steady else 3, steady)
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
    kept = [o.line for o in instance.outages if o.name not in result.unsurvivable]
    optimum = textbook.optimum(instance, kept) if optimum is None else optimum
    if optimum == math.inf:
        assert result.status == "infeasible"
    else:
        slack = 2e-6 * max(abs(optimum), 1)
        assert result.bound - slack <= optimum <= result.objective + slack
        assert audit_scuc(instance, result).problems == ()
    return optimum


def check_optimal(instance, result, optimum=None):
    optimum = check(instance, result, optimum)
    if optimum < math.inf:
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
def test_auto_reaches_the_optimum_with_outages(seed, steady, shedding, wind):
    instance = wecc(seed, steady=steady, wind=wind, shedding=shedding, lines=("L1", "L5", "L6"))
    assert Models(instance).is_projected == steady
    check_optimal(instance, run_scuc(instance, shuffled(seed), gap=0))


def test_units_that_share_one_output_lose_nothing(tmp_path):
    # Three cannot cross their range in six hours, two are in proportion, and one is neither.
    sizes = [(60, 2), (90, 5), (45, 3), (30, 9), (20, 4.5), (22, 5)]
    units = [("A", "n", 10, most, ramp, 1, 30, 0, 4) for most, ramp in sizes]
    loads = {"B": [170, 200, 235, 250, 215, 190]}
    folder = wecc_folder(tmp_path, [("A", "B", 10, 999)], units, loads, {"B": [15] * 6})
    instance = load_instance([folder], Choices(contingencies=("none",)))
    assert Models(instance)[0].block._pools.units.tolist() == [0, 1, 2, 3, 4]
    check_optimal(instance, run_scuc(instance, Run(), gap=0))


@settings(max_examples=6)
@given(seeds, st.booleans())
def test_benders_and_the_extensive_form_reach_it(seed, steady):
    instance, optimum = wecc(seed, steady=steady, lines=("L2", "L5", "L6")), None
    for method in ("benders", "extensive"):
        optimum = check_optimal(instance, run_scuc(instance, shuffled(seed), method, 0), optimum)


@settings(max_examples=3)
@given(seeds)
def test_both_dual_methods_reach_one_lagrangian_bound(seed):
    instance = wecc(seed, steady=True, wind=(1, 2), shedding=True, lines=("L5",))
    results = [run_scuc(instance, shuffled(seed), method, 1e-5) for method in ("dual", "dual-sync")]
    check(instance, results[1], check(instance, results[0]))
    assert results[0].bound == pytest.approx(results[1].bound, rel=1e-4)


@settings(max_examples=6)
@given(seeds)
def test_an_outage_is_set_aside_only_if_it_fails_with_those_before_it(seed):
    instance = wecc(seed, steady=True)
    result, kept, aside = run_scuc(instance, Run(), gap=0.5), [], {}
    if textbook.optimum(instance, priced=False) == math.inf:
        assert result.status == "infeasible"
        return
    for outage in instance.outages:
        if textbook.optimum(instance, [*kept, outage.line], priced=False) < math.inf:
            kept.append(outage.line)
        else:
            alone = textbook.optimum(instance, [outage.line], priced=False) == math.inf
            aside[outage.name] = "unsurvivable" if alone else "unsurvivable with others"
    outcomes = result.outages.loc["wind 1", "outcome"]
    assert dict(outcomes[list(result.unsurvivable)]) == aside


@settings(max_examples=5)
@given(seeds)
def test_a_price_lies_between_the_slopes_of_the_cost_in_its_load(seed):
    instance = ucjl(seed, 1)
    result = run_scuc(instance, Run(), gap=0.01)
    if result.status == "infeasible":
        return
    on = result.commitment["on"].to_numpy().reshape(-1, instance.steps)
    fixed = replace(instance, units=replace(instance.units, must_run=on, must_rest=~on))
    (scenario,), lines, nudge = instance.scenarios, [o.line for o in instance.outages], 0.01
    bus, step = np.unravel_index(scenario.load.argmax(), scenario.load.shape)

    def slope(change):
        load = scenario.load.copy()
        load[bus, step] += change
        changed = replace(fixed, scenarios=(replace(scenario, load=load),))
        return (textbook.optimum(changed, lines) - result.objective) / change

    price = result.buses.loc[(scenario.name, instance.buses[bus], step + 1), "price"]
    assert slope(-nudge) - 1e-2 <= price <= slope(nudge) + 1e-2
