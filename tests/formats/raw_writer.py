"""One grid, described physically, written as RAW text of any version or as RAWX.

The layouts are spelled out here by position, apart from those of the reader.
"""

import json
from dataclasses import dataclass

import numpy as np

BASE = 100.0
KV = {1: 345.0, 2: 345.0, 3: 138.0, 4: 13.8, 5: 138.0}
RATES = [250.0, 275.0, 300.0]


@dataclass(frozen=True)
class Transformer:
    buses: tuple
    kv: tuple  # of each winding at its tap
    rated_kv: tuple
    shifts: tuple
    impedances: tuple  # between pairs of windings, each on its own MVA base
    mva: tuple
    no_load_w: float
    exciting: float  # on the first pair's MVA base, at the first winding's rated voltage


@dataclass(frozen=True)
class Style:
    version: int | str  # or "x" for RAWX
    codes: tuple = (1, 1, 1)
    separator: str = ", "
    quote: str = "'"


def _transformer(t, style, version):
    cw, cz, cm = style.codes
    base_kv = [KV[bus] for bus in t.buses]
    ratios = {1: np.divide(t.kv, base_kv), 2: t.kv, 3: np.divide(t.kv, t.rated_kv)}[cw]
    series = []
    for z, mva in zip(t.impedances, t.mva, strict=True):
        in_system = z * BASE / mva
        pairs = (in_system.real, in_system.imag), (z.real, z.imag), (z.real * mva * 1e6, abs(z))
        series += [*pairs[cz - 1], mva]
    ohms = (t.rated_kv[0] * 1e3) ** 2
    g, y = t.no_load_w / ohms, t.exciting * t.mva[0] * 1e6 / ohms  # siemens
    per_unit = base_kv[0] ** 2 / BASE
    core = (
        (t.no_load_w, t.exciting) if cm == 2 else (g * per_unit, -np.sqrt(y**2 - g**2) * per_unit)
    )
    yield [*t.buses, *[0] * (3 - len(t.buses)), "T", cw, cz, cm, *core, 2, "a / b", 1, 1, 1.0]
    yield series
    for k, ratio in enumerate(ratios):
        if k == 1 and len(ratios) == 2:
            yield [ratio, t.rated_kv[k]]
        else:
            control = [0, 0, *[0] * (version == 35), 1.1, 0.9, 1.1, 0.9, 33, int(k == 0), 0, 0]
            yield [ratio, t.rated_kv[k], t.shifts[k], *_rates(version), *control]


def _rates(version):
    return RATES + [999.0] * 9 * (version >= 34)


def _sections(transformers, style, v):
    node, zeros = [0] * (v == 35), [0] * (v >= 34)

    def bus(i):
        kind, shunt = {1: 3, 4: 2}.get(i, 1), [1.0, 8.0] if i == 5 else [0.0, 0.0]
        head = [i, f"B {i}", KV[i], kind]
        return [*head, *shunt, 7, 8, 1.01, -2.0, 9] if v <= 30 else [*head, 7, 8, 9, 1.01, -2.0]

    def unit(at, vs, held):
        rest = [0, 1, 0, 0, 1, 1, 60.0, 200.0, 5.0, *node, 1, 1.0]
        return [at, "G", 40.0, 3.0, 90.0, -80.0, vs, held, *node, 100.0, *rest]

    def line(a, b, ends):
        rest = [*_rates(v), *ends, 1, *[1] * (v > 30), 12.5]
        return [a, -b if v <= 30 else b, "1", 0.01, 0.08, 0.02, *["L"] * (v >= 34), *rest]

    def bridge(at):
        return [
            at,
            2,
            20,
            12,
            0.1,
            4.0,
            KV[at],
            50 / KV[at],
            1,
            1.2,
            0.8,
            0.01,
            0,
            *node,
            0,
            0,
            "1",
            0,
        ]

    def source(at, kind, order):
        return [at, kind, 2, order, 0.98, 50, 0.3, 10, 90, 0, 1, 40, -40, 0, *node, 100]

    blocks = [x for block in ([2, 5.0], [1, -7.0]) for x in [1] * (v == 35) + block]
    shunt = [3, *["S"] * (v == 35), 1, *[0, 1] * (v >= 32), 1.05, 0.95, 0, *node, 100, " ", 4.0]
    points = [[0.5 + k / 8, 1.2 - k / 20, *zeros] for k in range(9)]
    table = [[1, *np.ravel(points)]]
    if v >= 34:
        table = [[1, *np.ravel(points[:6])], [*np.ravel(points[6:]), 0, 0, 0]]
    switch = [[3, 5, "@1", 0.0001, *_rates(v), 1, 1, 1, 2, "breaker"]]
    tie = [[3, 5, "@1", 0, 0.0001, 0, *RATES]] * (v < 34)
    name = 1 if v <= 30 else "1"
    return {
        "bus": [bus(i) for i in KV],
        "load": [[5, "1", 1, 7, 8, 30.0, 9.0, 20.0, 6.0, 10.0, -3.0, 9]],
        "fixshunt": [[5, "1", 1, 1.0, 8.0]],
        "generator": [unit(1, 1.02, 0), unit(4, 1.01, 3)],
        "acline": [line(1, 2, [0.001, 0.02, 0.003, -0.04]), *tie],
        "sysswd": switch,
        "transformer": [row for t in transformers for row in _transformer(t, style, v)],
        "twotermdc": [[name, 1, 2.0, 20.0, 120.0], bridge(1), bridge(5)],
        "vscdc": [["V", 1, 1.5], source(2, 1, 100.0), source(3, 2, 10.0)],
        "impcor": table,
        "swshunt": [[*shunt, *blocks]],
    }


def raw_text(transformers, style):
    v = style.version
    early = "swshunt " * (v <= 30)
    order = (
        f"bus load {'fixshunt ' * (v > 30)} generator acline {'sysswd ' * (v >= 34)} transformer "
        f"area twotermdc vscdc {early} impcor ntermdc msline zone iatrans owner facts "
        f"{'swshunt ' * (v > 30)}"
    )
    sections = _sections(transformers, style, v)

    def cell(value):
        return f"{style.quote}{value}{style.quote}" if isinstance(value, str) else str(value)

    lines = [style.separator.join(map(str, [0, BASE, v, 0, 1, 60])), "a title", ""]
    lines += ["GENERAL, THRSHZ=0.0001", "0 / end of the settings"] * (v >= 34)
    for name in order.split():
        lines += [style.separator.join(map(cell, row)) for row in sections.get(name, ())] + ["0"]
    return "\n".join([*lines, "Q", ""])


def rawx_text(transformers, style):
    def numbered(names, count):
        return " ".join(names.replace("#", str(k)) for k in range(1, count + 1))

    def winding(k):
        control = "cod# cont# node# rma# rmi# vma# vmi# ntp# tab# cr# cx#".replace("#", k)
        return f"windv{k} nomv{k} ang{k} {numbered(f'wdg{k}rate#', 12)} {control}"

    bridge = "ip# nb# anmx# anmn# rc# xc# ebas# tr# tap# tmx# tmn# stp# ic# nd# if# it# id# xcap#"
    source = "ibus# type# mode# dcset# acset# aloss# bloss# minloss# smax# imax# pwf# maxq# minq#"
    rates = numbered("rate#", 12)
    fields = {
        "caseid": "ic sbase rev xfrrat nxfrat",
        "bus": "ibus name baskv ide area zone owner vm va",
        "load": "ibus loadid stat area zone pl ql ip iq yp yq owner",
        "fixshunt": "ibus shntid stat gl bl",
        "generator": "ibus machid pg qg qt qb vs ireg nreg mbase zr zx rt xt gtap stat rmpct pt pb "
        "baslod o1 f1",
        "acline": f"ibus jbus ckt rpu xpu bpu name {rates} gi bi gj bj stat met len",
        "sysswd": f"ibus jbus ckt xpu {rates} stat nstat met stype name",
        "transformer": "ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat o1 f1 r1_2 x1_2 "
        "sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 " + " ".join(map(winding, "123")),
        "twotermdc": "name mdc rdc setvl vschd " + " ".join(bridge.replace("#", e) for e in "ri"),
        "vscdc": "name mdc rdc " + numbered(f"{source} vsreg# nreg# rmpct#", 2),
        "impcor": "itable tap refact imfact",
        "swshunt": "ibus shntid modsw adjm stat vswhi vswlo swreg nreg rmpct rmidnt binit "
        + numbered("s# n# b#", 2),
    }
    data = _sections(transformers, style, 35)
    data["caseid"] = [0, BASE, 35, 0, 1]
    for name in ("twotermdc", "vscdc"):
        data[name] = [[cell for line in data[name] for cell in line]]
    data["impcor"] = [
        [1, *p] for p in np.reshape(data["impcor"][0][1:] + data["impcor"][1], (-1, 3))
    ]
    data["transformer"] = []
    for t in transformers:
        head, series, *windings = _transformer(t, style, 35)
        row = head + series + [None] * (9 - len(series))
        data["transformer"].append(row + [cell for line in windings for cell in line])
    network = {name: {"fields": fields[name].split(), "data": data[name]} for name in fields}
    return json.dumps({"network": network}, indent=1)


def write(folder, transformers, style):
    path = folder / ("grid.rawx" if style.version == "x" else "grid.raw")
    path.write_text((rawx_text if style.version == "x" else raw_text)(transformers, style))
    return path


PAIR = Transformer(
    (2, 3), (350.0, 135.0), (340.0, 132.0), (3.0,), (0.004 + 0.1j,), (250.0,), 8e4, 0.002
)
TRIPLE = Transformer(
    (2, 5, 4),
    (345.0, 141.0, 13.2),
    (330.0, 138.0, 13.2),
    (0.0, 2.0, -30.0),
    (0.003 + 0.11j, 0.002 + 0.07j, 0.004 + 0.13j),
    (200.0, 80.0, 60.0),
    5e4,
    0.003,
)
