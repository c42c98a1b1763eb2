"""The wiring of EIReservoirRNN."""

import numpy as np
import torch
from equations import close
from hypothesis import given
from hypothesis import strategies as st

from torch_eirc import EIReservoirLayer
from torch_eirc.functional.wiring._motifs import STEEPNESS, MotifWiring


def motifs(size, paired, lines, seed=0):
    wiring = MotifWiring(1, size, lines, paired, 2.0, 300.0, gain=1e-3, taper=0.5)
    options = {"steepness": STEEPNESS, "seed": seed, "dtype": torch.float64}
    return EIReservoirLayer(1, size, wiring=wiring, **options)


@given(size=st.integers(3, 90), paired=st.floats(0, 1), seed=st.integers(0, 99))
def test_it_obeys_dales_law_is_stable_and_needs_no_design(size, paired, seed):
    lines = [1, 3, 2] * (size // 12)
    layer = motifs(size, paired, lines, seed)
    weight = layer.weight_matrix()
    assert (weight[:, layer.excitatory] >= 0).all()
    assert (weight[:, ~layer.excitatory] <= 0).all()
    assert layer.spectral_radius() <= np.exp(-1 / 300)
    close(layer(torch.zeros(50, 1).double())[0], np.full((50, size), 0.5))
    layer.design(0.0)
    close(layer.weight_matrix(), weight)
    assert len(layer.link_weight) == len(motifs(size, paired, lines, seed + 1).link_weight)


def test_pairs_oscillate_with_time_constants_all_over_the_range():
    layer = motifs(42, 1.0, [])
    modes = np.linalg.eigvals((layer.weight_matrix() + layer.leak.diag()).numpy()[2:, 2:])
    memory = np.sort(-1 / np.log(np.abs(modes[modes.imag > 0])))
    assert (np.log(memory / 2) / np.log(150) * 20).astype(int).tolist() == list(range(20))


def test_a_delay_line_repeats_its_input():
    inputs = torch.randn(30, 1, dtype=torch.float64)
    rates = motifs(10, 0.0, [5, 1, 2])(inputs)[0]
    for neuron, delay in enumerate([0, 1, 2, 3, 4, 0, 0, 1], 2):
        close((rates[delay:, neuron] - 0.5).abs() * 1e3, inputs[: 30 - delay, 0].abs(), 1e-3)
