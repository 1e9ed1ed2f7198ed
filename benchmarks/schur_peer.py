"""Preventive SCOPF by Ipopt with MUMPS: `python -m benchmarks.schur_peer CASE.m 3,17`.

Each listed row of the branch table adds a state under emergency ratings. Equations tie its
generator-bus voltages, and its outputs away from the reference bus, to the base case's. The
states are those of `peer_ipopt`, and `solver_s` again leaves out the function evaluations.
"""

import copy
import json
import sys

import casadi as ca
import numpy as np
import scipy.sparse
from matpowercaseframes import CaseFrames

from benchmarks.peer_ipopt import Grid, ipopt_for

_IPOPT = {"tol": 1e-6, "max_iter": 1000, "print_level": 0, "sb": "yes"}


def states(path, outages):
    """The intact grid, and then the grid without each of these rows."""
    case, intact = CaseFrames(path, update_index=False), Grid(path)
    line, live = case.branch, case.bus.BUS_I[case.bus.BUS_TYPE != 4]
    is_live = ((line.BR_STATUS > 0) & line.F_BUS.isin(live) & line.T_BUS.isin(live)).to_numpy()
    rows, line = np.flatnonzero(is_live) + 1, line[is_live]
    emergency = line.RATE_C.where(line.RATE_C > 0, line.RATE_B.where(line.RATE_B > 0, line.RATE_A))
    yield intact
    for outage in outages:
        grid, stays = copy.copy(intact), rows != outage
        ends, limits = np.tile(stays, 2), stays[intact.limited]
        grid.near, grid.far = intact.near[ends], intact.far[ends]
        grid.admittance = intact.admittance[:, ends]
        grid.rating = np.tile(emergency[stays], 2) / float(case.baseMVA)
        grid.limited = (np.cumsum(stays) - 1)[intact.limited[limits]]
        grid.angle_range = intact.angle_range[:, limits]
        grid.cost = 0 * intact.cost
        yield grid


def ties(grid, count):
    """The matrix of the differences between each later state's held variables and the first's."""
    n, size = grid.buses, len(grid.lower)
    outputs = 2 * n + np.arange(len(grid.generator_bus))
    is_held = (grid.upper[grid.generator_bus] > 0) & (grid.lower[outputs] < grid.upper[outputs])
    held = np.r_[n + np.unique(grid.generator_bus), outputs[is_held]]
    chosen = scipy.sparse.eye(size, format="csr")[held]
    signs = np.c_[-np.ones(count - 1), np.eye(count - 1)]
    matrix = scipy.sparse.csc_matrix(scipy.sparse.kron(signs, chosen))
    matrix.eliminate_zeros()
    return ca.DM(matrix)


def solve(path, outages):
    grids = list(states(path, [int(row) for row in outages.split(",")]))
    solvers, least, most = zip(*map(ipopt_for, grids), strict=True)
    tied, size = ties(grids[0], len(grids)), len(grids[0].lower)
    starts = np.cumsum([0, *map(len, least), tied.size1()]).tolist()
    x, multipliers = ca.MX.sym("x", size * len(grids)), ca.MX.sym("lam_g", starts[-1])
    scale, none = ca.MX.sym("lam_f"), ca.MX(0, 1)

    values, slopes, curvatures = [], [], []
    parts = ca.vertsplit(x, size), ca.vertsplit(multipliers, starts)[:-1]
    for solver, own, weights in zip(solvers, *parts, strict=True):
        value, slope = solver.get_function("nlp_jac_g")(own, none)
        values.append(value)
        slopes.append(slope)
        curvatures.append(solver.get_function("nlp_hess_l")(own, none, scale, weights))
    g, jacobian = ca.vertcat(*values, ca.mtimes(tied, x)), ca.vertcat(ca.diagcat(*slopes), tied)
    hessian = ca.diagcat(*curvatures)
    options = {
        "jac_g": ca.Function("nlp_jac_g", [x, none], [g, jacobian]),
        "hess_lag": ca.Function("nlp_hess_l", [x, none, scale, multipliers], [hessian]),
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "record_time": True,
        "print_time": False,
        "ipopt": _IPOPT,
    }
    cost = solvers[0].get_function("nlp_f")(x[:size], none)
    ipopt = ca.nlpsol("scopf", "ipopt", {"x": x, "f": cost, "g": g}, options)

    lower, upper = (np.tile(bound, len(grids)) for bound in (grids[0].lower, grids[0].upper))
    start = sum(np.where(np.isfinite(bound), bound, 0) for bound in (lower, upper)) / 2
    lbg, ubg = (np.concatenate([*bounds, np.zeros(tied.size1())]) for bounds in (least, most))
    optimum, stats = ipopt(x0=start, lbx=lower, ubx=upper, lbg=lbg, ubg=ubg), ipopt.stats()
    evaluating = sum(stats[name] for name in stats if name.startswith("t_proc_nlp_"))
    return {
        "solved": stats["success"],
        "objective": float(optimum["f"]),
        "iterations": stats["iter_count"],
        "solver_s": stats["t_proc_total"] - evaluating,
    }


if __name__ == "__main__":
    print(json.dumps(solve(*sys.argv[1:])))
