"""solution1.txt and solution2.txt, and the number formatting behind them."""

from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from gridward.formats.go_solution import write_go_solution
from gridward.formats.number_lines import NumberLines
from tests.formats.samples import load_set


@given(st.lists(st.floats(-9e17, 9e17) | st.floats(-2, 2), max_size=20))
@example([0.0, -0.0, 1 - 2**-53, -1e-17, 10.0, 999.5, 1e-16, -9e17])
def test_numbers_are_exact_to_the_last_decimal(values):
    column = np.array(values)
    starts = [f"é{i}" for i in range(len(values))]
    lines = bytes(NumberLines(starts, 2).render(column, -column)).decode().splitlines()
    for line, start, value in zip(lines, starts, values, strict=True):
        name, first, second = line.split(",")
        assert name == start
        assert abs(Decimal(first) - Decimal(value)) <= 2e-16
        assert abs(Decimal(second) + Decimal(value)) <= 2e-16


def test_layout(tmp_path):
    network = load_set(tmp_path)
    state = replace(network.stored, vm=np.array([1, 0.5, 1.25]), va=np.array([0, -np.pi, 0]))
    write_go_solution(tmp_path / "out", network, state, iter([("A", 0.25, state), ("B", 0, state)]))
    first = (tmp_path / "out/solution1.txt").read_text()
    lines = first.splitlines()
    assert lines[2:5] == ["1,1,0,0", "2,0.5,-180,0", "30,1.25,0,4"]
    assert lines[7:] == ["1,'1',50,5", "2,'EE',40,5", "2,'2',0,0"]
    assert (tmp_path / "out/solution2.txt").read_text() == "".join(
        f"--contingency\nlabel\n{label}\n{first}--delta section\ndelta(MW)\n{delta}\n"
        for label, delta in (("A", 25.0), ("B", 0.0))
    )


def test_a_failure_leaves_the_earlier_files(tmp_path):
    network, out = load_set(tmp_path), tmp_path / "out"
    write_go_solution(out, network, network.stored, [("A", 0.0, network.stored)])
    before = {path: path.read_bytes() for path in out.iterdir()}
    other, broken = (replace(network.stored, vm=np.full(3, vm)) for vm in (1.0, np.nan))
    with pytest.raises(ValueError, match="finite"):
        write_go_solution(out, network, other, [("A", 0.0, broken)])
    assert {path: path.read_bytes() for path in out.iterdir()} == before
