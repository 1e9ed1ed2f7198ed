import math

import numpy as np

from gridward.runtime.incumbent import Incumbent


def test_any_order_of_points_and_bounds_gives_the_extremes_and_a_monotone_history():
    rng = np.random.default_rng(0)
    for _ in range(50):
        points, bounds = rng.uniform(4, 10, 30), rng.uniform(0, 4.2, 30)
        incumbent = Incumbent(float)
        for point, bound in zip(points, bounds, strict=True):
            incumbent.raise_bound(bound)
            incumbent.offer(point)
        assert incumbent.best == points.min()
        assert incumbent.bound == min(bounds.max(), points.min())
        objectives = [entry.objective for entry in incumbent.history]
        assert objectives == sorted(objectives, reverse=True)
        assert set(objectives) >= set(np.minimum.accumulate(points))
        assert incumbent.history[-1][1:] == (incumbent.objective, incumbent.bound)


def test_the_rank_decides_and_a_tie_keeps_the_earlier_point():
    incumbent = Incumbent(lambda point: point[1], rank=lambda point: point[:2])
    offers = [(1, 5.0, "infeasible"), (0, 9.0, "feasible"), (0, 9.0, "twin"), (1, 1.0, "cheap")]
    assert [incumbent.offer(point) for point in offers] == [True, True, False, False]
    assert incumbent.best[2] == "feasible"


def test_the_hook_hears_of_each_change_and_of_nothing_else():
    heard = []
    incumbent = Incumbent(lambda point: point[0])
    incumbent.on_change = lambda: heard.append((incumbent.objective, incumbent.bound))
    point = [5.0]
    for offered in ([math.nan], [math.inf], point, point, [6.0]):
        incumbent.offer(offered)
    for bound in (1.0, 0.5, math.nan):
        incumbent.raise_bound(bound)
    point[0] = 4.0
    incumbent.offer(point)
    incumbent.replace(None)
    assert heard == [(5.0, -math.inf), (5.0, 1.0), (4.0, 1.0), (math.inf, 1.0)]


def test_thousands_of_bounds_leave_a_short_history():
    incumbent = Incumbent(float)
    incumbent.offer(1e9)
    for bound in range(5000):
        incumbent.raise_bound(bound)
    assert len(incumbent.history) < 500
    assert incumbent.history[-1].bound == 4999
