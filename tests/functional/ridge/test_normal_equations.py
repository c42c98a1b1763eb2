"""The solver that the others share, against least squares on the samples."""

import numpy as np
import pytest
import torch
from equations import close, rand

from torch_eirc.functional.ridge._normal_equations import cholesky_weights
from torch_eirc.functional.ridge._statistics import measure


def test_problems_and_ridges_broadcast():
    x, y = torch.randn(3, 20, 5).double(), torch.randn(3, 20, 2).double()
    ridges, gram = torch.tensor([[0.01], [2.0]]).double(), x.mT @ x
    weights, reliable = cholesky_weights(gram, x.mT @ y, ridges)
    assert reliable.shape == (2, 3) and reliable.all() and torch.equal(gram, x.mT @ x)
    for k, m in np.ndindex(2, 3):
        rows = np.vstack([x[m], ridges[k].sqrt() * torch.eye(5)])
        close(weights[k, m], np.linalg.lstsq(rows, np.vstack([y[m], np.zeros((5, 2))]))[0])


def test_a_singular_problem_is_flagged():
    grams = torch.stack([torch.eye(2), torch.ones(2, 2)]).double()
    assert cholesky_weights(grams, rand(2, 2, 1), 0.0)[1].tolist() == [True, False]


@pytest.mark.parametrize("weights", [None, torch.tensor([1, 0, 2, 1, 0.5, 1, 1])])
def test_gradients_reach_the_samples_and_the_ridge(weights):
    def solved(features, targets, ridge):
        sums = measure(features, targets, weights)
        return cholesky_weights(sums.gram, sums.cross, ridge)[0], sums.feature_mean

    arguments = [torch.rand(shape).double() for shape in ((2, 7, 3), (2, 7, 1), ())]
    expected = solved(*arguments)[0]
    assert torch.autograd.gradcheck(solved, [each.requires_grad_() for each in arguments])
    close(solved(*arguments)[0], expected)
