"""The chains of `auto_classify`."""

import numpy as np
import torch
from equations import close
from hypothesis import given
from hypothesis import strategies as st

from torch_eirc import EIReservoirLayer
from torch_eirc.functional.wiring._chains import CHAIN, ChainWiring, chain_of_each_neuron


def chain_layer(channels, offered, chains, slowest, seed):
    wiring = ChainWiring(channels, chains, np.array(offered), slowest, (0.2, 1.0), 0)
    options = {"wiring": wiring, "steepness": 4.0, "seed": seed, "dtype": torch.float64}
    return EIReservoirLayer(channels, wiring.hidden_size, **options)


@given(st.integers(1, 8), st.floats(1, 1000), st.integers(0, 1000))
def test_chains_obey_dales_law_rest_at_their_targets_and_ring_down(chains, slowest, seed):
    layer = chain_layer(1, [0], chains, slowest, seed)
    weight, excitatory = layer.weight_matrix().numpy(), layer.excitatory.numpy()
    assert (weight[:, excitatory] >= 0).all() and (weight[:, ~excitatory] <= 0).all()
    rates, _ = layer(torch.zeros(20, 1, dtype=torch.float64))
    close(rates, np.full(rates.shape, 0.5))
    modes = np.linalg.eigvals((np.diag(layer.leak) + weight)[2:, 2:])
    assert np.abs(modes).max() < 1 and np.abs(modes.imag).min() > 0
    assert np.angle(modes).max() >= 1.5 / slowest ** (1 / chains) - 1e-9


def test_one_neuron_of_each_chain_is_driven_and_every_channel_on_offer_is_used():
    offered = [*range(3, 20)]
    layer = chain_layer(20, offered, 17, 10.0, seed=0)
    links = layer.input_weight.numpy() != 0
    assert np.flatnonzero(links.any(0)).tolist() == offered
    chain = chain_of_each_neuron(layer.hidden_size)
    assert chain[links.any(1)].tolist() == [*range(17)]
    assert np.bincount(chain[2:]).tolist() == [CHAIN] * 17
