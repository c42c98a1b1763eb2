"""The Triton kernels against the plain equations: on a GPU, or else in Triton's interpreter."""

import copy

import numpy as np
import pytest
import torch
from equations import Equations, close, rand, varied_layer
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pack_sequence, unpack_sequence

from torch_eirc import EIReservoirEnsemble, EIReservoirLayer, ReservoirComputer, RidgeReadout
from torch_eirc.kernels import _ops
from torch_eirc.kernels.gpu import _launch, _layout
from torch_eirc.nn.state._buffers import network_of

# Toy models fitted on a few steps get advice that is not under test here.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def build(triton_device):
    """Gives a layer on the Triton back end, and its equations."""

    def layer_and_equations(*arguments, **options):
        layer = varied_layer("triton", *arguments, **options)
        equations = Equations(layer)
        return layer.to(triton_device), equations

    return layer_and_equations


@pytest.fixture(params=[None, 2], ids=["one launch", "two steps to a launch"])
def chunks(request, monkeypatch):
    """How many launches a loop of so many steps takes."""
    if request.param is None:
        return lambda steps: 1
    monkeypatch.setattr(_launch.Launcher, "steps_per_launch", lambda *_: 2)
    return lambda steps: -(-steps // 2)


def packed(sequences, layer):
    return pack_sequence([sequence.to(layer.leak) for sequence in sequences], False)


def check_run(layer, equations, sequences, tolerance=1e-10):
    rates, last = layer(packed(sequences, layer))
    for sequence, actual, state in zip(sequences, unpack_sequence(rates), last, strict=True):
        expected = equations.run(sequence)
        close(actual, expected[0], tolerance)
        close(state, expected[1], tolerance)


def check_adapt(layer, equations, sequences, tolerance=1e-10):
    close(layer.adapt(packed(sequences, layer)), equations.adapt(sequences), tolerance)
    close(layer.weight_matrix(), equations.weight, tolerance)


def check_gradients(layer, lengths, tolerance=1e-10):
    """Against autograd through a dense loop."""
    batch, steps, like = len(lengths), max(lengths), layer.leak
    inputs = rand(batch, steps, layer.input_size).to(like).requires_grad_()
    first = rand(batch, layer.hidden_size).to(like).requires_grad_()
    rates, last = layer(pack_padded_sequence(inputs, lengths, True, False), first)
    actual = torch.autograd.grad(rates.data.square().sum() + last.sin().sum(), (inputs, first))

    loss = 0
    for sequence, state, length in zip(inputs, first, lengths, strict=True):
        rate = torch.sigmoid(layer.steepness * (state - layer.threshold))
        for now in sequence[:length]:
            state = layer.leak * state + layer.weight_matrix() @ rate + layer.input_weight @ now
            rate = torch.sigmoid(layer.steepness * (state - layer.threshold))
            loss = loss + rate.square().sum()
        loss = loss + state.sin().sum()
    for ours, theirs in zip(actual, torch.autograd.grad(loss, (inputs, first)), strict=True):
        close(ours, theirs, tolerance)


@pytest.mark.parametrize(("size", "channels"), [(2, 1), (37, 3), (128, 2), (131, 70)])
def test_run(build, size, channels, chunks, launches):
    check_run(*build(size, channels), [rand(steps, channels) for steps in (5, 1, 4)])
    assert launches == {"run_steps": chunks(5)}


@pytest.mark.parametrize(("size", "channels"), [(37, 3), (131, 70)])
def test_backward(build, size, channels, chunks, launches):
    check_gradients(build(size, channels)[0], [2, 5, 1])
    assert launches == {"run_steps": chunks(5), "backward_steps": chunks(5)}


@pytest.mark.parametrize("lengths", [[5], [2, 5, 1]])
def test_adapt_a_few_sequences(build, lengths, chunks, launches):
    check_adapt(*build(37, 3), [rand(steps, 3) for steps in lengths])
    assert launches == {"adapt_steps": chunks(5)}


def test_adapt_many_sequences(build, chunks, launches):
    check_adapt(*build(37, 3), [rand(1 + index % 3, 3) for index in range(11)])
    assert launches == {"run_steps": 3, "adapt_to_rates": 3}


def test_adaptation_stops_at_zero_and_regrows(build):
    layer, equations = build(adaptation_rate=0.5, input_spread=4.0)
    check_adapt(layer, equations, [torch.ones(4, 2).double()])
    floored = equations.plastic & (equations.weight == 0)
    check_adapt(layer, equations, [-torch.ones(4, 2).double()])
    assert (equations.weight[floored] < 0).any()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy's, in the interpreter
def test_adaptation_that_overflows_is_refused(build):
    layer, equations = build(input_spread=1e3, dtype=torch.float32)
    inputs = torch.tensor([[3e38, 3e38], [-3e38, -3e38]]).to(layer.leak)
    with pytest.raises(ValueError, match="overflow"):
        layer.adapt(inputs)
    close(layer.weight_matrix(), equations.weight, 0)


@pytest.mark.parametrize("feedback", [[0, 1, 2], [2, 0]])
@pytest.mark.parametrize("reads_inputs", [False, True])
def test_forecast(build, feedback, reads_inputs, chunks, launches):
    layer, equations = build(37, 3)
    readout = RidgeReadout(37 + 3 * reads_inputs, len(feedback), 1e-2, dtype=torch.float64)
    readout.fit(rand(60, readout.in_features), rand(60, len(feedback)))
    history, future = rand(2, 2, 3), rand(2, 5, 1) if len(feedback) < 3 else None

    def expected(sequence):
        def next_input(output, step):
            inputs = np.full(3, np.nan if future is None else float(future[sequence, step]))
            inputs[feedback] = output
            return inputs

        return equations.forecast(history[sequence], 5, readout, next_input)

    wanted = np.array([expected(0), expected(1)])
    model = ReservoirComputer(layer, readout.to(layer.leak.device))
    supplied = None if future is None else future.to(layer.leak)
    actual = model.forecast(history.to(layer.leak), 5, feedback=feedback, future_inputs=supplied)
    close(actual, wanted)
    assert launches["forecast_steps"] == chunks(5)


def test_a_forecast_of_more_channels_than_a_block_of_neurons(build):
    layer, equations = build(5, 130)
    readout = RidgeReadout(135, 130, 10.0, dtype=torch.float64).fit(rand(20, 135), rand(20, 130))
    history = rand(1, 130)
    expected = equations.forecast(history, 2, readout)
    model = ReservoirComputer(layer, readout.to(layer.leak.device))
    close(model.forecast(history.to(layer.leak), 2), expected)


@pytest.mark.parametrize("together", [True, False], ids=["laid out together", "in groups"])
def test_an_ensemble(build, together, monkeypatch):
    if not together:
        monkeypatch.setattr(_layout, "_LINKS_AT_ONCE", 1)
    members = [
        build(21, seed=seed, degree=degree, steepness=3.0 + seed, adaptation_rate=0.01 * degree)
        for seed, degree in enumerate((2, 10))
    ]
    ensemble, like = EIReservoirEnsemble([layer for layer, _ in members]), members[0][0].leak
    own, shared = rand(2, 2, 4, 2), rand(6, 2)
    inputs = own.to(like).clone().requires_grad_()
    rates = ensemble(inputs, per_member=True)[0]
    (gradient,) = torch.autograd.grad(rates.sum(), inputs)
    for index, (layer, equations) in enumerate(members):
        close(rates[index], [equations.run(sequence)[0] for sequence in own[index]])
        layer.backend = "torch"
        close(gradient[index], torch.autograd.grad(layer(inputs[index])[0].sum(), inputs)[0][index])

    last = ensemble.adapt(own.to(like), per_member=True)
    ensemble.fit(shared[:-1].to(like), shared[1:].to(like), ridge=1e-2)
    ahead = ensemble.forecast(shared[:2].to(like), 3)
    for index, (_, equations) in enumerate(members):
        close(last[index], equations.adapt(own[index]))
        close(ensemble.member(index).weight_matrix(), equations.weight)
        readout = ensemble.computer(index).readout.cpu()
        close(ahead[index], equations.forecast(shared[:2], 3, readout))


def test_float32(build):
    layer, equations = build(37, 3, dtype=torch.float32)
    sequences = [rand(steps, 3) for steps in (4, 2)]
    check_run(layer, equations, sequences, 1e-5)
    check_gradients(layer, [3, 2], 1e-4)
    check_adapt(layer, equations, sequences, 1e-5)


def test_the_largest_layer(build):
    layer, equations = build(_launch.LARGEST_BLOCK, degree=2)
    check_run(layer, equations, [rand(2, 2)])


@pytest.mark.parametrize("lengths", [[3], [1, 2]])
def test_gradcheck(build, lengths):
    layer = build(5)[0]

    def run(inputs, state):
        rates, last = layer(pack_padded_sequence(inputs, lengths, True, False), state)
        return rates.data, last

    shapes = (len(lengths), max(lengths), 2), (len(lengths), 5)
    arguments = [rand(*shape).to(layer.leak).requires_grad_() for shape in shapes]
    assert torch.autograd.gradcheck(run, arguments)


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    size=st.integers(1, 40),
    density=st.sampled_from([0.0, 0.1, 1.0]),
    hub=st.booleans(),
    lengths=st.lists(st.integers(1, 3), min_size=1, max_size=3),
    seed=st.integers(0, 99),
)
def test_any_wiring(triton_device, size, density, hub, lengths, seed):
    torch.manual_seed(seed)
    present = rand(size, size) < density
    if hub:  # one neuron has links from all the others, and another to all
        present[size // 2], present[:, 0] = True, True
    signs = torch.where(rand(size) < 0.7, 1, -1)
    weight, leak = present * signs * rand(size, size) / size, rand(size) / 2
    options = {"leak": leak, "steepness": 4.0, "adaptation_rate": 0.05, "backend": "triton"}
    layer = EIReservoirLayer.from_weights(weight, rand(size, 2) - 0.5, **options)
    equations, sequences = Equations(layer), [rand(steps, 2) for steps in lengths]
    check_run(layer.to(triton_device), equations, sequences)
    check_gradients(layer, lengths)
    check_adapt(layer, equations, sequences)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy's, in the interpreter
@pytest.mark.parametrize("batch", [3, 11])
def test_padding_and_ended_sequences_touch_nothing(build, batch):
    layer, equations = build(9)
    inputs, lengths = rand(batch, 3, 2), torch.tensor([2, 0] + [1] * (batch - 2))
    inputs[torch.arange(3) >= lengths[:, None]] = torch.nan
    start = torch.from_numpy(equations.start).expand(1, batch, 9)
    arguments = [part.to(layer.leak.device) for part in (inputs[None], start, lengths)]
    network = list(network_of(layer))
    rates, last = _ops.run("triton", network, *arguments)
    assert not rates[0, 1].any()
    assert not rates[0, :, 2].any()
    close(last[0, 1], equations.start, 0)
    close(rates[0, 0, :2], equations.run(inputs[0, :2])[0])

    weight, last = _ops.adapt("triton", network, arguments[0].nan_to_num(), *arguments[1:])
    layer.link_weight = weight[0]
    close(last[0], equations.adapt([x[:n] for x, n in zip(inputs, lengths, strict=True)]))
    close(layer.weight_matrix(), equations.weight)


@pytest.mark.parametrize("name", ["run", "backward", "adapt", "forecast"])
def test_strided_arguments_are_read_rightly_and_left_alone(build, name):
    layer, inputs, state = build(9)[0], rand(1, 2, 3, 2), rand(1, 2, 9)
    lengths = torch.tensor([2, 3])
    arguments = {
        "backward": (rand(1, 2, 3, 9), state, lengths, rand(1, 2, 3, 9), rand(1, 2, 9)),
        "forecast": (inputs, state, rand(1, 1, 11), rand(1, 1), torch.tensor([1])),
    }.get(name, (inputs, state, lengths))
    plain = [tensor.to(layer.leak.device) for tensor in (*network_of(layer), *arguments)]
    expected = getattr(_ops, name)("torch", plain[:10], *plain[10:])
    before = [tensor.clone() for tensor in plain]
    strided = [torch.stack([tensor, tensor], -1)[..., 1] for tensor in plain]
    transposed = [tensor.transpose(0, -1).contiguous().transpose(0, -1) for tensor in plain]
    for tensors in (plain, strided, transposed):
        actual = getattr(_ops, name)("triton", tensors[:10], *tensors[10:])
        for ours, theirs in zip(actual, expected, strict=True):
            close(ours, theirs)
            assert ours.is_contiguous()
        assert all(map(torch.equal, tensors, before))


def test_a_model_with_many_sparse_channels_trains_when_compiled(triton_device, launches):
    torch.compiler.reset()
    inputs, gradients = torch.rand(4, 3, 5, device=triton_device), []
    input_weight = (torch.rand(150, 256) - 0.5) * (torch.rand(150, 256) < 0.02)
    weight = EIReservoirLayer(1, 150, degree=4, seed=0).weight_matrix()
    encoder = nn.Linear(5, 256, device=triton_device)
    for backend in ("torch", "triton"):
        layer = EIReservoirLayer.from_weights(weight, input_weight, backend=backend, steepness=2.0)
        model = nn.Sequential(encoder, layer.to(triton_device))
        rates = torch.compile(model, fullgraph=True, backend="aot_eager")(inputs)[0]
        gradients.append(torch.autograd.grad(rates.square().sum(), encoder.weight)[0])
    close(*gradients, 1e-4)
    assert launches == {"run_steps": 1, "backward_steps": 1, "project_rows": 2}


@pytest.mark.parametrize("shape", [(1, 1, 1, 1, 1), (2, 3, 23, 35, 70)])
def test_the_input_product_is_plain_float32_though_tf32_is_allowed(triton_device, shape, launches):
    from torch_eirc.kernels.gpu._fused import _project

    members, batch, steps, channels, width = shape
    shared, matrix = rand(steps, batch, channels) - 0.5, rand(members, width, channels)
    sequences = shared.to(triton_device, torch.float32).transpose(0, 1).expand(members, -1, -1, -1)
    try:
        torch.set_float32_matmul_precision("high")
        product = _project(sequences, matrix.to(sequences).mT)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert product.dtype == torch.float32 and launches == {"project_rows": 1}
    close(product, torch.einsum("tbk,mjk->mbtj", shared, matrix), 2e-6)


def test_rows_longer_than_a_round(build, monkeypatch):
    """With one level to a round, the spare links and the hubs each take several."""
    monkeypatch.setattr(_launch.Variant, "levels", 1)
    layer = build(100, degree=8)[0]
    layer.link_target[:300], layer.link_source[300:600] = 0, 7
    assert _launch.Launcher(network_of(layer)).layout.extents[0, 1] == 2
    check_gradients(layer, [2, 3])
    twin, inputs = copy.deepcopy(layer), rand(3, 2).to(layer.leak)
    twin.backend = "torch"
    close(layer.adapt(inputs), twin.adapt(inputs))
    close(layer.link_weight, twin.link_weight)
