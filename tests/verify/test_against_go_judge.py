"""The verifier against GO Challenge 1's published values, and against an independent judge."""

import re
import runpy

import numpy as np
import pytest

import gridward
from gridward.grid.outages import resolve_contingencies
from gridward.grid.penalty import PenaltySchedule
from gridward.grid.state import State
from gridward.verify import Kind, Verifier
from tests.verify.random_grids import within_limits

SMALL = ["02R-s1", "02R-s15", "02R-s131", "03R-s12", "03R-s195", "06R-s25", "70R-s60"]
LARGE = ["75R-s2", "08R-s35", "09R-s39", "12R-s2", "13R-s72"]


@pytest.mark.parametrize(
    "name", [*SMALL, *(pytest.param(name, marks=pytest.mark.slow) for name in LARGE)]
)
def test_the_stored_point_has_the_published_cost_and_penalty(shared, name):
    notes = (shared / "data/go1/README.md").read_text()
    cost, penalty = map(float, re.search(rf"`{name}` \| (\d+\.\d+) \| (\d+\.\d+)", notes).groups())
    network = gridward.load(shared / "data/go1" / name)
    verdict = Verifier(network).base(within_limits(network))
    assert verdict.cost == pytest.approx(cost, abs=1e-3)
    assert 0.5 * verdict.penalty == pytest.approx(penalty, abs=1e-3)
    assert verdict.hard == 0


@pytest.mark.parametrize("name", ["tiny", "03R-s12", "06R-s25"])
def test_disturbed_contingency_states_get_the_judges_figures(shared, name):
    folder, rng = shared / "data/go1" / name, np.random.default_rng(0)
    network, judge = gridward.load(folder), runpy.run_path(shared / "go1_score.py")["Case"](folder)
    contingency_set = resolve_contingencies(network, network.contingencies, "droop")
    verifier, base = (
        Verifier(network, PenaltySchedule.of(network, len(contingency_set))),
        within_limits(network),
    )
    units, numbers = network.generators, network.buses.number
    bus_order = np.argsort([judge.bus_at[number] for number in numbers])
    unit_at = [
        judge.gen_at[numbers[bus], id_] for bus, id_ in zip(units.bus, units.id, strict=True)
    ]

    def with_idle_units(values):
        every = np.zeros(len(judge.gen_at))
        every[unit_at] = values
        return every

    for k in rng.permutation(len(contingency_set))[:40]:
        size = 10.0 ** rng.uniform(-6, -1)
        state = State(*(x + size * rng.standard_normal(len(x)) for x in base.arrays().values()))
        state.q[contingency_set.removed[k]] = 0
        delta = rng.standard_normal() / units.participation.max()
        verdict = verifier.contingency(base, contingency_set, k, state, delta)

        by_bus = (x[bus_order] for x in (state.vm, state.va, state.switched_b))
        theirs = (*by_bus, None, with_idle_units(state.q))
        penalty, hard = judge.judge_contingency(
            contingency_set.labels[k], theirs, delta, base.vm[bus_order], with_idle_units(base.p)
        )
        assert verdict.penalty == pytest.approx(penalty, rel=1e-10)
        # The judge takes real outputs from δ, and so never finds them wrong.
        kinds = [Kind.VOLTAGE, Kind.SHUNT, Kind.Q_LIMIT, Kind.VOLTAGE_CONTROL]
        assert verdict.worst[kinds].max() == pytest.approx(max(hard, 0), abs=1e-14)
