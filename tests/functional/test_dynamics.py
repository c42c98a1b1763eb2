"""Running, adapting and designing, against the plain equations."""

import numpy as np
import pytest
import torch
from equations import Equations, close, rand, varied_layer
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.utils.rnn import pack_sequence, unpack_sequence

from torch_eirc import EIReservoirLayer

backends = st.sampled_from(["torch", "numba"])


# Batches that take each form of the kernel: single sequences, one line, two lines, several groups.
@pytest.mark.parametrize("batch", [1, 2, 5, 16, 43])
def test_run(backend, batch):
    layer, inputs, state = varied_layer(backend), rand(batch, 20, 2), rand(batch, 37) - 0.5
    rates, last = layer(inputs, state)
    for b in range(batch):
        expected = Equations(layer).run(inputs[b], state[b])
        close(rates[b], expected[0])
        close(last[b], expected[1])


@pytest.mark.parametrize("degree", [50, 4], ids=["dense product", "sparse product"])
def test_run_from_the_default_state(backend, degree):
    layer, inputs = varied_layer(backend, 600, degree=degree, steepness=2), rand(30, 2)
    for actual, expected in zip(layer(inputs), Equations(layer).run(inputs), strict=True):
        close(actual, expected)


@pytest.mark.parametrize("batch", [1, 7, 70])
def test_float32_stays_near_float64(backend, batch):
    layer, inputs = varied_layer(backend, dtype=torch.float32), torch.rand(batch, 20, 2)
    rates = layer(inputs)[0]
    assert rates.dtype == torch.float32
    close(rates[-1], Equations(layer).run(inputs[-1])[0], 1e-5)


@pytest.mark.parametrize(("dtype", "ulps"), [(torch.float64, 4), (torch.float32, 4)])
def test_fused_sigmoid_is_exact_to_rounding(dtype, ulps):
    layer = EIReservoirLayer.from_weights(
        torch.zeros(1, 1), torch.ones(1, 1), steepness=1, dtype=dtype
    )
    inputs = torch.linspace(-50, 50, 1001, dtype=dtype)
    rates, expected = layer(inputs[:, None])[0][:, 0], torch.sigmoid(inputs.double())
    assert ((rates - expected).abs() / expected).max() < ulps * torch.finfo(dtype).eps
    close(layer(torch.tensor([[-1e30], [1e30]], dtype=dtype))[0], [[0], [1]], 1e-20)


def test_nan_reaches_only_its_own_sequence(backend):
    inputs = rand(5, 10, 2)
    inputs[2, 3] = torch.nan
    rates = varied_layer(backend)(inputs)[0]
    assert rates[2, -1].isnan().all()
    assert rates[2, :3].isfinite().all()
    assert rates[[0, 1, 3, 4]].isfinite().all()


@pytest.mark.parametrize("lengths", [[60], [30, 30], [9, 25, 1, 14], list(range(1, 22))])
def test_adapt(backend, lengths):
    layer, sequences = varied_layer(backend), [rand(n, 2) for n in lengths]
    equations, before = Equations(layer), layer.weight_matrix()
    close(layer.adapt(pack_sequence(sequences, enforce_sorted=False)), equations.adapt(sequences))
    close(layer.weight_matrix(), equations.weight)
    assert (layer.weight_matrix() - before).abs().max() > 1e-3


def test_links_stop_at_zero_and_regrow(backend):
    layer = varied_layer(backend, adaptation_rate=0.2, input_fraction=1)
    equations, driven = Equations(layer), int(layer.input_weight.sum(1).argmax())
    links = equations.plastic[driven]
    for level, silenced in [(-50.0, True), (50.0, False)]:
        inputs = torch.full((12, 2), level, dtype=torch.float64)
        layer.adapt(inputs)
        equations.adapt([inputs])
        close(layer.weight_matrix(), equations.weight)
        assert ((layer.weight_matrix()[driven, links] == 0) == silenced).all()


def test_adaptation_reaches_the_targets():
    layer = EIReservoirLayer(1, balance=-1, target_rate="heterogeneous", seed=0)
    inputs = torch.rand(8000, 1)
    before = (layer(inputs[:1000])[0].mean(0) - layer.target_rate).abs().mean()
    layer.adapt(inputs)
    assert (layer(inputs[:1000])[0].mean(0) - layer.target_rate).abs().mean() < 0.02 < before / 5


def test_without_dale_a_wrong_signed_link_only_falls(backend):
    layer = varied_layer(backend, balance=2, dale=False)
    before = layer.link_weight[layer.link_inhibitory]
    layer.adapt(rand(3, 2))  # far above target, so inhibition grows by under 0.01 a step
    change = layer.link_weight[layer.link_inhibitory] - before
    assert before.min() > 0.05
    assert -0.03 < change.min() <= change.max() < 0


def test_design_and_its_report():
    layer = varied_layer(size=200, degree=12, input_spread=6)
    equations, mean = Equations(layer), np.array([0.6, 0.3])
    omega, report = equations.design(mean), layer.design(mean)
    close(layer.weight_matrix(), equations.weight)
    assert report.floored == (omega < 0).sum() > 0
    assert report.without_inhibition == (~equations.plastic.any(1)).sum() > 0


def test_design_revives_inhibition_that_it_floored():
    layer = varied_layer(input_spread=6, degree=37)
    assert layer.design(1.0).floored > 0
    assert layer.design(0.0).floored == 0
    close(layer(torch.zeros(1, 2, dtype=torch.float64))[0][0], layer.target_rate)


@pytest.mark.parametrize("size", [60, 400])
@pytest.mark.parametrize("radius", [0.7, 0.99, 1.4])
def test_design_sets_the_spectral_radius(size, radius):
    layer = varied_layer(size=size, excitatory_fraction=0.5, input_spread=0.1)
    before, report = layer.weight_matrix(), layer.design(0.5, spectral_radius=radius)
    assert Equations(layer).radius() == pytest.approx(radius, rel=1e-3)
    assert report.spectral_radius == pytest.approx(layer.spectral_radius())
    close(layer.weight_matrix().clamp(min=0), before.clamp(min=0) * report.weight_scale)
    on_target = (layer(torch.full((1, 2), 0.5).double())[0][0] - layer.target_rate).abs() < 1e-10
    assert on_target.sum() == size - report.floored - report.without_inhibition


def test_spectral_radius_of_a_ring_and_of_nothing():
    ring = 0.3 * torch.eye(300).roll(1, 0)
    assert EIReservoirLayer.from_weights(ring, torch.ones(300)).spectral_radius() == pytest.approx(
        0.75, rel=0.01
    )
    assert EIReservoirLayer(1, 300, weight_scale=0).spectral_radius() == 0


def test_an_unreachable_radius_is_refused():
    layer = varied_layer(leak=0.9)
    before = layer.weight_matrix()
    with pytest.raises(ValueError, match=r"spectral_radius.*nearest"):
        layer.design(0.5, spectral_radius=0.5)
    assert torch.equal(layer.weight_matrix(), before)


@given(
    backends, st.integers(0, 99), st.lists(st.tuples(st.booleans(), st.floats(-20, 20)), max_size=5)
)
def test_dale_and_the_wiring_survive_any_tuning(backend, seed, moves):
    layer = varied_layer(backend, seed=seed, adaptation_rate=0.3)
    before = layer.weight_matrix()
    for adapt, level in moves:
        layer.adapt(level * rand(3, 8, 2)) if adapt else layer.design(level)
    after, excitatory = layer.weight_matrix(), layer.excitatory
    assert torch.equal(after[:, excitatory], before[:, excitatory])
    assert (after[:, ~excitatory] <= 0).all()
    assert (after[before == 0] == 0).all()


@given(backends, st.integers(1, 20), st.lists(st.integers(1, 9), min_size=2, max_size=4))
def test_chunks_equal_the_whole(backend, batch, chunks):
    layer, twin, inputs = varied_layer(backend), varied_layer(backend), rand(batch, sum(chunks), 2)
    whole, parts, state, adapting = layer(inputs), [], None, None
    for chunk in inputs.split(chunks, 1):
        rates, state = layer(chunk, state)
        parts.append(rates)
        adapting = twin.adapt(chunk, adapting)
    close(torch.cat(parts, 1), whole[0], 1e-13)
    close(state, whole[1], 1e-13)
    layer.adapt(inputs)
    close(twin.weight_matrix(), layer.weight_matrix(), 1e-13)


@given(backends, st.integers(0, 99), st.floats(-3, 3))
def test_targets_are_a_fixed_point_unless_floored(backend, seed, level):
    layer = varied_layer(backend, seed=seed, input_spread=2)
    equations = Equations(layer)
    reachable = (equations.design(np.full(2, level)) >= 0) & equations.plastic.any(1)
    layer.design(level)
    rates, state = layer(torch.full((1, 2), level, dtype=torch.float64))
    close(rates[0, reachable], layer.target_rate[reachable], 1e-12)
    close(state[reachable], equations.start[reachable], 1e-12)


@given(backends, st.lists(st.integers(1, 12), min_size=1, max_size=20))
def test_packed_sequences_equal_each_alone(backend, lengths):
    layer, sequences = varied_layer(backend), [rand(n, 2) for n in lengths]
    state = rand(len(lengths), 37)
    packed, last = layer(pack_sequence(sequences, enforce_sorted=False), state)
    for b, rates in enumerate(unpack_sequence(packed)):
        expected = Equations(layer).run(sequences[b], state[b])
        close(rates, expected[0])
        close(last[b], expected[1])


def test_time_first(backend):
    layer, twin = varied_layer(backend, batch_first=False), varied_layer(backend)
    inputs = rand(9, 4, 2)
    rates, state = layer(inputs)
    assert rates.is_contiguous()
    close(rates, twin(inputs.transpose(0, 1))[0].transpose(0, 1))
    close(state, twin(inputs.transpose(0, 1))[1])
    layer.adapt(inputs)
    twin.adapt(inputs.transpose(0, 1))
    close(layer.weight_matrix(), twin.weight_matrix())
