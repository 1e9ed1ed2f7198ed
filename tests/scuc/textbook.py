"""Unit commitment as a textbook has it: one binary a step, bus angles, every network written out.

It shares nothing with Gridward's model, and is solved by SciPy.
"""

import math
from collections import defaultdict
from itertools import product

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

BIG = 1e3  # MW


class _Model:
    def __init__(self):
        self.columns, self.rows, self.cost = [], [], defaultdict(float)

    def variable(self, low=0.0, high=math.inf, cost=0.0, integer=False):
        self.columns.append((low, high, integer))
        self.cost[len(self.columns) - 1] = cost
        return len(self.columns) - 1

    def slack(self, price, weight, high=math.inf):
        return self.variable(0, high, weight * price) if price < math.inf else self.variable(0, 0)

    def row(self, terms, low=-math.inf, high=math.inf):
        self.rows.append((terms, low, high))

    def solve(self):
        entries = [(c, i, j) for i, (terms, *_) in enumerate(self.rows) for c, j in terms]
        values, i, j = zip(*entries, strict=True)
        matrix = sparse.csr_array((values, (i, j)), (len(self.rows), len(self.columns)), float)
        low, high, integer = zip(*self.columns, strict=True)
        sides = ([row[at] for row in self.rows] for at in (1, 2))
        found = milp(
            [self.cost[j] for j in range(len(low))],
            constraints=LinearConstraint(matrix, *sides),
            integrality=integer,
            bounds=Bounds(low, high),
            options={"mip_rel_gap": 1e-8},
        )
        assert found.status in (0, 2), found.message
        return found.fun if found.status == 0 else math.inf


def optimum(instance, lines=(), *, priced=True):
    """With the outages of these lines. Infinite where there is no schedule."""
    model, units = _Model(), instance.units
    slow = {g: _commit(model, instance, g, 1.0) for g in np.flatnonzero(~units.fast)}
    allowance = model.variable(0, 1, instance.shed_allowance_price or 0.0)
    for scenario in instance.scenarios:
        states = [[None, *lines]] if instance.preventive else [[k] for k in (None, *lines)]
        for networks in states:
            weight = scenario.weight * (networks[0] is None)
            on = [slow.get(g) or _commit(model, instance, g, weight) for g in range(len(units))]
            _dispatch(model, instance, scenario, on, allowance, weight, networks)
    if not priced:
        model.cost.clear()
    return model.solve()


def _commit(model, instance, g, weight):
    """Status by step; negative steps are the past."""
    units, steps = instance.units, instance.steps
    u = {
        t: model.variable(units.must_run[g, t], not units.must_rest[g, t], integer=True)
        for t in range(steps)
    }
    before = units.initial_steps[g]
    for t in range(-12, 0):
        was = (before > 0) == (-t <= abs(before))
        u[t] = model.variable(was, was) if before else u[0]
    for t in range(-abs(before) if abs(before) < 12 else 0, steps):
        for later in range(max(t + 1, 0), steps):
            if later - t < units.min_up[g]:
                model.row([(1, u[later]), (-1, u[t]), (1, u[t - 1])], low=0)
            if later - t < units.min_down[g]:
                model.row([(1, u[later]), (1, u[t - 1]), (-1, u[t])], high=1)
    for t in range(steps):
        paid = model.variable(cost=weight)
        for kind, cost in enumerate(units.start_costs[g]):
            delay = units.start_delays[g, kind] if kind else 1
            off = [(cost, u[t - back]) for back in range(1, delay + 1)]
            model.row([(1, paid), (-cost, u[t]), *off], low=0)
    return u


def _dispatch(model, instance, scenario, on, allowance, weight, networks):
    units, lines, steps = instance.units, instance.network.branches, range(instance.steps)
    offers, supplies, reserves = scenario.offers, scenario.supplies, scenario.reserves
    net, held, shed = defaultdict(list), defaultdict(list), []
    for g, u in enumerate(on):
        was_on = units.initial_steps[g] > 0
        mw = was_on * offers.initial_mw[g]
        last = [(1, model.variable(mw, mw))]
        last_above, last_spare = [*last, (-offers.p_min[g, 0], u[-1])], []
        for t in steps:
            model.cost[u[t]] += weight * offers.on_cost[g, t]
            pieces = zip(offers.widths[:, g, t], offers.slopes[:, g, t], strict=True)
            above = [(1, model.variable(0, width, weight * slope)) for width, slope in pieces]
            spare = [(1, model.variable(0, BIG * may)) for may in reserves.eligible[:, g]]
            output = [*above, (offers.p_min[g, t], u[t])]
            model.row([*output, *spare, (-offers.p_max[g, t], u[t])], high=0)
            if t or units.initial_steps[g]:
                rise = [*above, *((-c, j) for c, j in last_above)]
                if t and offers.p_min[g, t] != offers.p_min[g, t - 1]:
                    rise = [*output, *((-c, j) for c, j in last)]
                    model.row([*rise, *spare, (BIG, u[t - 1])], high=offers.ramp_up[g] + BIG)
                    model.row([*rise, (-BIG, u[t])], low=-offers.ramp_down[g] - BIG)
                else:
                    model.row([*rise, *spare], high=offers.ramp_up[g])
                    model.row(rise, low=-offers.ramp_down[g])
                start, stop = (min(x[g], BIG) for x in (offers.start_limit, offers.stop_limit))
                model.row([*output, *spare, (-BIG, u[t - 1])], high=start)
                model.row(
                    [*last, *last_spare * reserves.within_stop_limit, (-BIG, u[t])], high=stop
                )
            last, last_above, last_spare = output, above, spare
            net[instance.network.generators.bus[g], t] += output
            for r, term in enumerate(spare):
                held[r, t].append(term)
    for n, t in product(range(len(supplies)), steps):
        supply = model.variable(
            supplies.low[n, t], supplies.high[n, t], weight * supplies.cost[n, t]
        )
        net[supplies.bus[n], t].append((1, supply))
    for b, t in product(range(len(instance.bus_names)), steps):
        shed.append((1, model.slack(scenario.shed_cost[t], weight, scenario.load[b, t])))
        net[b, t].append(shed[-1])
    if instance.shed_allowance_price is not None:
        model.row([*shed, (-scenario.load.sum(), allowance)], high=0)
    for (r, t), terms in held.items():
        short = model.slack(reserves.shortfall_cost[r], weight)
        model.row([*terms, (1, short)], low=reserves.amount[r, t])

    for t in steps:
        over = [model.slack(price, weight) for price in scenario.overload_cost[:, t]]
        for lost in networks:
            angle = [model.variable(-math.inf) for _ in instance.bus_names]
            balance = [list(net[b, t]) for b in range(len(angle))]
            limit = (scenario.limit if lost is None else scenario.emergency_limit)[:, t]
            for k in set(range(len(lines))) - {lost}:
                a, b, size = lines.from_bus[k], lines.to_bus[k], lines.flow_per_degree[k]
                flow, back = ([(s * size, angle[a]), (-s * size, angle[b])] for s in (1, -1))
                balance[a] += back
                balance[b] += flow
                for terms in (flow, back):
                    model.row([*terms, (-1, over[k])], high=limit[k])
            for terms, load in zip(balance, scenario.load[:, t], strict=True):
                model.row(terms, load, load)
