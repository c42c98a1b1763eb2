"""Building a layer, and what it refuses."""

import numpy as np
import pytest
import scipy.sparse
import torch
from equations import Equations, close, rand, same_state, varied_layer

from torch_eirc import EIReservoirLayer


def test_the_draw_follows_the_papers_table():
    layer = EIReservoirLayer(
        3, 2000, balance=-1, input_spread=0.4, target_rate="heterogeneous", seed=0
    )
    weight = layer.weight_matrix()
    excitation, inhibition = weight[weight > 0], weight[weight < 0]
    assert layer.excitatory.sum() == 1600
    assert weight.count_nonzero() / 2000 == pytest.approx(50, rel=0.01)
    assert weight.count_nonzero(1).float().var() == pytest.approx(50 * 0.975, rel=0.1)
    assert excitation.mean() == pytest.approx(1 / 40, rel=0.01)
    assert inhibition.mean() == pytest.approx(-(0.8 / 40 + 1 / 50) / 0.2, rel=0.01)
    assert [excitation.std(), inhibition.std()] == pytest.approx([0.2 / 40] * 2, rel=0.02)
    close(layer.local_balance(), weight.sum(1), 1e-5)
    assert layer.local_balance().mean() == pytest.approx(-1, abs=0.05)

    driven = layer.input_weight.any(1)
    assert driven.sum() == 600
    assert layer.excitatory[driven].float().mean() == pytest.approx(0.8, abs=0.05)
    assert layer.input_weight.abs().max() == pytest.approx(0.2, abs=0.002)
    assert layer.target_rate.mean() == pytest.approx(0.5, abs=0.01)
    assert layer.target_rate.var() == pytest.approx(1 / 76, rel=0.1)  # Beta(9, 9)
    assert not list(layer.parameters())


def test_scale_strengths_and_shuffle():
    plain = EIReservoirLayer(1, seed=0).weight_matrix()
    close(EIReservoirLayer(1, seed=0, weight_scale=3).weight_matrix(), 3 * plain, 1e-6)

    fixed = EIReservoirLayer(
        1, excitatory_fraction=0.6, excitatory_strength=0.025, inhibitory_strength=0.1, seed=0
    )
    assert fixed.local_balance().mean() == pytest.approx(50 * (0.6 * 0.025 - 0.4 * 0.1), abs=0.06)

    shuffled = EIReservoirLayer(1, seed=0, dale=False, shuffle=True).weight_matrix()
    assert torch.equal(shuffled != 0, plain != 0)
    assert torch.equal(shuffled.flatten().sort()[0], plain.flatten().sort()[0])
    assert ((shuffled > 0).any(0) & (shuffled < 0).any(0)).float().mean() > 0.99


def test_dale_holds_at_full_balance():
    layer = EIReservoirLayer(1, balance=1, weight_spread=1, seed=0)
    weight = layer.weight_matrix()
    assert weight[:, layer.excitatory].min() == 0 == weight[:, ~layer.excitatory].max()


def test_seeds():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    single, double = (varied_layer(seed=3, dtype=d) for d in (torch.float32, torch.float64))
    assert torch.equal(torch.get_rng_state(), before[0])
    assert (np.random.get_state()[1] == before[1]).all()
    assert same_state(single, double.float().state_dict())

    torch.manual_seed(5)
    first, second = EIReservoirLayer(1, 50), EIReservoirLayer(1, 50)
    torch.manual_seed(5)
    assert same_state(EIReservoirLayer(1, 50), first.state_dict())
    assert not torch.equal(first.weight_matrix(), second.weight_matrix())


def test_reset_parameters_undoes_tuning_and_fills_a_meta_layer():
    layer = varied_layer()
    layer.design(0.5)
    layer.reset_parameters()
    assert same_state(layer, varied_layer().state_dict())
    deferred = varied_layer(device="meta").to_empty(device="cpu")
    deferred.reset_parameters()
    assert same_state(deferred, layer.state_dict())


@pytest.mark.parametrize("size", [1, 2, 10, 64])
@pytest.mark.parametrize("options", [{}, {"excitatory_fraction": 1}, {"input_fraction": 0.001}])
def test_small_and_odd_layers_work(backend, size, options):
    layer, inputs = varied_layer(backend, size, **options), rand(6, 2)
    equations = Equations(layer)
    layer.adapt(inputs)
    equations.adapt([inputs])
    close(layer(inputs)[0], equations.run(inputs)[0])
    report = layer.design(0.5)
    assert report.without_inhibition == (~equations.plastic.any(1)).sum()
    assert layer.weight_matrix().isfinite().all()
    assert layer.input_weight.any()


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize(
    "form",
    [
        lambda w: w,
        torch.Tensor.numpy,
        torch.Tensor.to_sparse,
        torch.Tensor.to_sparse_csr,
        lambda w: scipy.sparse.csc_array(w.numpy()),
    ],
)
def test_from_weights(backend, form):
    source, inputs = varied_layer(), rand(15, 2)
    options = ("leak", "threshold", "steepness", "target_rate", "adaptation_rate")
    layer = EIReservoirLayer.from_weights(
        form(source.weight_matrix()),
        source.input_weight,
        backend=backend,
        **{name: getattr(source, name) for name in options},
    )
    assert torch.equal(layer.excitatory, source.excitatory)
    close(layer.adapt(inputs), source.adapt(inputs))
    close(layer.weight_matrix(), source.weight_matrix())


def test_from_weights_refusals():
    mixed, inputs = torch.tensor([[1.0, 1.0], [-1.0, 1.0]]), torch.ones(2, 1)
    build = EIReservoirLayer.from_weights
    assert torch.equal(build(mixed, inputs, dale=False).weight_matrix(), mixed)
    for arguments, options, message in [
        ((mixed, inputs), {}, "Dale's law: neuron 0.*dale=False"),
        ((torch.ones(2, 3), inputs), {}, "weight: expected a square"),
        ((mixed / 0, inputs), {}, r"weight: expected finite.*\[0, 0\]"),
        ((mixed.abs(), torch.ones(3, 1)), {}, "input_weight: expected shape"),
        ((mixed.abs(), inputs), {"balance": 1}, "balance only shapes random"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(*arguments, **options)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("input_size", 0), ("hidden_size", 2.5), ("excitatory_fraction", 0), ("degree", 21),
        ("balance", 1.1), ("balance", float("nan")), ("weight_scale", -1), ("weight_spread", -1),
        ("threshold", [0, 1]), ("threshold", float("inf")), ("steepness", 0), ("leak", 1),
        ("leak", -0.1), ("input_fraction", 1.5), ("input_spread", -1), ("target_rate", 1),
        ("target_rate", "beta"), ("adaptation_rate", -1), ("seed", -1), ("backend", "cuda"),
        ("shuffle", True), ("dtype", torch.int64),
    ],
)  # fmt: skip
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name}"):
        EIReservoirLayer(**{"input_size": 1, "hidden_size": 20, name: value})


@pytest.mark.parametrize(
    ("inputs", "state", "message"),
    [
        (rand(5), None, "inputs: expected shape.*unsqueeze"),
        (rand(1, 1, 5, 2), None, "inputs: expected shape"),
        (rand(5, 3), None, "inputs: expected 2 features.*got 3"),
        (rand(4, 0, 2), None, "inputs: .*empty"),
        (rand(5, 2).float(), None, r"inputs: expected dtype torch.float64.*inputs.to\("),
        (rand(5, 2).to("meta"), None, r"inputs: expected device cpu.*inputs.to\("),
        (rand(4, 5, 2), rand(1, 4, 37), r"state: expected shape \(4, 37\)"),
        (rand(5, 2), rand(1, 37), r"state: expected shape \(37,\)"),
        (rand(5, 2), rand(37).float(), "state: expected dtype"),
        (rand(5, 2), rand(37).to("meta"), "state: expected device"),
    ],
)
def test_a_bad_call_is_named(inputs, state, message):
    with pytest.raises(ValueError, match=message):
        varied_layer()(inputs, state)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_tuning_refuses_non_finite_data_and_changes_nothing(backend, bad):
    layer, inputs = varied_layer(backend), rand(3, 9, 2)
    saved, inputs[1, 7, 0] = layer.state_dict(), bad
    layer.register_adaptation_hook()
    for call in (layer.adapt, layer):
        with pytest.raises(ValueError, match=r"inputs.*position \[1, 7, 0\]"):
            call(inputs)
    with pytest.raises(ValueError, match="state: expected finite"):
        layer.adapt(inputs[0], torch.full((37,), bad))
    with pytest.raises(ValueError, match="mean_input: expected finite"):
        layer.design([0, bad])
    with pytest.raises(ValueError, match="mean_input: expected one number"):
        layer.design(rand(9, 2))
    assert same_state(layer, saved)


@pytest.mark.parametrize("name", ["leak", "target_rate", "input_weight", "link_weight"])
def test_a_buffer_replaced_by_one_of_another_shape_is_refused(name):
    layer = varied_layer()
    setattr(layer, name, getattr(layer, name)[:5])
    with pytest.raises(ValueError, match=name.split("_")[0]):
        layer.adapt(rand(5, 2), rand(37))


def test_adaptation_that_overflows_changes_nothing(backend):
    layer = EIReservoirLayer(8, 20, input_spread=10, seed=0, backend=backend)
    saved = layer.state_dict()
    with pytest.raises(ValueError, match=r"inputs: .*overflow"):
        layer.adapt(torch.full((5, 8), 3e38))
    assert same_state(layer, saved)


def test_a_layer_beyond_memory_is_refused():
    with pytest.raises(MemoryError, match=r"needs [\d,.]+ GB"):
        EIReservoirLayer(1, 10**10)


def test_storage_grows_with_links_and_wide_indices_work():
    layer, inputs = EIReservoirLayer(1, 70_000, degree=3, seed=0, steepness=1), torch.rand(3, 1)
    assert sum(buffer.numel() for buffer in layer.buffers()) < 20 * 70_000
    fused = layer(inputs)[0]
    layer.backend = "torch"
    close(fused, layer(inputs)[0], 1e-6)
