"""EIReservoirRNN: its values against plain NumPy, and its call shape against nn.LSTM."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from equations import Equations, close, rand
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import prune
from torch.nn.utils.rnn import pack_padded_sequence, pack_sequence, unpack_sequence

from torch_eirc import EIReservoirLayer, EIReservoirRNN


def reservoirs(rnn):
    return [module for module in rnn.modules() if isinstance(module, EIReservoirLayer)]


def small(*sizes, backend="auto", **options):
    options = {"batch_first": True, "seed": 0, "dtype": torch.float64} | options
    rnn = EIReservoirRNN(*sizes or (3, 5), **options)
    for layer in reservoirs(rnn):
        layer.backend = backend
    return rnn


def block_by_hand(block, x, potential):
    def product(gated, inputs):
        """Values, and the gate of each."""
        config, columns = gated.config, []
        for k, row in enumerate(
            zip(*(p.detach().numpy() for p in gated.parameters()), strict=True)
        ):
            multiplier = (
                config.value_lr_multiplier if k < config.size else config.gate_lr_multiplier
            )
            weight = multiplier * row[0]
            if config.row_norm:
                weight = (
                    config.row_norm
                    * weight
                    / np.hypot(np.linalg.norm(weight), config.row_norm / 100)
                )
            columns.append(np.exp(row[2]) * inputs @ weight + 0.7 * multiplier * row[1])
        gates = [columns[config.size + k % config.gates] for k in range(config.size)]
        return np.transpose(columns[: config.size]), np.transpose(gates)

    def activity(layer, drive, start):
        rates, last = Equations(layer).run(drive, start)
        return 10 * (rates - 0.5), last

    starts = np.split(potential, [block.fast.hidden_size])
    value, gate = product(block.entry, x)
    u = value / (1 + np.exp(-gate))
    fast, fast_last = activity(block.fast, u, starts[0])
    value, gate = product(block.middle, fast)
    slow, slow_last = activity(block.slow, value * gate / (1 + np.exp(-gate)), starts[1])
    value, gate = product(block.exit, np.hstack([fast, slow]))
    y = u + value / (1 + np.exp(-gate))
    size = np.sqrt((y**2).mean(1, keepdims=True) + 0.1)
    return 0.6 * y / size, np.concatenate([fast_last, slow_last])


def as_if_trained(rnn):
    """Most biases and all log gains start at 0, which would hide a mistake in them."""
    generator = torch.Generator().manual_seed(0)
    for parameter in rnn.parameters():
        parameter.data += 0.1 * torch.randn(parameter.shape, generator=generator)
    return rnn


def by_hand(rnn, x, potentials):
    """Outputs, h_n and v_n of one sequence."""
    x, blocks, h_n, v_n = x.numpy(), iter(zip(rnn.blocks, potentials.numpy(), strict=True)), [], []
    for _ in range(rnn.num_layers):
        outputs = []
        for step in (1, -1)[: 1 + rnn.bidirectional]:
            block, start = next(blocks)
            y, last = block_by_hand(block, x[::step], start)
            outputs.append(y[::step])
            h_n.append(y[-1])
            v_n.append(last)
        x = np.hstack(outputs)
    return x, np.array(h_n), np.array(v_n)


@given(
    channels=st.integers(1, 19),
    size=st.integers(1, 19),
    layers=st.integers(1, 2),
    both=st.booleans(),
    neurons=st.integers(8, 70),
    lengths=st.lists(st.integers(1, 7), min_size=1, max_size=19),
    backend=st.sampled_from(["auto", "torch"]),
)
def test_values_follow_the_equations(channels, size, layers, both, neurons, lengths, backend):
    rnn = small(channels, size, layers, bidirectional=both, neurons=neurons, backend=backend)
    as_if_trained(rnn)
    sequences, lead = [rand(n, channels) - 0.5 for n in lengths], (len(rnn.blocks), len(lengths))
    first = rand(*lead, size), rand(*lead, neurons) - 0.5
    outputs, (h_n, v_n) = rnn(pack_sequence(sequences, enforce_sorted=False), first)
    for b, y in enumerate(unpack_sequence(outputs)):
        expected = by_hand(rnn, sequences[b], first[1][:, b])
        for ours, theirs in zip((y, h_n[:, b], v_n[:, b]), expected, strict=True):
            close(ours, theirs)


@pytest.mark.parametrize("shape", [(7, 5, 3), (7, 3)])
@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("both", [False, True])
def test_shapes_and_attributes_are_those_of_an_lstm(shape, batch_first, both):
    options = {"batch_first": batch_first, "bidirectional": both, "dropout": 0.1}
    rnn, lstm = (kind(3, 6, 2, **options).eval() for kind in (EIReservoirRNN, nn.LSTM))
    inputs = torch.randn(shape)
    rnn.flatten_parameters()
    (outputs, (h_n, v_n)), (theirs, state) = rnn(inputs), lstm(inputs)
    assert (outputs.shape, h_n.shape) == (theirs.shape, state[0].shape)
    assert v_n.shape == (*h_n.shape[:-1], rnn.neurons)
    time = int(batch_first and len(shape) == 3)
    assert torch.equal(h_n[-1], outputs.select(time, 0 if both else -1)[..., -6:])
    zeros = tuple(map(torch.zeros_like, state))
    assert torch.equal(rnn(inputs, zeros)[0], outputs)
    for name in ("input_size", "hidden_size", "num_layers", *options):
        assert getattr(rnn, name) == getattr(lstm, name)


def test_both_halves_of_an_lstm_state_reach_the_outputs():
    first = [rand(1, 4, 16).requires_grad_() for _ in range(2)]
    grads = torch.autograd.grad(small(3, 16)(rand(4, 5, 3), first)[0].sum(), first)
    assert all(grad.abs().sum() > 0 for grad in grads)


@pytest.mark.parametrize("batch", [1, 9])
def test_a_carried_state_continues_the_sequence(batch):
    rnn, inputs = small(3, 5, 2), rand(batch, 30, 3)
    pieces, state = [], None
    for piece in inputs.split([1, 12, 17], 1):
        outputs, state = rnn(piece, state)
        pieces.append(outputs)
    close(torch.cat(pieces, 1), rnn(inputs)[0])


@pytest.mark.parametrize("lengths", [[3, 1, 4, 2, 4], [4]])
def test_gradcheck(lengths):
    rnn = as_if_trained(small(2, 2, bidirectional=True, neurons=12))
    names, count = [name for name, _ in rnn.named_parameters()], len(lengths)

    def run(inputs, potentials, *weights):
        packed = pack_padded_sequence(inputs, lengths, True, False)
        call = packed, (rand(2, count, 2), potentials)
        outputs, state = torch.func.functional_call(
            rnn, dict(zip(names, weights, strict=True)), call
        )
        return outputs.data, *state

    arguments = [rand(count, 4, 2), rand(2, count, 12) - 0.5, *rnn.parameters()]
    arguments = [tensor.detach().requires_grad_() for tensor in arguments]
    assert torch.autograd.gradcheck(run, arguments, fast_mode=True)
    assert torch.autograd.gradgradcheck(run, arguments, fast_mode=True)


def gradients(rnn, inputs, loss=lambda outputs: outputs.sin().sum(), call=None):
    inputs = inputs.detach().requires_grad_()
    outputs = (rnn if call is None else call)(inputs)[0]
    grads = torch.autograd.grad(loss(outputs), [inputs, *rnn.parameters()])
    return torch.cat([tensor.flatten() for tensor in (outputs, *grads)])


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-13), (torch.float32, 5e-6)])
@pytest.mark.parametrize("steps", [slice(None), slice(-1, None), slice(3, 100, 40), slice(0)])
def test_fused_gradients_equal_autograd(dtype, tolerance, steps, threads):
    inputs = torch.randn(21, 110, 18, dtype=dtype)
    fused, plain = (
        as_if_trained(small(18, 21, dtype=dtype, backend=name)) for name in ("auto", "torch")
    )
    assert "Fused" in type(fused(inputs)[0].grad_fn).__name__
    expected = gradients(plain, inputs, lambda y: y[:, steps].sin().sum())
    threads(2)
    actual = gradients(fused, inputs, lambda y: y[:, steps].sin().sum())
    close(actual, expected, tolerance * expected.abs().max().item())


def test_the_gradient_belongs_to_the_reservoirs_that_gave_the_output():
    rnn, inputs = small(), rand(6, 9, 3)

    def spoiling(outputs):
        for layer in reservoirs(rnn):
            layer.link_weight.mul_(0.5)
        return outputs.sin().sum()

    close(gradients(rnn, inputs, spoiling), gradients(small(), inputs))
    close(rnn(inputs)[0][0], by_hand(rnn, inputs[0], torch.zeros(1, 32).double())[0])


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_row_keeps_its_length_and_may_be_pruned_away(backend):
    rnn, inputs = small(6, 5, backend=backend), rand(4, 6, 6)
    block, before = rnn.blocks[0], rnn(inputs)[0]
    for gated in (block.entry, block.middle, block.exit):
        gated.weight.data *= 7
    close(rnn(inputs)[0], before, 1e-3)
    prune.ln_structured(block.exit, "weight", 3, 2, 0)
    assert gradients(rnn, inputs).isfinite().all()
    assert not torch.allclose(rnn(inputs)[0], before, atol=1e-3)


def test_the_input_of_eleven_steps_ago_is_held_apart():
    fast = small(1, 64).blocks[0].fast
    drive = 0.01 * torch.randn(400, 64, dtype=torch.float64)
    rates = fast(drive)[0]
    correlation = torch.corrcoef(torch.cat([rates[11:], drive[:-11]], 1).T).nan_to_num()
    assert correlation[: fast.hidden_size, fast.hidden_size :].abs().max() > 0.999


def test_dropout_acts_between_layers_and_only_in_training():
    rnn, inputs = as_if_trained(small(3, 5, 2, dropout=1.0)), rand(4, 6, 3)
    assert torch.equal(rnn(inputs)[0], rnn(2 * inputs)[0])
    assert rnn(inputs)[0].abs().min() > 0
    assert torch.equal(rnn.eval()(inputs)[0], as_if_trained(small(3, 5, 2))(inputs)[0])
    with pytest.warns(UserWarning, match="num_layers=1"):
        small(dropout=0.5)


def test_seeds():
    before = torch.get_rng_state()
    double, single = small(seed=4), small(seed=4, dtype=torch.float32)
    assert torch.equal(torch.get_rng_state(), before)
    inputs = rand(4, 6, 3)
    close(double(inputs)[0], single(inputs.float())[0].double(), 1e-5)
    unseeded = []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        unseeded.append(small(seed=None)(inputs)[0])
    assert torch.equal(*unseeded[:2])
    assert not torch.allclose(*unseeded[1:])


def test_without_a_seed_the_parameters_are_the_whole_model():
    rnn, other = (small(3, 5, 2, bidirectional=True, seed=None) for _ in range(2))
    inputs = rand(4, 6, 3)
    assert not torch.allclose(other(inputs)[0], rnn(inputs)[0])
    other.reset_parameters()
    for ours, theirs in zip(rnn.parameters(), other.parameters(), strict=True):
        theirs.data.copy_(ours)
    assert torch.equal(other(inputs)[0], rnn(inputs)[0])


@pytest.mark.filterwarnings("error")
def test_a_state_that_drops_the_past_is_warned_of():
    rnn, inputs = small(), rand(4, 6, 3)
    h, v = rnn(inputs)[1]
    for state in ((h, v), (0 * h, 0 * v), (0 * h, 0 * h), (h, h)):
        rnn(inputs, state)
    for zeros in (0 * v, 0 * h):
        with pytest.warns(UserWarning, match="alone carries the past"):
            rnn(inputs, (h, zeros))


@pytest.mark.parametrize("change", ["retuned", "rewired"])
def test_reservoirs_that_a_user_changed(change):
    fused, plain = (as_if_trained(small(3, 9, backend=name)) for name in ("auto", "torch"))
    for layer in reservoirs(fused) + reservoirs(plain):
        torch.manual_seed(layer.hidden_size)
        layer.threshold += 0.1 * rand(layer.hidden_size)
        layer.target_rate -= 0.2 * rand(layer.hidden_size)
        layer.leak[:2], layer.input_weight[:2, 0], layer.steepness = 0.5, 0.3, 3.0
        layer.adapt(rand(30, layer.input_size))
        if change == "rewired":
            layer.link_source[-1] = 3
    inputs = rand(4, 6, 3)
    assert ("Fused" in type(fused(inputs)[0].grad_fn).__name__) == (change == "retuned")
    close(gradients(fused, inputs), gradients(plain, inputs))


def test_a_second_derivative_through_a_carried_state():
    inputs, results = rand(4, 6, 3), []
    for backend in ("auto", "torch"):
        rnn = small(backend=backend)
        loss = rnn(inputs, rnn(inputs)[1])[0].sin().sum()
        grads = torch.autograd.grad(loss, list(rnn.parameters()), create_graph=True)
        results.append(torch.cat([grad.flatten() for grad in grads]))
    close(*results)


def test_copies_and_saved_states_give_the_same_outputs():
    from safetensors.torch import load, save

    rnn, inputs = small(3, 5, 2, bidirectional=True), rand(4, 6, 3)
    other = small(3, 5, 2, bidirectional=True, seed=1)
    other.load_state_dict(load(save(rnn.state_dict())))
    empty = small(3, 5, 2, bidirectional=True, device="meta").to_empty(device="cpu")
    empty.reset_parameters()
    for twin in (other, empty, copy.deepcopy(rnn), pickle.loads(pickle.dumps(rnn))):
        assert torch.equal(twin(inputs)[0], rnn(inputs)[0])


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_compile(backend):
    torch.compiler.reset()
    rnn = small(3, 5, bidirectional=backend == "aot_eager")
    compiled = torch.compile(rnn, fullgraph=True, backend=backend, dynamic=True)
    try:
        for steps in (9, 14):
            inputs = rand(4, steps, 3)
            close(gradients(rnn, inputs, call=compiled), gradients(rnn, inputs))
    except Exception as error:
        if "InvalidCxxCompiler" not in repr(error):
            raise
        pytest.skip("Inductor needs a C++ compiler")


def test_export_with_dynamic_shapes():
    rnn, file = small(3, 5, 2, bidirectional=True), io.BytesIO()
    shapes = ({0: torch.export.Dim("batch"), 1: torch.export.Dim("steps")},)
    torch.export.save(torch.export.export(rnn, (rand(4, 9, 3),), dynamic_shapes=shapes), file)
    file.seek(0)
    inputs = rand(6, 13, 3)
    close(torch.export.load(file).module()(inputs)[0], rnn(inputs)[0])


def test_function_transforms_and_checkpointing():
    rnn, inputs = small(), rand(5, 6, 3).requires_grad_()

    def loss(x):
        return rnn(x)[0].square().sum()

    (expected,) = torch.autograd.grad(loss(inputs), inputs)
    close(torch.func.vmap(torch.func.grad(loss))(inputs), expected)
    close(torch.func.jvp(loss, (inputs,), (inputs,))[1], (expected * inputs).sum())
    for reentrant in (False, True):
        inputs.grad = None
        torch.utils.checkpoint.checkpoint(loss, inputs, use_reentrant=reentrant).backward()
        close(inputs.grad, expected)

    total = torch.utils.checkpoint.checkpoint(loss, inputs, use_reentrant=True)
    rnn.blocks[0].slow.adapt(rand(5, 4))
    with pytest.raises(RuntimeError, match="activation checkpointing"):
        total.backward()


def test_autocast_keeps_the_state_in_full_precision():
    rnn, inputs = small(3, 5, 2, dtype=torch.float32), torch.rand(5, 20, 3)
    with torch.autocast("cpu", torch.bfloat16):
        outputs, state = rnn(inputs.bfloat16(), rnn(inputs)[1])
    assert state[1].dtype == torch.float32
    close(outputs.float(), rnn(inputs, rnn(inputs)[1])[0], 0.05)
    outputs.sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in rnn.parameters())


def test_hooks_on_the_reservoirs_are_called_and_see_no_padding():
    rnn, seen = small(), []
    packed = pack_sequence([rand(n, 3) for n in (6, 5, 4, 2, 1)])
    before, slow = rnn(packed)[0].data, rnn.blocks[0].slow
    twin = copy.deepcopy(slow)
    with slow.register_forward_pre_hook(lambda _, arguments: seen.append(arguments[0])):
        close(rnn(packed)[0].data, before)
    with slow.register_adaptation_hook():
        close(rnn(packed)[0].data, before)
    assert not torch.equal(slow.link_weight, twin.link_weight)
    twin.adapt(*seen)
    close(slow.link_weight, twin.link_weight, 1e-15)


def test_a_training_step_through_triton(triton_device, launches):
    inputs, models = rand(2, 4, 3), [small(backend="triton").to(triton_device), small()]
    for rnn in models:
        optimizer = torch.optim.SGD(rnn.parameters(), 0.1)
        rnn(inputs.to(rnn.blocks[0].fast.leak.device))[0].square().sum().backward()
        optimizer.step()
    assert launches["motif_steps_backward"] == 2
    for ours, theirs in zip(*(rnn.parameters() for rnn in models), strict=True):
        close(ours, theirs)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_on_cuda():
    inputs, rnn = rand(5, 9, 3), small(3, 5, 2, bidirectional=True)
    expected = gradients(rnn, inputs)
    close(gradients(rnn.cuda(), inputs.cuda()), expected, 1e-8)


def test_it_learns_to_add_two_marked_values():
    rnn, head = EIReservoirRNN(2, 32, batch_first=True, seed=0), nn.Linear(32, 1)
    optimizer = torch.optim.Adam([*rnn.parameters(), *head.parameters()], 1e-2)
    for _ in range(400):
        values, marks = torch.rand(32, 30), torch.zeros(32, 30)
        marks.scatter_(1, torch.randint(15, (32, 2)) + torch.tensor([0, 15]), 1.0)
        outputs = head(rnn(torch.stack([values, marks], 2))[1][0][0])
        loss = nn.functional.mse_loss(outputs[:, 0], (values * marks).sum(1))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    assert loss < 0.01  # guessing the mean gives 0.17


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: small(3, 0), "hidden_size"),
        (lambda: small(neurons=7), "neurons.*at least 8"),
        (lambda: small(3, 5, 2, dropout=2), "dropout"),
        (lambda: small()(rand(4, 6, 2)), "expected 3 features"),
        (lambda: small()(rand(4, 0, 3)), "empty"),
        (lambda: small()(torch.rand(4, 6, 3)), "expected dtype torch.float64"),
        (lambda: small()(rand(4, 6, 3), rand(1, 4, 5)), "pair of tensors"),
        (lambda: small()(rand(4, 6, 3), (rand(1, 3, 5), rand(1, 3, 32))), r"\(1, 4, 32\)"),
        (lambda: small()(rand(4, 6, 3), (rand(1, 4, 5), torch.rand(1, 4, 32))), "state.*dtype"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_replaced_parameter_of_another_shape_never_reaches_the_kernel():
    rnn = small()
    rnn.blocks[0].exit.weight = nn.Parameter(rand(10, 500))
    with pytest.raises(ValueError, match="expected parameters of shapes"):
        rnn(rand(8, 6, 3))
