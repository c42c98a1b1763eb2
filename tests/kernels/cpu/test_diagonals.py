"""wiring="shifted": what is drawn, and the layout without indices that it runs on."""

import numpy as np
import pytest
import torch
from equations import Equations, close, rand, varied_layer
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.utils.rnn import pack_sequence, unpack_sequence

from torch_eirc import EIReservoirEnsemble, EIReservoirLayer, ReservoirComputer, RidgeReadout
from torch_eirc._runtime import _threads
from torch_eirc.functional import _design
from torch_eirc.kernels.cpu import _diagonals, _team
from torch_eirc.kernels.cpu.reservoir import _fused, _reservoir
from torch_eirc.nn.execution._fast_path import cache_of
from torch_eirc.nn.state._buffers import network_of


def shifted(backend="auto", size=37, **options):
    return varied_layer(backend, size, **{"wiring": "shifted", "degree": min(size, 9)} | options)


def runs_without_indices(layer):
    return isinstance(cache_of(layer).layouts.quickest().matrix, _diagonals.Diagonals)


def offsets_of(layer):
    """Each neuron's sorted offsets, (N, degree)."""
    offsets = (layer.link_source - layer.link_target) % layer.hidden_size
    return offsets.view(layer.hidden_size, -1).sort().values


def test_every_neuron_has_the_same_offsets_under_dales_law():
    layer = EIReservoirLayer(1, 500, wiring="shifted", seed=0)
    offsets, weight = offsets_of(layer), layer.weight_matrix()
    assert offsets.shape == (500, 50) and (offsets == offsets[0]).all()
    assert len(offsets[0].unique()) == 50 and offsets.min() > 0
    assert (weight[:, layer.excitatory] >= 0).all() and (weight[:, ~layer.excitatory] <= 0).all()
    assert layer.excitatory.sum() == 400 and 150 < layer.excitatory[:250].sum() < 250
    assert len(layer.link_weight.unique()) > 24_000
    assert weight.clamp(min=0).sum(1).mean() == pytest.approx(1, abs=0.01)
    assert layer.local_balance().mean() == pytest.approx(0, abs=0.01)
    assert "wiring='shifted'" in repr(layer)


def test_a_seed_fixes_the_draw_in_any_dtype():
    one, same, other = (
        shifted(seed=s, dtype=d) for s, d in [(1, None), (1, torch.float64), (2, None)]
    )
    close(one.weight_matrix(), same.weight_matrix().float(), 0)
    assert not torch.equal(offsets_of(one), offsets_of(other))


@pytest.mark.parametrize("seed", range(10))
def test_few_offsets_never_cut_the_layer_into_parts(seed):
    layer = EIReservoirLayer(1, 12, wiring="shifted", degree=1.2, seed=seed, weight_spread=0)
    reach = torch.linalg.matrix_power(torch.eye(12) + (layer.weight_matrix() != 0), 12)
    assert (reach > 0).all()


def test_an_unknown_wiring_is_refused():
    with pytest.raises(ValueError, match="expected 'random' or 'shifted', got 'ring'"):
        EIReservoirLayer(1, wiring="ring")


@given(
    st.sampled_from([1, 2, 7, 31, 32, 33, 64, 65, 150]),
    st.integers(1, 3),
    st.lists(st.integers(1, 6), min_size=1, max_size=11),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_any_size_and_batch_follows_the_equations(size, channels, lengths, dtype):
    layer = shifted(size=size, channels=channels, dtype=dtype)
    sequences = [rand(steps, channels).to(dtype) for steps in lengths]
    rates, last = layer(pack_sequence(sequences, enforce_sorted=False))
    tolerance = 1e-12 if dtype == torch.float64 else 1e-5
    assert runs_without_indices(layer)
    for sequence, own, end in zip(sequences, unpack_sequence(rates), last, strict=True):
        expected = Equations(layer).run(sequence)
        close(own, expected[0], tolerance)
        close(end, expected[1], tolerance)
        assert torch.equal(own, layer(sequence)[0])  # whatever else is in the batch


def test_rates_past_the_end_of_a_sequence_are_zero():
    network, lengths = network_of(shifted(size=40, channels=1)), torch.tensor([9, 2, 5, 1])
    rates, _ = _fused.run(network, rand(1, 4, 9, 1), rand(1, 4, 40), lengths)
    assert torch.equal(rates[0].any(2), torch.arange(9) < lengths[:, None])


def test_bands_and_threads_change_no_bit(monkeypatch, threads):
    samples = rand(40, 2), rand(9, 12, 2)
    expected = [shifted(size=310, degree=40)(x)[0] for x in samples]
    monkeypatch.setattr(_diagonals, "_NEAR_BYTES", 3000)
    monkeypatch.setattr(_team, "_VISITS_PER_SHARE", 100)
    monkeypatch.setattr(_reservoir, "_WORTH_A_THREAD", 0)
    monkeypatch.setattr(_threads, "usable_cores", lambda: 3)
    threads(3)
    layer = shifted(size=310, degree=40, adaptation_rate=0.5)  # not a remembered layout
    assert len(cache_of(layer).layouts.quickest().matrix.bands) == 5
    for x, rates in zip(samples, expected, strict=True):
        assert torch.equal(layer(x.requires_grad_())[0], rates)


def test_the_layout_follows_the_links_and_not_the_argument():
    ring = torch.eye(20).roll(1, 0) + 0.5 * torch.eye(20).roll(-3, 0)
    given_ring = EIReservoirLayer.from_weights(0.1 * ring.double(), rand(20, 2))
    loaded, x = varied_layer(), rand(8, 2)
    assert runs_without_indices(given_ring) and not runs_without_indices(loaded)
    loaded.load_state_dict(shifted().state_dict())
    assert runs_without_indices(loaded)
    for layer in (given_ring, loaded):
        close(layer(x)[0], Equations(layer).run(x)[0])
    loaded.link_source[5] = loaded.link_source[4]  # two links between the same neurons
    loaded.link_source[40] = (loaded.link_source[40] + 1) % 37  # and a stray one
    close(loaded(x)[0], Equations(loaded).run(x)[0])


def test_adapt_and_design_are_the_same_rules(backend):
    layer, x = shifted(backend), rand(3, 25, 2)
    reference = Equations(layer)
    close(layer.adapt(x), reference.adapt(x))
    close(layer.weight_matrix(), reference.weight)
    reference = Equations(layer)
    layer.design(torch.tensor([0.5, 0.25]))
    reference.design(np.array([0.5, 0.25]))
    close(layer.weight_matrix(), reference.weight)
    close(layer(x[0])[0], reference.run(x[0])[0])


def test_design_in_blocks_of_links_gives_the_same_weights(monkeypatch):
    monkeypatch.setattr(_design, "_BLOCK_LINKS", 50)
    layer = shifted()
    reference = Equations(layer)
    layer.design(0.5)
    reference.design(np.full(2, 0.5))
    close(layer.weight_matrix(), reference.weight)


def test_gradients():
    x, state = rand(5, 3, 2).requires_grad_(), (0.1 * rand(5, 9)).requires_grad_()
    assert torch.autograd.gradcheck(shifted(size=9, degree=4), (x, state), fast_mode=True)


@pytest.mark.parametrize("count", [1, 6])
def test_a_forecast_follows_the_equations(count):
    layer, wave = shifted(channels=1), 0.5 + 0.4 * torch.sin(torch.arange(300.0).double() / 4)
    model = ReservoirComputer(layer, RidgeReadout(38, 1, 1e-4, dtype=torch.float64))
    model.fit(wave[:-1], wave[1:], washout=20)
    histories = wave.unfold(0, 40, 7)[:count, :, None]
    for history, forecast in zip(histories, model.forecast(histories, 15), strict=True):
        close(forecast, Equations(layer).forecast(history, 15, model.readout), 1e-8)


def test_both_wirings_in_one_ensemble():
    layers, x = [shifted(), varied_layer(), shifted(degree=3, seed=1)], rand(6, 2)
    for layer, rates in zip(layers, EIReservoirEnsemble(layers)(x)[0], strict=True):
        close(rates, Equations(layer).run(x)[0])


def test_a_model_file_remembers_how_to_draw_again(tmp_path):
    x = rand(60, 2)
    model = ReservoirComputer(shifted(), RidgeReadout(37, 2, dtype=torch.float64)).fit(x, x)
    model.save(tmp_path / "model.pt")
    loaded = ReservoirComputer.load(tmp_path / "model.pt")
    close(loaded.predict(x), model.predict(x), 0)
    loaded.layer.reset_parameters()
    close(loaded.layer.weight_matrix(), shifted().weight_matrix(), 0)
