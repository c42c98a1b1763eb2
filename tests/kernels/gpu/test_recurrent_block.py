"""The recurrent modules on the Triton kernels: on a GPU, or else in the interpreter."""

import pytest
import torch
from equations import close, rand
from hypothesis import given
from hypothesis import strategies as st
from lstm_equations import gradients, small
from torch.nn.utils.rnn import pack_padded_sequence
from torch.utils.checkpoint import checkpoint

from torch_eirc import EIReservoirRNN
from torch_eirc.kernels.gpu import _choice, _launch
from torch_eirc.kernels.gpu.recurrent._motifs import read_motifs

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.parametrize(
    ("size", "options", "lengths"),
    [
        (1, {"batch_first": False}, None),
        (70, {"bidirectional": True, "bias": False}, [1, 3]),
        (37, {"bidirectional": True, "proj_size": 5}, None),
        (141, {}, [3, 2]),
    ],
)
def test_results_and_gradients_match_torch(triton_device, launches, size, options, lengths):
    inputs, results = rand(2, 3, 3) - 0.5, []
    for backend, device in (("triton", triton_device), ("torch", "cpu")):
        lstm = small(3, size, backend=backend, **options).to(device)

        def call(x, hx, lstm=lstm):
            return lstm(x if lengths is None else pack_padded_sequence(x, lengths, True, False), hx)

        results.append(gradients(lstm, inputs.to(device), call))
    close(*results)
    assert launches["shunted_steps_backward"] == 2 * (1 + lstm.bidirectional)


def test_through_the_operator(triton_device):
    lstm, inputs = small(backend="triton").to(triton_device), rand(2, 3, 3).to(triton_device)
    traced = torch.compile(lstm, fullgraph=True, backend="aot_eager")
    close(gradients(lstm, inputs, traced), gradients(small(), inputs.cpu()))


def test_only_the_products_follow_autocast(triton_device):
    lstm, inputs = (
        small(backend="triton", dtype=torch.float32).to(triton_device),
        torch.rand(2, 3, 3),
    )
    expected = gradients(small(dtype=torch.float32), inputs)
    with torch.autocast(triton_device.type, torch.bfloat16):
        found = gradients(lstm, inputs.to(triton_device)).cpu()
    assert found.dtype == torch.float32
    assert 1e-4 < (found - expected).abs().max() < 0.03 * expected.abs().max()


def test_a_kernel_that_fails_its_trial_is_not_used(triton_device, monkeypatch):
    launch = _launch.launch

    def in_the_wrong_order(kernel, *arguments, **constants):
        if "LINKED" in constants:
            arguments = *arguments[:8], 0, *arguments[9:]
        launch(kernel, *arguments, **constants)

    for name, value in (("_verdicts", {}), ("_warned", set()), ("_strict", False)):
        monkeypatch.setattr(_choice, name, value)
    monkeypatch.setattr(_launch, "launch", in_the_wrong_order)
    lstm, inputs = small(backend="triton", bidirectional=True).to(triton_device), rand(2, 3, 3)
    with pytest.warns(RuntimeWarning, match="EIReservoirLSTM in torch.float64 differs"):
        output, _ = lstm(inputs.to(triton_device))
    close(output, small(bidirectional=True)(inputs)[0])


def small_rnn(backend, device="cpu", sizes=(3, 5), **options):
    """With biases and log gains that are not 0."""
    options = {"batch_first": True, "seed": 0, "dtype": torch.float64, "neurons": 14} | options
    rnn, generator = EIReservoirRNN(*sizes, **options), torch.Generator().manual_seed(0)
    for parameter in rnn.parameters():
        parameter.data += 0.1 * torch.randn(parameter.shape, generator=generator)
    for block in rnn.blocks:
        block.fast.backend = block.slow.backend = backend
    return rnn.to(device)


def rnn_gradients(rnn, inputs, lengths=None, carried=False, between=list):
    """The results, and the gradients to the inputs, perhaps a first state, and the parameters."""
    like, generator = rnn.blocks[0].exit.weight, torch.Generator().manual_seed(1)
    inputs = inputs.detach().to(like).requires_grad_()
    lead = len(rnn.blocks), inputs.shape[0 if rnn.batch_first else 1]
    h, v = (torch.randn(*lead, n, generator=generator) for n in (rnn.hidden_size, rnn.neurons))
    v = (0.3 * v).to(like).requires_grad_()
    data = inputs if lengths is None else pack_padded_sequence(inputs, lengths, True, False)
    outputs, state = rnn(data, (h.to(like), v) if carried else None)
    results = [outputs if lengths is None else outputs.data, *state]
    between()
    wanted = [inputs, *rnn.parameters(), *[v] * carried]
    grads = torch.autograd.grad(sum(result.sin().sum() for result in results), wanted)
    return torch.cat([tensor.detach().flatten() for tensor in (*results, *grads)]).cpu()


@pytest.mark.parametrize(
    ("options", "call"),
    [
        ({"sizes": (1, 1), "neurons": 8, "batch_first": False}, {}),
        ({"sizes": (5, 7), "neurons": 131, "bidirectional": True}, {"lengths": [1, 3]}),
        ({"sizes": (2, 3, 2), "neurons": 61}, {"lengths": [3, 2], "carried": True}),
        ({"neurons": 209, "bidirectional": True}, {"carried": True}),
    ],
)
def test_the_rnn_matches_torch(triton_device, launches, options, call):
    rnn, inputs = small_rnn("triton", triton_device, **options), rand(2, 3, 5) - 0.5
    inputs = inputs.narrow(2, 0, rnn.input_size)
    expected = rnn_gradients(small_rnn("torch", **options), inputs, **call)
    close(rnn_gradients(rnn, inputs, **call), expected)
    assert launches["motif_steps_backward"] == 2 * len(rnn.blocks)
    assert "run_steps" not in launches


@given(size=st.integers(1, 300), neurons=st.integers(8, 700), seed=st.integers(0, 99))
def test_the_lanes_hold_the_weights_of_any_rnn(size, neurons, seed):
    block = EIReservoirRNN(1, size, neurons=neurons, seed=seed, dtype=torch.float64).blocks[0]
    for layer in (block.fast, block.slow):
        layout = read_motifs(layer.link_target, layer.link_source, layer.input_weight, 4.0, 10.0)
        values = layer.link_weight, layer.input_weight, layer.leak, layer.threshold
        indices, settings = layout.filled([*values, layer.target_rate]).lanes
        neuron, channel, partner = indices.long().T[:3]
        lane, settings = torch.arange(len(neuron)), settings.view(-1, 9)
        weights = torch.zeros(len(lane), layer.hidden_size + 1, dtype=torch.float64)
        for source, column in ((partner, 2), (0, 7), (1, 8)):
            weights[lane, neuron[lane - lane % 32 + source]] += settings[:, column]
        real = neuron < layer.hidden_size
        assert len(neuron[real].unique()) == layer.hidden_size
        close(weights[real, :-1], layer.weight_matrix()[neuron[real]], 0)
        received = settings[:, 1, None] * (channel[:, None] == torch.arange(layer.input_size))
        close(received[real], layer.input_weight[neuron[real]], 0)


def retune(layer):
    """Through `.data`, which torch does not count as a write."""
    layer.threshold.data += 0.03
    layer.target_rate.data -= 0.1
    layer.leak.data[:2] = 0.5
    layer.link_weight.data *= 0.9
    layer.input_weight.data *= 1.2


def feed_the_bias_neurons(layer):
    layer.input_weight[:2, 0] = 0.3


def feed_them_unseen_and_move(layer):
    layer.input_weight.data[:2, 0] = 0.3
    layer.to(layer.leak.device)


def load_another(layer):
    other = small_rnn("torch", seed=1, neurons=50).blocks[0]
    layer.load_state_dict(other.fast.state_dict())


CHANGES = {
    "values": (retune, True),
    "inputs": (feed_the_bias_neurons, True),
    "moved": (feed_them_unseen_and_move, True),
    "steepness": (lambda layer: setattr(layer, "steepness", 3.0), True),
    "adapted": (lambda layer: layer.adapt(torch.ones(2, 5).to(layer.leak)), True),
    "designed": (lambda layer: layer.design(0.1), True),
    "loaded": (load_another, True),
    "a far link": (lambda layer: layer.link_source.data[-1:].fill_(3), False),
    "two channels": (lambda layer: layer.input_weight[4].fill_(0.1), False),
    "a hook": (lambda layer: layer.register_forward_pre_hook(lambda _, x: (2 * x[0], x[1])), False),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("change", "stays_fused"), CHANGES.values(), ids=CHANGES)
def test_the_rnn_follows_its_reservoirs(triton_device, launches, change, stays_fused):
    inputs, results = rand(1, 3, 3), []
    for backend, device in (("torch", "cpu"), ("triton", triton_device)):
        rnn = small_rnn(backend, device, neurons=50)
        before = rnn(inputs.to(device))[0].detach().flatten().cpu()
        change(rnn.blocks[0].fast)
        results.append(rnn_gradients(rnn, inputs, carried=change is feed_the_bias_neurons))
        assert not torch.allclose(results[-1][: len(before)], before, 0, 1e-9)
    close(*results)
    assert ("motif_steps_backward" in launches) == stays_fused


def test_the_gradient_belongs_to_the_reservoirs_that_gave_the_output(triton_device):
    rnn, inputs = small_rnn("triton", triton_device), rand(1, 3, 3)
    found = rnn_gradients(rnn, inputs, between=lambda: retune(rnn.blocks[0].fast))
    close(found, rnn_gradients(small_rnn("torch"), inputs))


def test_the_rnn_with_some_parameters_frozen_and_a_second_derivative(triton_device):
    inputs, results = rand(1, 3, 3), []
    for backend, device in (("torch", "cpu"), ("triton", triton_device)):
        rnn = small_rnn(backend, device).requires_grad_(False)
        block = rnn.blocks[0]
        wanted = [p.requires_grad_() for p in (block.entry.log_gain, block.middle.bias)]
        loss = rnn(inputs.to(device))[0].mul_(2).sin().sum()
        grads = torch.autograd.grad(loss, wanted, retain_graph=True)
        first = torch.autograd.grad(loss, wanted, create_graph=True)
        results.append(torch.cat([*grads, *torch.autograd.grad(first[0].square().sum(), wanted)]))
    close(*results)


def test_only_the_products_of_the_rnn_follow_autocast(triton_device, launches):
    rnn, inputs = small_rnn("triton", triton_device, dtype=torch.float32), rand(2, 3, 3)
    expected = rnn_gradients(small_rnn("torch"), inputs)
    with torch.autocast(triton_device.type, torch.bfloat16):
        found = rnn_gradients(rnn, inputs)
        outputs, state = rnn(inputs.to(triton_device, torch.bfloat16))
    assert outputs.dtype == state[1].dtype == torch.float32 and launches["motif_steps"] == 4
    assert 1e-4 < (found - expected).abs().max() < 0.03 * expected.abs().max()


def test_a_fault_in_the_loops_of_the_rnn_rules_out_those_alone(
    triton_device, monkeypatch, launches
):
    launch = _launch.launch

    def faulty(kernel, *arguments, **constants):
        launch(kernel, *arguments, **constants)
        if kernel.fn.__name__ == "motif_steps_backward":
            arguments[-1].mul_(1 + 1e-6)

    for name, value in (("_verdicts", {}), ("_warned", set()), ("_strict", False)):
        monkeypatch.setattr(_choice, name, value)
    monkeypatch.setattr(_launch, "launch", faulty)
    inputs = rand(1, 2, 3)
    with pytest.warns(RuntimeWarning, match="EIReservoirRNN in torch.float64 differs"):
        found = rnn_gradients(small_rnn("triton", triton_device), inputs, carried=True)
    close(found, rnn_gradients(small_rnn("torch"), inputs, carried=True))
    assert set(launches) == {"run_steps", "backward_steps"}


@pytest.mark.parametrize(
    "around",
    [torch.inference_mode()(lambda f, x: f(x)), lambda f, x: checkpoint(f, x, use_reentrant=False)],
    ids=["inference mode", "a checkpoint"],
)
def test_the_trial_may_come_inside(triton_device, around, monkeypatch):
    monkeypatch.setattr(_choice, "_verdicts", {})
    rnn, inputs = small_rnn("triton", triton_device), rand(1, 2, 3)
    outputs = around(lambda x: rnn(x)[0], inputs.to(triton_device))
    if outputs.requires_grad:
        outputs.sum().backward()
    close(outputs, small_rnn("torch")(inputs)[0])
    close(rnn_gradients(rnn, inputs), rnn_gradients(small_rnn("torch"), inputs))


@needs_cuda
@pytest.mark.parametrize("size", [500, 4100])
def test_wide_modules_on_cuda_agree_with_the_cpu_and_repeat_to_the_bit(triton_device, size):
    inputs, lengths = rand(5, 60, 3), [60, 1, 33, 60, 7]
    options = {"sizes": (3, size), "neurons": None, "bidirectional": True}
    for results in (
        lambda device: gradients(small(3, size, bidirectional=True).to(device), inputs.to(device)),
        lambda device: rnn_gradients(small_rnn("auto", device, **options), inputs, lengths, True),
    ):
        expected, first = results("cpu"), results("cuda")
        close(first, expected, 1e-9 * expected.abs().max().item())
        assert torch.equal(first, results("cuda"))
