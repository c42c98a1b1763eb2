"""Ridge regression with leave-one-out selection, against scikit-learn and brute force."""

import numpy as np
import pytest
import torch
from equations import close
from sklearn.linear_model import Ridge, RidgeCV

from torch_eirc.functional.ridge._leave_one_out import (
    RIDGES,
    Targets,
    dual_fit,
    precision_of,
    primal_fit,
)
from torch_eirc.functional.ridge._statistics import measure


def all_testable(values):
    return Targets(values, torch.ones(len(values), dtype=torch.bool))


def problem(size, count, noise):
    features = torch.randn(size, count) / size**0.5
    values = (features.T @ torch.randn(size, 2) + noise * torch.randn(count, 2) + 0.5).double()
    return features, values


@pytest.mark.parametrize("noise", [0.02, 1.5])
def test_the_dual_fit_is_the_best_ridge_by_leaving_out(noise):
    features, values = problem(20, 40, noise)
    fit = dual_fit(features, all_testable(values))
    rows = np.column_stack([features.double().T, np.full(40, 10**0.5)])  # with the intercept
    ridge = RidgeCV(RIDGES, fit_intercept=False).fit(rows, values).alpha_

    def refitted(kept):
        return Ridge(ridge, fit_intercept=False).fit(rows[kept], values[kept]).predict(rows)

    close(features.double().T @ fit.weight + fit.bias, refitted(np.arange(40)), 1e-3)
    close(fit.left_out, [refitted(np.arange(40) != b)[b] for b in range(40)], 1e-3)


def test_rounding_that_outweighs_the_ridge_does_not_stop_the_fit():
    sign = torch.tensor([1.0, -1.0]).repeat(100)
    covariance = 100 * (1 - 1e-6 * sign.outer(sign))  # of equal sequences; an eigenvalue is -0.02
    assert torch.linalg.eigvalsh(precision_of(covariance, RIDGES[0])).min() > 0


def test_the_fit_from_sums_is_too():
    features, values = problem(10, 60, 0.7)
    fit = primal_fit(measure(features.T, values), features, all_testable(values))
    rows, values = features.double().T.numpy(), values.numpy()
    best = RidgeCV(RIDGES).fit(rows, values)
    close(fit.weight.T, best.coef_, 1e-6)
    close(fit.bias, best.intercept_, 1e-6)
    without_first = Ridge(best.alpha_).fit(rows[1:], values[1:])
    close(fit.left_out[:1], without_first.predict(rows[:1]), 1e-6)
