"""EIReservoirLSTM: its values against plain NumPy, and its interface against nn.LSTM's."""

import copy
import inspect
import pickle

import pytest
import torch
from equations import close, rand
from hypothesis import given
from hypothesis import strategies as st
from lstm_equations import by_hand, small
from torch import nn
from torch.nn.utils.rnn import pack_sequence, unpack_sequence

from torch_eirc import EIReservoirLSTM, EIReservoirLSTMCell

KINDS = EIReservoirLSTM, nn.LSTM
ARGUMENTS = "input_size hidden_size num_layers bias batch_first dropout bidirectional proj_size"


@given(
    channels=st.integers(1, 19),
    size=st.integers(1, 70),
    layers=st.integers(1, 2),
    flags=st.tuples(*[st.booleans()] * 3),
    lengths=st.lists(st.integers(1, 7), min_size=1, max_size=9),
    backend=st.sampled_from(["numba", "torch"]),
)
def test_values_follow_the_equations(channels, size, layers, flags, lengths, backend):
    options = {"bias": flags[0], "bidirectional": flags[1], "proj_size": flags[2] * (size // 2)}
    lstm = small(channels, size, layers, backend=backend, **options)
    sequences = [3 * rand(n, channels) - 1 for n in lengths]
    lead = layers * (1 + lstm.bidirectional), len(lengths)
    h, c = rand(*lead, lstm.proj_size or size), 20 * rand(*lead, size) - 10
    output, (h_n, c_n) = lstm(pack_sequence(sequences, enforce_sorted=False), (h, c))
    for b, y in enumerate(unpack_sequence(output)):
        expected = by_hand(lstm, sequences[b], h[:, b], c[:, b])
        for ours, theirs in zip((y, h_n[:, b], c_n[:, b]), expected, strict=True):
            close(ours, theirs)


@pytest.mark.parametrize("batch_first", [False, True])
def test_every_form_of_input_gives_the_same_values(batch_first):
    lstm, inputs = small(3, 9, 2, batch_first=batch_first, bidirectional=True), rand(4, 6, 3)
    given = inputs if batch_first else inputs.transpose(0, 1)
    with torch.inference_mode():
        output, (h_n, c_n) = lstm(given)
    for b, x in enumerate(inputs):
        expected = by_hand(lstm, x, *torch.zeros(2, 4, 9).double())
        alone, state = lstm(x)
        for results in ((output.select(1 - batch_first, b), h_n[:, b], c_n[:, b]), (alone, *state)):
            for ours, theirs in zip(results, expected, strict=True):
                close(ours, theirs)


@pytest.mark.filterwarnings("ignore:LSTM with projections")
@pytest.mark.parametrize("shape", [(7, 5, 3), (7, 3), (1, 1, 3), "empty"])
@pytest.mark.parametrize(
    "arguments",
    [
        (3, 1),
        (3, 2, 2, False, True),
        (3, 6, 2, True, False, 0.1, True),
        (3, 6, 2, True, True, 0, True, 4),
    ],
)
def test_arguments_attributes_and_shapes_are_those_of_an_lstm(shape, arguments):
    ours, theirs = (kind(*arguments).eval() for kind in KINDS)
    shape = ((0, 7, 3) if ours.batch_first else (7, 0, 3)) if shape == "empty" else shape
    inputs = torch.randn(shape)
    ours.flatten_parameters()
    (output, state), (expected, their_state) = ours(input=inputs, hx=None), theirs(inputs)
    assert [t.shape for t in (output, *state)] == [t.shape for t in (expected, *their_state)]
    assert type(state) is tuple and all(t.is_contiguous() for t in (output, *state))
    zeros = [torch.zeros_like(part) for part in their_state]
    assert torch.equal(ours(inputs, zeros)[0], output)
    time, size = int(ours.batch_first and len(shape) == 3), state[0].shape[-1]
    last = output.select(time, 0 if ours.bidirectional else -1)
    assert torch.equal(state[0][-1], last[..., -size:])
    output.sum().backward()
    for name in (*ARGUMENTS.split(), "mode"):
        assert getattr(ours, name) == getattr(theirs, name)
    their_names = [name for name, _ in theirs.named_parameters() if "weight_hr" not in name]
    assert [name for name, _ in ours.named_parameters()] == their_names
    assert ours._all_weights == [[n for n in row if "_hr" not in n] for row in theirs._all_weights]
    assert repr(ours).removeprefix("EIReservoir") == repr(theirs)


def test_the_signatures():
    names = list(inspect.signature(EIReservoirLSTM).parameters)
    assert names == [*ARGUMENTS.split(), "device", "dtype", "seed", "backend"]
    names = list(inspect.signature(EIReservoirLSTMCell).parameters)
    assert names == [*inspect.signature(nn.LSTMCell).parameters, "seed", "backend"]


def test_a_carried_state_continues_the_sequence():
    lstm, inputs = small(3, 9, 2), rand(5, 30, 3)
    pieces, state = [], None
    for piece in inputs.split([1, 1, 11, 17], 1):
        output, state = lstm(piece, state)
        pieces.append(output)
        state = torch.stack(state)
    close(torch.cat(pieces, 1), lstm(inputs)[0])


@pytest.mark.parametrize("lead", [(), (4,), (0,)])
@pytest.mark.parametrize("bias", [False, True])
def test_the_cell_is_one_step(lead, bias):
    lstm, cell = small(3, 9, bias=bias), EIReservoirLSTMCell(3, 9, bias, dtype=torch.float64)
    cell.load_state_dict({key.removesuffix("_l0"): v for key, v in lstm.state_dict().items()})
    inputs, state, outputs = rand(*lead, 6, 3), None, []
    for x in inputs.unbind(-2):
        state = cell(input=x, hx=state)
        outputs.append(state[0])
    output, (_, c_n) = lstm(inputs)
    torch.testing.assert_close((torch.stack(outputs, -2), state[1]), (output, c_n[0]))
    ours = torch.autograd.grad(torch.stack(outputs).sum(), list(cell.parameters()))
    torch.testing.assert_close(ours, torch.autograd.grad(output.sum(), list(lstm.parameters())))
    names = [
        [name for name, _ in one.named_parameters()] for one in (cell, nn.LSTMCell(3, 9, bias))
    ]
    assert names[0] == names[1]


def test_a_state_can_be_detached_in_place():
    states = small()(rand(4, 6, 3))[1], EIReservoirLSTMCell(3, 9)(torch.rand(4, 3))
    assert not any(part.detach_().requires_grad for state in states for part in state)


def test_dropout_acts_between_layers_and_only_in_training():
    lstm, inputs = small(3, 5, 2, dropout=1.0), rand(4, 6, 3)
    assert torch.equal(lstm(inputs)[0], lstm(2 * inputs)[0])
    assert lstm(inputs)[0].abs().min() > 1e-9
    assert torch.equal(lstm.eval()(inputs)[0], small(3, 5, 2)(inputs)[0])
    with pytest.warns(UserWarning, match="num_layers=1"):
        small(dropout=0.5)


def test_seeds():
    inputs, before = rand(4, 6, 3), torch.get_rng_state()
    double, single = small(seed=4), small(seed=4, dtype=torch.float32)
    assert torch.equal(torch.get_rng_state(), before)
    close(double(inputs)[0], single(inputs.float())[0].double(), 1e-5)
    unseeded = []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        unseeded.append(small(seed=None)(inputs)[0])
    assert torch.equal(*unseeded[:2])
    assert not torch.allclose(*unseeded[1:])


def test_copies_and_saved_states_give_the_same_outputs():
    from safetensors.torch import load, save

    options = {"bidirectional": True, "batch_first": True, "dtype": torch.float64}
    lstm, inputs = small(3, 5, 2, **options), rand(4, 6, 3)
    other, copied = (EIReservoirLSTM(3, 5, 2, seed=seed, **options) for seed in (1, None))
    other.load_state_dict(load(save(lstm.state_dict())))
    nn.utils.vector_to_parameters(
        nn.utils.parameters_to_vector(lstm.parameters()), copied.parameters()
    )
    empty = EIReservoirLSTM(3, 5, 2, device="meta", **options).to_empty(device="cpu")
    empty.load_state_dict(lstm.state_dict())
    for twin in (other, copied, empty, copy.deepcopy(lstm), pickle.loads(pickle.dumps(lstm))):
        assert torch.equal(twin(inputs)[0], lstm(inputs)[0])


def test_a_state_holds_the_parameters_alone_and_a_later_format_is_refused():
    lstm = small()
    state = lstm.state_dict()
    assert list(state) == [name for name, _ in lstm.named_parameters()]
    state._metadata[""]["version"] = 9
    with pytest.raises(RuntimeError, match="format version 9"):
        lstm.load_state_dict(state)


def test_the_weights_of_an_lstm_are_refused():
    with pytest.raises(RuntimeError, match="size mismatch for weight_ih_l0"):
        EIReservoirLSTM(3, 8).load_state_dict(nn.LSTM(3, 8).state_dict())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: small(3, 0), "hidden_size"),
        (lambda: small(3, 4, proj_size=4), "proj_size: expected less"),
        (lambda: small(3, 5, 2, dropout=2), "dropout"),
        (lambda: small(backend="cudnn"), "backend"),
        (lambda: small()(rand(4, 6, 2)), "input: expected 3 features"),
        (lambda: small()(rand(3)), r"input: expected shape \(B, T, 3\)"),
        (lambda: small()(rand(4, 6, 3).numpy()), "expected a tensor"),
        (lambda: small()(rand(4, 0, 3)), "at least one step"),
        (lambda: small()(torch.rand(4, 6, 3)), "expected dtype torch.float64"),
        (lambda: small()(rand(4, 6, 3).to("meta")), "expected device cpu"),
        (lambda: small()(rand(4, 6, 3), rand(1, 4, 9)), "hx: expected a pair"),
        (lambda: small()(rand(4, 6, 3), (rand(4, 1, 9),) * 2), r"\(1, 4, 9\).*batch_first"),
        (lambda: small()(rand(4, 6, 3), (rand(1, 4, 9), torch.rand(1, 4, 9))), "hx.*dtype"),
        (lambda: EIReservoirLSTMCell(3, 5)(torch.rand(4, 6, 3)), r"\(B, 3\) or \(3,\)"),
        (lambda: EIReservoirLSTMCell(3, 5)(torch.rand(4, 3), (torch.rand(3, 5),) * 2), "hx"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
