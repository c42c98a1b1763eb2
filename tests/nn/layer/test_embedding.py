"""The layer inside a larger model: gradients, the hook, and PyTorch's tooling."""

import io

import pytest
import torch
from equations import close, rand, varied_layer
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.nn.utils.rnn import pack_padded_sequence
from torch.utils.checkpoint import checkpoint

from torch_eirc import EIReservoirLayer, ReservoirComputer, RidgeReadout
from torch_eirc.kernels import _ops, _portable
from torch_eirc.nn.state._buffers import network_of


class Hybrid(nn.Module):
    def __init__(self, backend="auto", dtype=torch.float64):
        super().__init__()
        torch.manual_seed(0)
        self.encoder, self.head = nn.Linear(3, 2, dtype=dtype), nn.Linear(37, 1, dtype=dtype)
        self.reservoir = varied_layer(backend, dtype=dtype)

    def forward(self, inputs):
        return self.head(self.reservoir(self.encoder(inputs))[0])


def encoder_gradient(model, outputs):
    return torch.autograd.grad(outputs.square().sum(), model.encoder.weight)[0]


@pytest.mark.parametrize("lengths", [None, [4], [2, 5, 1]])
@pytest.mark.parametrize("sparse", [False, True])
def test_gradcheck(backend, lengths, sparse, monkeypatch):
    monkeypatch.setattr(_portable, "_DENSE_ENTRIES", 0 if sparse else 2**26)
    layer, batch = varied_layer(backend, 10), len(lengths or [0, 0])

    def run(inputs, state):
        if lengths is None:
            return layer(inputs, state)
        rates, last = layer(pack_padded_sequence(inputs, lengths, True, False), state)
        return rates.data, last

    arguments = rand(batch, 5, 2).requires_grad_(), (rand(batch, 10) - 0.5).requires_grad_()
    assert torch.autograd.gradcheck(run, arguments)
    assert torch.autograd.gradgradcheck(run, arguments, fast_mode=True)


@pytest.mark.parametrize("batch", [1, 7, 45])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-3)])
def test_gradients_equal_autograd_through_a_plain_loop(backend, batch, dtype, tolerance):
    layer, lengths = varied_layer(backend, dtype=dtype), torch.randint(1, 9, (batch,))
    inputs, first = (rand(batch, *s).to(dtype).requires_grad_() for s in [(8, 2), (37,)])
    rates, last = layer(pack_padded_sequence(inputs, lengths, True, False), first)
    actual = torch.autograd.grad(rates.data.square().sum() + last.sin().sum(), (inputs, first))

    def rate(state):
        return torch.sigmoid(layer.steepness * (state - layer.threshold))

    state, loss = first, 0
    for t in range(8):
        drive = rate(state) @ layer.weight_matrix().T + inputs[:, t] @ layer.input_weight.T
        live = (lengths > t)[:, None]
        state = torch.where(live, layer.leak * state + drive, state)
        loss = loss + (live * rate(state)).square().sum()
    expected = torch.autograd.grad(loss + state.sin().sum(), (inputs, first))
    for ours, theirs in zip(actual, expected, strict=True):
        close(ours, theirs, tolerance)


def test_function_transforms_agree_with_backward():
    layer, inputs, direction = varied_layer(), rand(3, 6, 2).requires_grad_(), rand(3, 6, 2)

    def loss(x):
        return layer(x)[0].square().sum()

    (expected,) = torch.autograd.grad(loss(inputs), inputs)
    close(torch.func.vmap(torch.func.grad(loss))(inputs), expected)
    close(torch.func.jvp(loss, (inputs,), (direction,))[1], (expected * direction).sum())
    assert torch.autograd.gradcheck(loss, inputs, check_forward_ad=True, fast_mode=True)


@pytest.mark.parametrize("name", ["run", "backward", "adapt", "forecast"])
def test_opcheck(backend, name):
    inputs, state, lengths = rand(1, 3, 4, 2), rand(1, 3, 37), torch.tensor([4, 1, 3])
    arguments = {
        "run": (inputs.clone().requires_grad_(), state.clone().requires_grad_(), lengths),
        "backward": (rand(1, 3, 4, 37), state, lengths, rand(1, 3, 4, 37), rand(1, 3, 37)),
        "adapt": (inputs, state, lengths),
        "forecast": (inputs, state, rand(1, 1, 39), rand(1, 1), torch.tensor([1])),
    }[name]
    network = list(network_of(varied_layer()))
    results = torch.library.opcheck(getattr(_ops, name), (backend, network, *arguments))
    assert set(results.values()) == {"SUCCESS"}


def test_the_hook_adapts_like_adapt_and_only_in_training(backend):
    layer, twin = varied_layer(backend), varied_layer(backend)
    inputs, state = rand(3, 200, 2), rand(3, 37)
    handles = [layer.register_adaptation_hook() for _ in range(2)]
    layer.eval()(inputs)
    assert torch.equal(layer.weight_matrix(), twin.weight_matrix())

    assert torch.equal(layer.train()(inputs, state)[0], twin(inputs, state)[0])
    twin.adapt(inputs, state)
    assert torch.equal(layer.weight_matrix(), twin.weight_matrix())

    for handle in handles:
        handle.remove()
    layer(inputs)
    assert torch.equal(layer.weight_matrix(), twin.weight_matrix())


def test_the_hook_is_stable_on_long_sequences():
    layer = EIReservoirLayer(1, balance=-1, seed=0)
    layer.register_adaptation_hook()
    for _ in range(30):
        rates = layer(torch.rand(2, 200, 1))[0]
    assert (rates.mean((0, 1)) - 0.5).abs().mean() < 0.02


@pytest.mark.parametrize("change", ["hook", "adapt", "design", "in place"])
def test_the_gradient_belongs_to_the_weights_that_gave_the_output(backend, change):
    model, frozen, inputs = Hybrid(backend), Hybrid(backend), rand(2, 30, 3)
    if change == "hook":
        model.reservoir.register_adaptation_hook()
    outputs = model(inputs)
    {
        "hook": lambda: model(inputs),
        "adapt": lambda: model.reservoir.adapt(rand(30, 2)),
        "design": lambda: model.reservoir.design(1.0),
        "in place": lambda: model.reservoir.link_weight.mul_(0.5),
    }[change]()
    close(encoder_gradient(model, outputs), encoder_gradient(frozen, frozen(inputs)))


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_works_or_refuses(reentrant):
    model, twin, inputs = Hybrid(), Hybrid(), rand(2, 9, 3).requires_grad_()
    checkpoint(model, inputs, use_reentrant=reentrant).square().sum().backward()
    close(model.encoder.weight.grad, encoder_gradient(twin, twin(inputs)))

    handle = model.reservoir.register_adaptation_hook()
    outputs = checkpoint(model, inputs, use_reentrant=reentrant)
    if reentrant:
        handle.remove()
    with pytest.raises(RuntimeError, match="activation checkpointing"):
        outputs.sum().backward()
    twin.reservoir.adapt(twin.encoder(inputs))
    close(model.reservoir.weight_matrix(), twin.reservoir.weight_matrix())


@pytest.mark.parametrize("hook", [False, True])
def test_compile_neither_unrolls_nor_recompiles_for_each_length(backend, hook):
    torch.compiler.reset()
    model, eager, counter = Hybrid(backend), Hybrid(backend), CompileCounterWithBackend("aot_eager")
    if hook:
        model.reservoir.register_adaptation_hook()
        eager.reservoir.register_adaptation_hook()
    compiled = torch.compile(model, fullgraph=True, backend=counter)
    for steps in (150, 11, 23, 40, 7):
        inputs = rand(4, steps, 3)
        close(encoder_gradient(model, compiled(inputs)), encoder_gradient(eager, eager(inputs)))
    close(model.reservoir.weight_matrix(), eager.reservoir.weight_matrix())
    assert counter.frame_count <= 2  # one for the first length, one for any length
    assert max(len(graph.graph.nodes) for graph in counter.graphs) < 150


def test_compile_with_the_default_compiler():
    torch.compiler.reset()
    model, inputs = Hybrid(), rand(4, 9, 3)
    try:
        outputs = torch.compile(model, fullgraph=True)(inputs)
    except Exception as error:
        if "InvalidCxxCompiler" not in repr(error) + str(error):
            raise
        pytest.skip("Inductor needs a C++ compiler")
    close(encoder_gradient(model, outputs), encoder_gradient(model, model(inputs)))


def test_a_fitted_computer_compiles():
    torch.compiler.reset()
    model = ReservoirComputer(varied_layer(), RidgeReadout(37, 2, dtype=torch.float64))
    inputs = rand(3, 40, 2)
    model.fit(inputs, inputs)
    close(torch.compile(model, fullgraph=True, backend="aot_eager")(inputs)[0], model(inputs)[0])


@pytest.mark.parametrize("kind", ["hybrid", "computer"])
def test_export_with_dynamic_shapes_survives_saving(backend, kind):
    model, channels = Hybrid(backend), 3
    if kind == "computer":
        model, channels = ReservoirComputer(model.reservoir, RidgeReadout(37, 2).double()), 2
        model.fit(rand(60, 2), rand(60, 2))
    shapes = ({0: torch.export.Dim("batch"), 1: torch.export.Dim("steps")},)
    file = io.BytesIO()
    example = (rand(4, 9, channels),)
    torch.export.save(torch.export.export(model, example, dynamic_shapes=shapes), file)
    file.seek(0)
    inputs = rand(2, 31, channels)
    close(torch.export.load(file).module()(inputs)[0], model(inputs)[0])


def test_autocast_never_lowers_the_reservoir(backend):
    model, inputs = Hybrid(backend, torch.float32), torch.rand(2, 20, 3)
    with torch.autocast("cpu", torch.bfloat16):
        encoded = model.encoder(inputs)
        rates = model.reservoir(encoded)[0]
        rates.sum().backward()
    assert encoded.dtype == torch.bfloat16
    assert torch.equal(rates, model.reservoir(encoded.float())[0])
    assert model.encoder.weight.grad.abs().min() > 0


def test_a_half_layer_computes_in_float32(backend):
    layer, inputs = varied_layer(backend).half(), rand(3, 20, 2).half()
    rates = layer(inputs)[0]
    assert torch.equal(rates, layer.float()(inputs.float())[0].half())


def test_a_layer_touched_in_inference_mode_still_trains(backend):
    with torch.inference_mode():
        layer = varied_layer(backend)
        layer.design(0.5)
        layer.adapt(rand(5, 2))
    layer.register_adaptation_hook()
    inputs, before = rand(9, 2).requires_grad_(), layer.weight_matrix()
    layer(inputs)[0].sum().backward()
    assert inputs.grad.abs().min() > 0
    assert not torch.equal(layer.weight_matrix(), before)
