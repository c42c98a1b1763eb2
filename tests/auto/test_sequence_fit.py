"""The arithmetic behind `auto_classify`, against scikit-learn and brute force."""

import numpy as np
import pytest
import torch
from equations import close
from sklearn.linear_model import Ridge, RidgeCV

from torch_eirc.auto._bank_design import Origins
from torch_eirc.auto._classify import _sharpness
from torch_eirc.auto._leave_one_out import RIDGES, Targets, dual_fit, precision_of, primal_fit
from torch_eirc.auto._relevance import Sample, thinned
from torch_eirc.auto._sequence_fit import _stratified_order
from torch_eirc.functional._statistics import measure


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


@pytest.mark.parametrize("channels", [1, 2])
def test_the_kind_and_the_chain_that_carry_the_signal_gain_weight(channels):
    values = torch.randn(120, 1).double()
    kind, chain = torch.arange(600) // 200, torch.arange(600) % 10
    features = torch.randn(600, 120)
    features[(kind == 1) & (chain == 3)] += values.T.float()
    features[0] = 7.0
    origins = Origins(kind, chain, torch.ones(600))
    sample = Sample(features, all_testable(values), origins, channels, np.random.default_rng(0))
    rows, gain = sample.chosen(600)
    variance = (gain.unsqueeze(1) * sample.features[rows]).var(1, correction=0)
    assert rows.tolist() == [*range(1, 600)] and variance.sum() == pytest.approx(1, abs=1e-4)
    assert variance[kind[rows] == 1].sum() > 0.8
    assert (variance[chain[rows] == 3].sum() > 0.5) == (channels > 1)


def test_thinning_is_right_on_average():
    amount = torch.tensor([9.0, 3, 1, 1, 0.5, 0.5, 0.2, 0])
    total = torch.zeros(8)
    for _ in range(3000):
        chosen, new = thinned(amount, 4, 1 - torch.rand(8))
        assert len(chosen) == 4
        total[chosen] += new
    close(total / 3000, amount, 0.1)


def test_the_sharpness_is_that_which_drew_the_labels():
    outputs = torch.randn(20_000, 4).double()
    truth = torch.multinomial((2.5 * outputs).softmax(1), 1).squeeze(1)
    assert _sharpness(outputs, truth) == pytest.approx(2.5, rel=0.03)


def test_a_sample_has_every_class_in_proportion():
    strata = np.random.default_rng(0).permutation(np.repeat([0, 1, 2], [900, 96, 4]))
    order = _stratified_order(strata, np.random.default_rng(0))
    assert sorted(order.tolist()) == [*range(1000)]
    assert np.bincount(strata[order[:102]]).tolist() == [90, 10, 2]
