"""The statements that a `.m` file may hold. The expected values are GNU Octave's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridward.formats.matlab import syntax, values
from gridward.formats.matlab.script import read_script
from gridward.formats.matpower.fields import read_variables
from gridward.formats.matpower.names import LIBRARY
from tests.formats.samples import faults

START = "a = [1 2 3; 4 5 6]; v = [2 0 1]; k = 2;\n"
RESULTS = [
    ("x = [1 -2, 1 - 2, 1-2, k -1, k (1), v(1) , - 1]", [[1, -2, -1, -1, 2, -1, 2, 1, 2, -1]]),
    ("x = [-2^2, 2^-1, 2^3^2, 1:3-1, ~0+1, 1|0&0, 8/2/2]", [[-4, 0.5, 64, 1, 2, 2, 1, 2]]),
    ("x = [v' v']'", [[2, 0, 1], [2, 0, 1]]),
    ("x = [1./v(1), 1.e1, 1d-1, .5, 2.^k, -Inf]", [[0.5, 10, 0.1, 0.5, 4, -np.inf]]),
    ("x = [numel(0:0.1:0.3), 5:-2:1, 1:0]", [[4, 5, 3, 1]]),
    ("x = [a(end, end), a(end), a(2), a(1, [1 end]), v([1; 3])]", [[6, 6, 4, 1, 3, 2, 1]]),
    ("x = a(a > 2)", [[4], [5], [3], [6]]),
    ("x = a * v' + [1; 2] .* [1 10]", [[6, 15], [16, 34]]),
    ("x = a; x(:, [1 3]) = x(:, [3 1]) / 1e3", [[0.003, 2, 0.001], [0.006, 5, 0.004]]),
    ("x = a; x(x(:, 1) == 4, 2:end) = [8; 9]", [[1, 2, 3], [4, 8, 9]]),
    ("x = a; x(end + 1, 4) = 7; x(1, :) = []", [[4, 5, 6, 0], [0, 0, 0, 7]]),
    ("x = a; y = x; y(1) = 9; s.t = x; u = s; u.t(2) = 9; x = s.t", [[1, 2, 3], [4, 5, 6]]),
    ("m = false(1, 3); m(3) = 1; x = v(m)", [[1]]),
    ("x = [round([0.5 -2.5]), fix(-1.5), mod(-1, 3), mod(4, 0)]", [[1, -3, -1, 2, 4]]),
    ("x = [sum(a), sum(v), max(a(:)), min(v, 1), size(a)]", [[5, 7, 9, 3, 6, 1, 0, 1, 2, 3]]),
    ("[r, c] = size(a); x = repmat([r c], 2, 1) + eye(2)", [[3, 3], [2, 4]]),
    ("x = find(ismember(a(:, 2), [5 7]) & ~isinf(a(:, 1)))", [[2]]),
    ("if k < 1, x = 1; elseif isempty([]) && k == 2, x = 2; else x = 3; end", [[2]]),
    ("x = 1; if v\n x = unknown(1);\n end", [[1]]),
    (
        "x = []; for i = 1:2\n for c = a(:, 1:i), x = [x; i c']; end\n end",
        [[1, 1, 4], [2, 1, 4], [2, 2, 5]],
    ),
    ("c = {'a', 1; 'b', [2 3]}; x = [c{2, 2}, strcmp(c(:, 1), 'b')']", [[2, 3, 0, 1]]),
    ("x = [1 2 ... it's ] 3\n 4 % 5 ]\n%{\n6 7 8\n%}\n 7,8,9,]", [[1, 2, 4], [7, 8, 9]]),
    ("x = 1;\n%{\n%{\n%}\nx = 2;\n%}\n%{ x = 3;\nreturn\nx = 4;", [[1]]),
    ("[~, ~, ~, ~, ~, ~, ~, ~, ~, ~, ~, x] = idx_brch;", [[14]]),
    (
        "define_constants; c = idx_dcline; x = [PD ANGMIN APF COST CT_ADD c.PMAX]",
        [[3, 12, 21, 5, 3, 11]],
    ),
]


def evaluated(folder, text):
    (folder / "script.m").write_text(text)
    return read_variables(folder / "script.m").variables


@pytest.mark.parametrize(("text", "expected"), RESULTS)
def test_statements_mean_what_they_mean_in_matlab(tmp_path, text, expected):
    np.testing.assert_allclose(evaluated(tmp_path, START + text)["x"], expected, strict=False)
    assert evaluated(tmp_path, START + text)["x"].shape == np.shape(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("eval('k = 3')", "'eval' is no variable"),
        ("!rm x", "not understood"),
        ("x = loadcase('case9');", "'loadcase' is no variable"),
        ("x = __import__('os')", "not understood"),
        ("x = a.__class__", "not understood"),
        ("x = @(y) y", "not understood"),
        ("while 1, end", "'while' is not evaluated"),
        ("function y = sqrt(x)", "'function' is not evaluated"),
        ("clear k", "not understood"),
        ("x = sqrt(-1)", "complex"),
        ("x = (-8)^(1/3)", "complex"),
        ("x = 2i", "not understood"),
        ("x = [0x10 1]", "not understood"),
        ("x = [1.2.3 4]", "not understood"),
        ("x = [1_000 4]", "not understood"),
        ("x = [−1 4]", "not understood"),
        ("x = a / v", "whole matrices"),
        ("x = max(a, [], 2)", "3 arguments"),
        ("x = a + v'", "do not agree"),
        ("x = a(3, 1)", "beyond the size"),
        ("x = a(0.5)", "whole number"),
        ("a(:, 1) = v", "1×3 values are assigned to 2×1"),
        ("x = [1 2; 3]; y = x * 2", "this row has"),
        ("x = 'a' + 1", "text stands where"),
        ("1, 2, 3;", "assigned to nothing"),
        ("x = [1 2\n3 4\ny = [1]", "never closed"),
        ("x = {'a'\ny = 1", "never closed"),
        ("if 1\nx = 1", "no end"),
        ("%{\nx = 1", "never closed"),
        ("x = 1 +", "cut off"),
        ("x = zeros(1e5)", "limit of 50,0"),
        ("x = zeros(0, 1e15)", "limit of 50,0"),
        ("x = 1:1e12", "limit of 50,0"),
        ("a(1e9, 1e9) = 1", "limit of 50,0"),
        ("x = (1:1e4)' + (1:1e4)", "limit of 50,0"),
        ("for i = 1:1e6, end", "steps"),
        ("s.a = 1; for i = 1:99, s.a = s; end", "nested more than 64"),
        ("x = " + "(" * 5000, "nested more than 64"),
        ("x = " + "[{" * 5000, "nested more than 64"),
        ("x = 1" + "+1" * 5000, "nested more than 64"),
        ("if 1, " * 5000, "nested more than 64"),
    ],
    ids=lambda text: text[:24],
)
def test_anything_else_is_refused_with_its_line(tmp_path, text, cause):
    (fault,) = faults(evaluated, tmp_path, START + text)
    assert fault.line == 2 and cause in fault.cause


@pytest.mark.parametrize("body", ["t = [t t]", "s.a = s; s.b = s", "v = [v v]", "c = [c c]"])
def test_doubling_in_a_loop_ends(tmp_path, body):
    path = tmp_path / "doubling.m"
    path.write_text(f"t = 'a'; s.a = 1; v = 1; c = {{1}}; for i = 1:60, {body}; end")
    budget = values.EvaluationBudget(steps=2000, numbers=10_000)
    assert "its limit" in faults(read_script, path, LIBRARY, budget)[0].cause


def test_cells_do_not_nest(tmp_path):
    found = evaluated(tmp_path, "c = {1}; for i = 1:3, s.c = c; c = {c, s}; c{3} = c; end")
    assert all(isinstance(cell, values.Opaque) for cell in found["c"].flat)


def test_a_file_has_limits_on_its_rows_and_terms(tmp_path):
    too_long = f"x = [{'1;' * 5_000_002}]"
    assert "more than 5,000,000 rows" in faults(evaluated, tmp_path, too_long)[0].cause
    with pytest.raises(values.EvaluationError) as caught:
        list(syntax.Parser(f"x = {{{'1,' * 12}}}", most_terms=10).statements())
    assert "more than 10 terms" in caught.value.cause


@given(
    numbers=st.lists(st.floats(allow_nan=False), min_size=6, max_size=6),
    form=st.sampled_from(["{!r}", "{:+.17e}", "{:.17E}", "({!r})", "1*{!r}"]),
    gap=st.sampled_from([" ", "\t", ",", " , ", " ... more\n"]),
    end=st.sampled_from([";", "\n", ";\n\n", " % ]'\n", ",;"]),
)
def test_any_number_in_any_style_is_read_exactly(tmp_path_factory, numbers, form, gap, end):
    words = [form.format(number).replace("INF", "Inf") for number in numbers]
    text = f"x = [{gap.join(words[:3])}{end}{gap.join(words[3:])}{end}];"
    found = evaluated(tmp_path_factory.getbasetemp(), text)["x"]
    assert found.tolist() == [numbers[:3], numbers[3:]]
