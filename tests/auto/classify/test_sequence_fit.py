"""The arithmetic behind `auto_classify`, on problems with a known answer."""

import numpy as np
import pytest
import torch
from equations import close

from torch_eirc.auto.classify._bank_design import Origins
from torch_eirc.auto.classify._classify import _inverse_temperature
from torch_eirc.auto.classify._relevance import Sample, priority_sample
from torch_eirc.auto.classify._sequence_fit import _stratified_order
from torch_eirc.functional.ridge._leave_one_out import Targets


def all_testable(values):
    return Targets(values, torch.ones(len(values), dtype=torch.bool))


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


def test_priority_sampling_is_right_on_average():
    amount = torch.tensor([9.0, 3, 1, 1, 0.5, 0.5, 0.2, 0])
    total = torch.zeros(8)
    for _ in range(3000):
        chosen, new = priority_sample(amount, 4, 1 - torch.rand(8))
        assert len(chosen) == 4
        total[chosen] += new
    close(total / 3000, amount, 0.1)


def test_the_temperature_is_that_which_drew_the_labels():
    outputs = torch.randn(20_000, 4).double()
    truth = torch.multinomial((2.5 * outputs).softmax(1), 1).squeeze(1)
    assert _inverse_temperature(outputs, truth) == pytest.approx(2.5, rel=0.03)


def test_a_sample_has_every_class_in_proportion():
    strata = np.random.default_rng(0).permutation(np.repeat([0, 1, 2], [900, 96, 4]))
    order = _stratified_order(strata, np.random.default_rng(0))
    assert sorted(order.tolist()) == [*range(1000)]
    assert np.bincount(strata[order[:102]]).tolist() == [90, 10, 2]
