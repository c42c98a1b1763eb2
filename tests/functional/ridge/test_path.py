"""The regularisation path, against refitting."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from torch_eirc.functional.ridge._path import HeldOut, RidgePath


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize("rows", [12, 60])
def test_held_out_blocks_equal_refitting_without_them(rows):
    x, y = noise(rows, 20) + 3, noise(rows, 2, seed=1)
    blocks, usable = np.array([[0, 1, 2, 3], [6, 7, 8, 9]]), np.arange(rows) != 7
    held = HeldOut(RidgePath(x[usable], y[usable]), x[blocks], y[blocks], usable[blocks], 0.5)
    errors = held.errors(0.5)
    weights, biases = held.solutions(0.5, errors)
    for block, error, weight, bias in zip(blocks, errors, weights, biases, strict=True):
        rest = usable & ~np.isin(np.arange(rows), block)
        reference = Ridge(0.5).fit(x[rest], y[rest])
        expected = (y[block] - reference.predict(x[block])) * usable[block, None]
        np.testing.assert_allclose(error, expected, atol=1e-7)
        np.testing.assert_allclose(weight, reference.coef_, atol=1e-7)
        np.testing.assert_allclose(bias, reference.intercept_, atol=1e-7)


def test_the_ridge_path_resolves_what_a_gram_matrix_cannot():
    common, faint = noise(200, 1), noise(200, 1, seed=1)
    weight, _ = RidgePath(np.hstack([common, common + 1e-10 * faint]), faint).solution(1e-24)
    np.testing.assert_allclose(weight, [[-1e10, 1e10]], rtol=1e-4)
