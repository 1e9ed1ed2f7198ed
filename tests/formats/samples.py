"""Small cases as text, for tests to alter."""

import dataclasses

import numpy as np
import pytest

from gridward.errors import InputError
from gridward.formats.cases import load


def bus(number, kind=1, pd=0, vmax=1.1, vmin=0.9):
    return [number, kind, pd, pd / 5, 0, 0, 1, 1, 0, 230, 1, vmax, vmin]


def unit(at, pmax=200, pmin=0, qmax=100, qmin=-100, vg=1.02, status=1, curve=(0,) * 6, apf=0):
    return [at, 10, 0, qmax, qmin, vg, 100, status, pmax, pmin, *curve, 0, 0, 0, 0, apf]


def branch(a, b, x=0.1, rates=(100, 0, 0), tap=0, shift=0, status=1, angles=(-360, 360)):
    return [a, b, x / 10, x, 0.02, *rates, tap, shift, status, *angles]


def dc_line(a, b, pmin=10, pmax=100, status=1):
    return [a, b, status, 50, 0, 0, 0, 1.02, 1.02, pmin, pmax, -30, 30, -40, 40, 1, 0.02]


def matpower(**tables):
    """Three buses in a ring, with any table replaced or added. Bus rows start on line 5."""
    tables = {
        "bus": [bus(1, 3), bus(2, 2), bus(7, pd=90)],
        "gen": [unit(1), unit(2, pmax=300)],
        "branch": [branch(1, 2), branch(2, 7), branch(7, 1)],
        **tables,
    }
    lines = ["function mpc = sample", "mpc.version = '2';", "mpc.baseMVA = 100;"]
    for name, rows in tables.items():
        lines += [f"mpc.{name} = [", *(" ".join(map(str, row)) + ";" for row in rows), "];"]
    return "\n".join(lines) + "\n"


RAW = """\
0, 100.0, 33, 0, 0, 60.0 / a comment, with a comma

a title that isn't data
1,'A, / B',230,3,1,1,1,1.02,0.0,1.1,0.9,1.15,0.85
2,'',230,2,1,1,1,1.01,-1.0,1.1,0.9,1.15,0.85
30,'C',115,1,2,1,1,0.99,-3.0,1.05,0.95,1.1,0.9
0 / end of buses
30,'1',1,1,1,60.0,20.0,0,0,0,0,1,1,0
30,'2',1,1,1,30.0,-5.0,0,0,0,0,1,1,0
2,'1',0,1,1,500.0,0.0,0,0,0,0,1,1,0
0
30,'1',1,1.0,8.0
0
1,'1 ',50,5,80,-80,1.03,0,100,0,1,0,0,1,1,100,200,10,1,1,0,1,0,1,0,1,0,1
2,'EE',40,5,60,-60,1.04,0,100,0,1,0,0,1,1,100,150,0,1,1,0,1,0,1,0,1,0,1
2,'2',40,5,60,-60,1.04,0,100,0,1,0,0,1,0,100,150,0,1,1,0,1,0,1,0,1,0,1
0
1,2,'BL',0.01,0.1,0.02,100,110,120,0,0,0,0,1,1,0,1,1,0,1,0,1,0,1
1,2,'2',0.01,0.1,0.02,100,110,120,0,0,0,0,0,1,0,1,1,0,1,0,1,0,1
30,1,'1',0.02,0.2,0.0,90,0,0,0,0,0,0,1,1,0,1,1,0,1,0,1,0,1
0
2,30,0,'1',1,1,1,0.001,-0.002,2,'T',1,1,1,0,1,0,1,0,1,''
0.0,0.08,100
0.98,0,5.0,70,75,80,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
0.96,0
0 / end of transformers
0 / areas
0 / two-terminal DC
0
0
0
0
0
0
0
0 / FACTS
30,1,0,1,1.05,0.95,0,100,'',4.0,2,5.0,1,-7.0,0,0,3,9.0,0,0,0,0,0,0,0,0
0 / end of switched shunts
0
0
Q
"""

ROP = """\
0
0
0
0
0
1,1,1.0,8
2,'EE',1.0,9
0
9,150,0,1.0,2,1,4
8,200,10,1.0,2,1,5
0
0
0
0
4,'Linear 4',2
0.0,0.0
150.0,4500.0
5,'Linear 5',4
0.0,-10.0
100.0,990.0
100.0,995.0
200.0,2990.0
0
"""

INL = "2,'EE',4,150,0,7.5,0\n1,1,4,200,10,2.5,0\n0\n"

CON = """\
CONTINGENCY LINE
OPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT BL
END
CONTINGENCY UNIT
REMOVE UNIT EE FROM BUS 2
END
END
"""

GO_SET = {"raw": RAW, "rop": ROP, "inl": INL, "con": CON}


def edited(text, old, new):
    assert text.count(old) == 1
    return text.replace(old, new)


def load_text(folder, text):
    (folder / "sample.m").write_text(text)
    return load(folder / "sample.m")


def load_tables(folder, **tables):
    return load_text(folder, matpower(**tables))


def load_set(folder, **texts):
    """The GO set with some files replaced, or left out by None."""
    for suffix, text in {**GO_SET, **texts}.items():
        (folder / f"case.{suffix}").unlink(missing_ok=True)
        if text is not None:
            (folder / f"case.{suffix}").write_text(text)
    return load(folder)


def faults(function, *arguments, **options):
    with pytest.raises(InputError) as caught:
        function(*arguments, **options)
    return caught.value.faults


def arrays(value, name=""):
    """Every array within a network, by its path."""
    if isinstance(value, np.ndarray):
        return {name: value}
    found = {}
    for field in dataclasses.fields(value) if dataclasses.is_dataclass(value) else ():
        found |= arrays(getattr(value, field.name), f"{name}.{field.name}")
    return found


def assert_same(first, second):
    np.testing.assert_equal(arrays(first), arrays(second))
    assert (first.idle, first.contingencies) == (second.idle, second.contingencies)


def cost(curves, g, output):
    """One generator's cost, the obvious way."""
    points = slice(curves.start[g], curves.start[g + 1])
    x, y = curves.output[points], curves.cost[points]
    lines = y[:-1] + np.diff(y) / np.diff(x) * (output - x[:-1])
    return np.polyval(curves.polynomial[g, ::-1], output) + (lines.max() if len(x) else 0)
