"""Lanes against NumPy, in both precisions."""

import numba
import numpy as np
import pytest

from gridward.linalg.simd import (
    LANES,
    any_positive,
    clip,
    doubles,
    if_less,
    load,
    magnitude,
    singles,
    store,
)


@numba.njit(error_model="numpy")
def worked_out(given, out, other_precision):
    a, b = load(given, 0), load(given, 1)
    store(out, 0, (2 - a) * b + a / b - 0.5)
    store(out, 1, if_less(a, b, magnitude(a), 7.0))
    store(out, 2, clip(a, -0.5, magnitude(b)))
    store(out, 3, doubles(singles(a)))
    store(other_precision, 0, a)
    return any_positive(a), any_positive(0.0 - magnitude(a))


@pytest.mark.parametrize(("dtype", "other"), [(np.float64, np.float32), (np.float32, np.float64)])
def test_each_lane_is_as_numpy_has_it_and_a_nan_stays_in_its_lane(dtype, other):
    a, b = given = np.random.default_rng(3).normal(size=(2, LANES)).astype(dtype)
    a[2] = np.nan
    out, converted = np.zeros((4, LANES), dtype), np.zeros(LANES, other)
    assert worked_out(given.ravel(), out.ravel(), converted) == (True, False)
    expected = [
        (2 - a) * b + a / b - 0.5,
        np.where(a < b, np.abs(a), 7.0),
        np.clip(a, -0.5, np.abs(b)),
        a.astype(np.float32),
    ]
    np.testing.assert_allclose(out, expected, rtol=20 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(converted, a.astype(other))
