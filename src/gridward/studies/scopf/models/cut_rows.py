"""Cuts as rows of the base case, and their place in its block factorisation.

A cut touches a few dozen buses and generators. Condensing it would join them all, and condensing
a generator would join all its cuts. So four cuts form a block, each generator that a cut names
gets a copy in a block, and these blocks are ordered together with the buses.
"""

from collections.abc import Sequence

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.sensitivity import BaseVariables
from gridward.arrays import Floats, Ints
from gridward.contingency.cuts import Cut
from gridward.contingency.problem import ScopfProblem
from gridward.linalg.condensed import EMPTY
from gridward.linalg.ordering import minimum_degree
from gridward.nlp.model import Model, Stage, in_lanes


def add_cuts(
    model: Model,
    base: BaseCase,
    problem: ScopfProblem,
    groups: Sequence[tuple[Sequence[Cut], Cut]],
    serials: Ints,
    point: Floats,
    margins: Floats | float = 0.0,
) -> Ints:
    """Each group pays for the largest violation of its cuts, at the prices of one more cut.

    Cuts are tightened by `margins`. Returns their rows.
    """
    limits = [group for group, _ in groups]
    cuts = [cut for group in limits for cut in group]
    limit_of = np.repeat(np.arange(len(limits)), [len(group) for group in limits])
    bounds = np.array([cut.bound + priced.spared for group, priced in groups for cut in group])
    bounds -= margins
    rows = model.rows("cut", serials, -np.inf, bounds, 0.0, Stage.BLOCK)
    model.link(rows, _add_violations(model, problem, groups, serials, point)[limit_of], -1.0)

    at, grid, branches = BaseVariables(problem.network), problem.grid, problem.network.branches
    owner = np.repeat(np.arange(len(cuts)), [len(cut.columns) for cut in cuts])
    columns = np.concatenate([cut.columns for cut in cuts])
    place = np.argsort(grid.order)
    copied = np.unique(columns[(columns >= at.b) & (columns < len(at))])
    copied = copied[np.argsort(place[at.bus[copied]], kind="stable")]
    variables = _add_copies(
        model, base, problem, copied, np.unique(columns[columns >= len(at)]), point
    )
    model.link(rows[owner], variables[columns], np.concatenate([cut.weights for cut in cuts]))

    # Blocks are numbered as they are added: copies, cuts, and then the buses in the grid's order.
    first_cut = -(-len(copied) // 2)
    first_bus = first_cut + -(-len(cuts) // 4)
    in_grid = columns < len(at)
    owner, columns = owner[in_grid], columns[in_grid]
    anchor = np.full(len(limits), len(place))
    np.minimum.at(anchor, limit_of[owner], place[at.bus[columns]])
    order = np.argsort(anchor[limit_of], kind="stable")
    model.add_blocks(np.empty((first_bus - first_cut, 0), np.int64), in_lanes(rows[order], 4))
    cut_block = first_cut + np.argsort(order) // 4
    column_block = first_bus + place[at.bus]
    copy_block = np.arange(len(copied)) // 2
    edges = [(first_bus + place[branches.from_bus], first_bus + place[branches.to_bus])]
    edges.append((copy_block, column_block[copied]))
    column_block[copied] = copy_block
    edges.append((cut_block[owner], column_block[columns]))
    same_limit = np.flatnonzero(np.diff(limit_of) == 0)
    edges.append((cut_block[same_limit], cut_block[same_limit + 1]))
    a, b = map(np.concatenate, zip(*edges, strict=True))
    model.order_blocks(minimum_degree(first_bus + len(place), a[a != b], b[a != b]))
    return rows


def _add_violations(
    model: Model,
    problem: ScopfProblem,
    groups: Sequence[tuple[Sequence[Cut], Cut]],
    serials: Ints,
    point: Floats,
) -> Ints:
    """For each group, a variable for its violation, paid for in the steps of its prices."""
    # Violations start from the cuts as they now are, so their name must be new to any warm start.
    name, each = ("violation", int(serials.max()), len(serials)), np.arange(len(groups))
    last = [priced for _, priced in groups]
    violation = [max(cut.violation(point) for cut in group) for group, _ in groups]
    priced = (np.array(violation) - [cut.spared for cut in last]).clip(0.0)
    variables = model.variables(name, each, -np.inf, np.inf, priced)
    rows = model.rows(name, each, 0.0, 0.0)
    model.link(rows, variables, 1.0)
    widths = np.concatenate([cut.widths for cut in last])
    prices = problem.pricing.contingency_weight * np.concatenate([cut.prices for cut in last])
    used = np.concatenate([cut.steps(size) for cut, size in zip(last, violation, strict=True)])
    owners = rows.repeat([len(cut.widths) for cut in last])
    model.segments(name, np.arange(len(widths)), owners, 1.0, prices, widths, used)
    return variables


def _add_copies(
    model: Model, base: BaseCase, problem: ScopfProblem, copied: Ints, totals: Ints, point: Floats
) -> Ints:
    """Give each of the `copied` columns and group `totals` a copy, tied to the original by a row.

    Returns the variable that stands for each column of a cut. A total touches many generators, so
    it stays out of the blocks, and is factored in the dense border.
    """
    ac, responders = base.ac, problem.contingency_set.participation != 0
    b = np.full(len(ac.vm), EMPTY)
    b[ac.shunt_buses] = ac.b
    variables = np.concatenate([ac.va, ac.vm, b, base.p, base.q, np.full(len(responders), EMPTY)])
    columns = np.concatenate([copied, totals])
    copies = model.variables("copy", columns, -np.inf, np.inf, point[columns], Stage.BLOCK)
    rows = model.rows("copy", columns, 0.0, 0.0, 0.0, Stage.BLOCK)
    model.link(rows, copies, -1.0)
    model.link(rows[: len(copied)], variables[copied], 1.0)
    group, unit = np.nonzero(responders[totals - (len(variables) - len(responders))])
    model.link(rows[len(copied) + group], base.p[unit], 1.0)
    model.add_blocks(in_lanes(copies[: len(copied)], 2), in_lanes(rows[: len(copied)], 2))
    variables[columns] = copies
    return variables
