"""Seeded random pandapower nets that have every table which Gridward reads."""

import numpy as np
import pandapower as pp


def random_net(seed, *, for_opf=False):
    """A meshed 110 kV grid with a spur, over rings at 20 and 10 kV.

    With `for_opf`, it leaves out what Gridward warns that runopp treats otherwise.
    """
    rng = np.random.default_rng(seed)
    uniform, net = rng.uniform, pp.create_empty_network(sn_mva=float(rng.choice([10, 100])))

    def buses(count, kv):
        first = net.bus.index.max() + 3 if len(net.bus) else 0
        index = range(first, first + count)
        return list(pp.create_buses(net, count, kv, index=index, min_vm_pu=0.9, max_vm_pu=1.1))

    def line(a, b, km, ka):
        return pp.create_line_from_parameters(
            net,
            a,
            b,
            km * uniform(0.5, 1.5),
            0.1,
            0.35,
            10,
            ka * uniform(0.9, 1.2),
            parallel=int(rng.integers(1, 3)),
            df=uniform(0.9, 1),
            max_loading_percent=uniform(80, 100),
        )

    def rated(kv):
        return kv if for_opf else kv * uniform(0.98, 1.04)

    def tap():
        side, position = str(rng.choice(["hv", "lv"])), int(rng.integers(-1, 2))
        return {
            "tap_side": side,
            "tap_pos": position,
            "tap_neutral": 0,
            "tap_min": -2,
            "tap_max": 2,
            "tap_step_percent": 1.0,
            "tap_changer_type": "Ratio",
        }

    def limits(p_min, p_max, q):
        return {"min_p_mw": p_min, "max_p_mw": p_max, "min_q_mvar": -q, "max_q_mvar": q}

    shift = 0 if for_opf else 150  # with the shift, runopp does not converge
    high, middle, low = buses(8, 110), buses(3, 20), buses(2, 10)
    for a, b in (0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (5, 1), (3, 6), (7, 4), (7, 0):
        line(high[a], high[b], 15, 0.3)
    pp.create_switch(net, high[2], high[5], "b")
    pp.create_switch(net, high[7], high[3], "b", z_ohm=uniform(2, 5))
    pp.create_switch(net, high[4], line(high[1], high[4], 15, 0.3), "l", closed=False)
    net.line.loc[line(high[1], high[3], 15, 0.3), "in_service"] = False
    for a, b in (middle[0], middle[1]), (middle[1], middle[2]), (middle[0], middle[2]), low:
        line(a, b, 1, 0.9)
    for a, b, kv in (high[1], middle[0], 20), (high[4], low[1], 10):
        pp.create_transformer_from_parameters(
            net,
            a,
            b,
            uniform(25, 40),
            rated(110),
            rated(kv),
            0.3,
            uniform(9, 12),
            10,
            0.05,
            shift_degree=shift,
            max_loading_percent=uniform(80, 110),
            **tap(),
        )
    pp.create_transformer3w_from_parameters(
        net,
        high[3],
        middle[2],
        low[0],
        rated(110),
        rated(20),
        rated(10),
        40,
        30,
        20,
        11,
        10,
        12,
        0.3,
        0.3,
        0.3,
        10,
        0.05,
        shift_mv_degree=shift,
        shift_lv_degree=shift,
        max_loading_percent=uniform(80, 110),
        **tap(),
    )
    pp.create_impedance(net, high[0], high[3], 0.02, uniform(0.2, 0.4), 100)

    pp.create_ext_grid(net, high[0], uniform(1.01, 1.03), **limits(-500, 500, 500))
    pp.create_gen(net, high[2], uniform(10, 30), 1.02, controllable=True, **limits(0, 90, 300))
    for at in *high[1:7], *middle[1:], low[0]:
        size = 20 if at in high else 7
        pp.create_load(net, at, size * uniform(0.5, 1.5), size * 0.2, scaling=uniform(0.9, 1.1))
    pp.create_load(net, high[1], 99, in_service=False)
    pp.create_motor(net, middle[1], 2, 0.85, efficiency_percent=93, loading_percent=80)
    for at in high[4], high[6], middle[1]:
        pp.create_sgen(net, at, uniform(2, 12), uniform(-1, 1), scaling=uniform(0.8, 1))
    pp.create_sgen(net, high[3], 5, controllable=True, **limits(0, 25, 3))
    pp.create_load(net, high[4], 3, controllable=True, **limits(0, 15, 0))
    pp.create_storage(net, middle[2], uniform(-2, 2), 10)
    pp.create_storage(net, high[1], 1, 20, soc_percent=50, controllable=True, **limits(-5, 5, 1))
    pp.create_shunt(net, middle[1], -uniform(0.5, 1), 0.01, vn_kv=21, step=2, max_step=3)
    pp.create_ward(net, high[3], *uniform(0, 3, 4))
    pp.create_xward(net, high[4], *uniform(0, 3, 4), 2, 60, 1.01)
    pp.create_dcline(
        net,
        high[1],
        high[4],
        uniform(2, 8) * (1 if for_opf else rng.choice([-1, 1])),
        0 if for_opf else 2,
        0 if for_opf else 0.1,
        1.015,
        1.015,
        max_p_mw=20,
        min_q_from_mvar=-300,
        max_q_from_mvar=300,
        min_q_to_mvar=-300,
        max_q_to_mvar=300,
    )

    pp.create_poly_cost(net, 0, "ext_grid", uniform(15, 25), cp0_eur=50, cp2_eur_per_mw2=0.02)
    pp.create_poly_cost(net, 0, "gen", uniform(20, 40), cp2_eur_per_mw2=0.1)
    pp.create_poly_cost(net, 3, "sgen", uniform(10, 50))
    pp.create_poly_cost(net, net.load.index[-1], "load", -uniform(25, 40), 5, cp2_eur_per_mw2=-0.8)
    pp.create_poly_cost(net, 1, "storage", -uniform(20, 30), cp2_eur_per_mw2=-1)
    pp.create_poly_cost(net, 0, "dcline", uniform(0, 0.2), cp2_eur_per_mw2=-0.01)
    if not for_opf:
        pp.create_asymmetric_load(net, middle[0], 0.3, 0.2, 0.1, 0.1)
        pp.create_asymmetric_sgen(net, middle[0], 0.1, 0.2, 0.1)
        net.line["max_loading_nminus1_percent"] = uniform(70, 110, len(net.line))
        net.bus["min_vm_nminus1_pu"] = uniform(0.9, 0.985, len(net.bus))
    return net
