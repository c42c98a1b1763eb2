import math

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree
from scipy.special import digamma
from torch.nn.utils.rnn import pack_sequence

from torch_eirc.diagnostics import mean_correlation, mean_rate, neuron_entropy, regime

MEASURES = [mean_rate, mean_correlation, neuron_entropy, regime]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("scale", [1.0, 0.1, 1e-3])
def test_entropy_matches_the_closed_forms(rng, scale):
    uniform = neuron_entropy(rng.uniform(0, scale, (10_000, 20)))
    gaussian = neuron_entropy(rng.normal(0.5, scale, (10_000, 20)))
    assert uniform.mean() == pytest.approx(math.log(scale), abs=0.015)
    assert gaussian.mean() == pytest.approx(math.log(scale * math.tau**0.5) + 0.5, abs=0.015)


def test_entropy_matches_a_tree_search_and_leaves_the_rates_alone(rng):
    rates = rng.beta(2, 5, (3000, 50))
    nearest = [KDTree(c[:, None]).query(c[:, None], k=2)[0][:, 1] for c in rates.T]
    expected = digamma(3000) - digamma(1) + math.log(2) + np.log(nearest).mean(axis=1)
    np.testing.assert_allclose(neuron_entropy(rates), expected, atol=1e-12)
    column = torch.tensor(rates[:, :1])
    neuron_entropy(column)
    assert np.array_equal(column, rates[:, :1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_ties_from_rounding_do_not_bias_entropy(rng, dtype):
    width = 1000 * torch.finfo(torch.float32).eps if dtype == torch.float32 else 0.25
    rates = torch.tensor(rng.uniform(0.6, 0.6 + width, (20_000, 4))).to(dtype)
    assert len(rates[:, 0].unique()) < 3000
    assert neuron_entropy(rates).mean() == pytest.approx(math.log(width), abs=0.05)


def test_a_constant_neuron_has_the_entropy_of_one_rounding_step():
    rates = np.tile([0.5, 0.3, 1.0, 0.0], (1000, 1))
    expected = np.log(np.spacing([0.5, 0.3, 1.0, 1.0]))
    np.testing.assert_allclose(neuron_entropy(rates), expected, atol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_correlation_matches_numpy_whatever_the_scale_and_ignores_constants(seed):
    rng = np.random.default_rng(seed)
    rates = rng.normal(size=(200, 12)) + rng.normal(size=(200, 1)) * rng.uniform(-1, 3, 12)
    expected = np.corrcoef(rates.T)[np.triu_indices(12, 1)].mean()
    scaled = np.hstack([rates * 10.0 ** rng.integers(-200, 1, 12), np.full((200, 3), 0.1)])
    assert mean_correlation(scaled) == pytest.approx(expected, abs=1e-12)


def test_correlation_is_zero_without_a_varying_pair():
    assert mean_correlation(np.array([[0.1, 0.5], [0.2, 0.5]])) == 0


def test_regimes(rng):
    noise, common = rng.uniform(-0.01, 0.01, (500, 20)), rng.uniform(-0.04, 0.04, (500, 1))
    assert regime(0.045 + common) == "silent"
    assert regime(0.955 + common + noise / 10) == "saturated"
    assert regime(0.5 + common + noise) == "synchronized"
    assert regime(0.5 + common + 2 * noise) == "active"


@pytest.mark.parametrize("measure", MEASURES)
def test_batches_are_pooled(rng, measure):
    rates = torch.tensor(rng.uniform(size=(3, 40, 5)), requires_grad=True)
    expected = measure(rates.flatten(0, 1))
    assert measure(rates) == pytest.approx(expected)
    assert measure(pack_sequence(list(rates))) == pytest.approx(expected)


@pytest.mark.parametrize("measure", MEASURES)
def test_bad_rates_are_refused(measure):
    rates = torch.full((5, 3), 0.5)
    with pytest.raises(ValueError, match=r"shape \(T, N\)"):
        measure(rates[0])
    with pytest.raises(ValueError, match="at least"):
        measure(rates[:0])
    rates[2, 1] = math.nan
    with pytest.raises(ValueError, match=r"position \[2, 1\]"):
        measure(rates)
