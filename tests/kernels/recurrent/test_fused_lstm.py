"""The fused block and its operator against the equations in torch, under torch's tools."""

import io
import os
import subprocess
import sys

import pytest
import torch
from equations import close, rand
from hypothesis import given
from hypothesis import strategies as st
from lstm_equations import gradients, small
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence


@given(
    size=st.integers(2, 70),
    projected=st.booleans(),
    bias=st.booleans(),
    batch_first=st.booleans(),
    packed=st.booleans(),
    lengths=st.lists(st.integers(1, 6), min_size=1, max_size=5),
)
def test_gradients_equal_autograd(size, projected, bias, batch_first, packed, lengths):
    options = {"bias": bias, "batch_first": batch_first, "proj_size": projected * (size // 2)}
    inputs = rand(len(lengths), 6, 3).transpose(0, 1 - batch_first) - 0.5
    results = []
    for backend in ("numba", "torch"):
        lstm = small(3, size, 2, bidirectional=True, backend=backend, **options)

        def call(x, hx, lstm=lstm):
            return lstm(pack_padded_sequence(x, lengths, batch_first, False) if packed else x, hx)

        results.append(gradients(lstm, inputs, call))
    close(*results)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-13), (torch.float32, 1e-5)])
@pytest.mark.parametrize("batch_first", [False, True])
def test_on_two_threads(dtype, tolerance, batch_first, threads):
    inputs, options = torch.randn(21, 50, 18, dtype=dtype), {"batch_first": batch_first}
    expected = gradients(small(18, 37, dtype=dtype, backend="torch", **options), inputs)
    threads(2)
    actual = gradients(small(18, 37, dtype=dtype, **options), inputs)
    close(actual, expected, tolerance * expected.abs().max().item())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("name", ["EIReservoirLSTM", "EIReservoirRNN"])
def test_a_forked_child_can_be_the_first_to_run_it(name):
    script = f"""
import os, signal, torch, torch_eirc
torch.set_num_threads(2)
torch.rand(999, 999).sum()  # starts the threads that a child does not inherit
rnn, inputs = torch_eirc.{name}(64, 64), torch.rand(60, 16, 64)
ones = torch.ones(60, 16, 64)
if child := os.fork():
    assert os.waitpid(child, 0)[1] == 0
else:
    signal.alarm(200)
(grad,) = torch.autograd.grad(rnn(inputs)[0], next(rnn.parameters()), ones)
print(abs(grad.numpy()).sum())
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    child, parent = map(float, run.stdout.split())
    assert child == pytest.approx(parent, rel=1e-4)


def test_gradcheck():
    lstm = small(2, 6, bidirectional=True)
    names = [name for name, _ in lstm.named_parameters()]

    def run(inputs, h, c, *weights):
        call = pack_padded_sequence(inputs, [3, 1, 4], True, False), (h, c)
        output, state = torch.func.functional_call(
            lstm, dict(zip(names, weights, strict=True)), call
        )
        return output.data, *state

    arguments = [rand(3, 4, 2), rand(2, 3, 6), rand(2, 3, 6) - 0.5, *lstm.parameters()]
    arguments = [tensor.detach().requires_grad_() for tensor in arguments]
    assert torch.autograd.gradcheck(run, arguments, fast_mode=True)
    assert torch.autograd.gradgradcheck(run, arguments, fast_mode=True)


@pytest.mark.parametrize("trained", ["weight_ih_l0", "bias_hh_l0"])
@pytest.mark.parametrize("create_graph", [False, True])
def test_one_parameter_through_a_carried_state(trained, create_graph):
    inputs, grads = rand(4, 6, 3), []
    for backend in ("numba", "torch"):
        lstm = small(backend=backend).requires_grad_(False)
        parameter = getattr(lstm, trained).requires_grad_()
        loss = lstm(inputs, lstm(inputs)[1])[0].sin().sum()
        grads += torch.autograd.grad(loss, parameter, create_graph=create_graph)
    close(*grads)


def test_a_graph_can_be_walked_twice_and_outputs_changed_in_place():
    lstm, inputs = small(), rand(4, 6, 3)
    (expected,) = torch.autograd.grad(lstm(inputs)[0].relu().sum(), lstm.weight_ih_l0)
    loss = lstm(inputs)[0].relu_().sum()
    for _ in range(2):
        close(torch.autograd.grad(loss, lstm.weight_ih_l0, retain_graph=True)[0], expected)


def test_a_bad_value_stays_in_its_own_sequence():
    lstm, inputs = small(3, 21), rand(3, 6, 3)
    expected = lstm(inputs)[0]
    inputs[1, 2, 0] = torch.nan
    output = lstm(inputs)[0]
    assert torch.equal(output[::2], expected[::2]) and torch.equal(output[1, :2], expected[1, :2])
    assert output[1, 2:].isnan().all()


def test_huge_inputs_give_finite_results():
    for backend in ("numba", "torch"):
        lstm = small(3, 21, dtype=torch.float32, backend=backend)
        assert gradients(lstm, 1e5 * torch.randn(3, 50, 3)).isfinite().all()


@pytest.mark.parametrize(
    ("compiler", "backend"), [("aot_eager", "auto"), ("aot_eager", "torch"), ("inductor", "auto")]
)
def test_compile(compiler, backend):
    torch.compiler.reset()
    lstm = small(
        3, 9, bias=backend == "auto", bidirectional=compiler != "inductor", backend=backend
    )
    compiled = torch.compile(lstm, fullgraph=True, backend=compiler, dynamic=True)
    try:
        for steps in (7, 14):
            inputs = rand(4, steps, 3)
            close(gradients(lstm, inputs, compiled), gradients(lstm, inputs))
    except Exception as error:
        if "InvalidCxxCompiler" not in repr(error):
            raise
        pytest.skip("Inductor needs a C++ compiler")


def test_compile_on_packed_input():
    torch.compiler.reset()
    lstm, inputs = small(3, 9, bidirectional=True), rand(3, 5, 3)

    def call(x, hx):
        return lstm(pack_padded_sequence(x, [2, 5, 4], True, False), hx)

    compiled = torch.compile(call, backend="aot_eager")
    close(gradients(lstm, inputs, compiled), gradients(lstm, inputs, call))


@pytest.mark.parametrize("recording", [False, True])
def test_an_exported_program_takes_any_shape_and_still_trains(recording):
    lstm, file = small(3, 9, 2, bidirectional=True), io.BytesIO()
    shapes = ({0: torch.export.Dim("batch"), 1: torch.export.Dim("steps")},)
    with torch.set_grad_enabled(recording):
        torch.export.save(torch.export.export(lstm, (rand(4, 7, 3),), dynamic_shapes=shapes), file)
    file.seek(0)
    inputs, loaded = rand(6, 13, 3).requires_grad_(), torch.export.load(file).module()
    ours, expected = (model(inputs)[0] for model in (loaded, lstm))
    close(ours, expected)
    close(*(torch.autograd.grad(output.sum(), inputs)[0] for output in (ours, expected)))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
def test_a_trace_takes_any_shape():
    lstm, inputs = small(3, 9, 2), rand(6, 13, 3)
    close(torch.jit.trace(lstm, rand(4, 7, 3))(inputs)[0], lstm(inputs)[0])
    with pytest.raises(NotImplementedError, match=r"cannot compile EIReservoirLSTM; use"):
        torch.jit.script(torch.nn.Sequential(lstm))


def test_function_transforms_and_checkpointing():
    lstm, inputs = small(), rand(5, 6, 3).requires_grad_()

    def loss(x):
        return lstm(x)[0].square().sum()

    (expected,) = torch.autograd.grad(loss(inputs), inputs)
    close(torch.func.vmap(torch.func.grad(loss))(inputs), expected)
    close(torch.func.jvp(loss, (inputs,), (inputs,))[1], (expected * inputs).sum())
    for reentrant in (False, True):
        inputs.grad = None
        torch.utils.checkpoint.checkpoint(loss, inputs, use_reentrant=reentrant).backward()
        close(inputs.grad, expected)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_autocast_and_half_precision(backend):
    lstm, inputs = small(3, 9, 2, dtype=torch.float32, backend=backend), torch.rand(5, 20, 3)
    expected = lstm(inputs, lstm(inputs)[1])[0]
    with torch.autocast("cpu", torch.bfloat16):
        output, state = lstm(inputs.bfloat16(), [part.bfloat16() for part in lstm(inputs)[1]])
        output.sum().backward()
    assert state[1].dtype == torch.float32
    close(output, expected, 0.05)
    assert all(parameter.grad.abs().sum() > 0 for parameter in lstm.parameters())
    output, _ = lstm.half()(inputs.half(), lstm(inputs.half())[1])
    assert output.dtype == torch.float16
    close(output.float(), expected, 0.01)


def test_tensors_without_values():
    output, (h, c) = small(3, 9, 2, device="meta")(torch.empty(4, 6, 3, device="meta").double())
    assert (output.shape, h.shape, c.device.type) == ((4, 6, 9), (2, 4, 9), "meta")
    lstm = small(batch_first=False)
    with FakeTensorMode():
        weights = {name: torch.empty(p.shape, device="cuda") for name, p in lstm.named_parameters()}
        inputs = torch.empty(6, 4, 3, device="cuda")
        output, (h, c) = torch.func.functional_call(lstm, weights, inputs)
    assert (output.shape, c.device.type) == ((6, 4, 9), "cuda")


def test_what_the_loops_trust_is_checked_first():
    lstm = small()
    for sizes in ([2, 3], [4, 4], [6, -1]):
        with pytest.raises(ValueError, match="batch_sizes"):
            lstm(PackedSequence(rand(5, 3), torch.tensor(sizes)))
    for weight in (rand(10, 500), lstm.weight_hh_l0.float()):
        lstm.weight_hh_l0 = torch.nn.Parameter(weight)
        with pytest.raises(ValueError, match="expected parameters of shapes"):
            lstm(rand(8, 6, 3))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_on_cuda():
    inputs, lstm = rand(5, 9, 3), small(3, 21, 2, bidirectional=True)
    expected = gradients(lstm, inputs)
    close(gradients(lstm.cuda(), inputs.cuda()), expected, 1e-8)
