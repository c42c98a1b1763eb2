"""The block of `EIReservoirLSTM` on the Triton kernels: on a GPU, or else in the interpreter."""

import runpy
from pathlib import Path

import pytest
import torch
from equations import close, rand
from lstm_equations import gradients, small
from torch.nn.utils.rnn import pack_padded_sequence

from torch_eirc.functional.recurrent._lstm import lstm_block
from torch_eirc.functional.recurrent._steps import Steps
from torch_eirc.kernels.gpu import _choice, _launch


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
    assert list(launches.values()) == [2 * (1 + lstm.bidirectional)] * 4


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
    with pytest.warns(RuntimeWarning, match="recurrent block in torch.float64 differs"):
        output, _ = lstm(inputs.to(triton_device))
    close(output, small(bidirectional=True)(inputs)[0])


def test_a_pass_reads_nothing_on_the_host(triton_device, monkeypatch):
    """Meta tensors have no values, so any read would raise."""
    from torch_eirc.kernels.gpu.recurrent import _block

    monkeypatch.setattr(_launch, "launch", lambda *_, **__: None)
    shapes = [(5, 4, 3), (4, 9), (4, 9), *(p.shape for p in small().parameters())]
    with torch.device("meta"):
        x, h, c, w_ih, w_hh, b_ih, b_hh = (torch.empty(shape) for shape in shapes)
        tensors = x, h, c, w_ih, b_ih, None, w_hh, b_hh, None
        fused = _block.BlockPass(lstm_block(3, 9, 9), Steps(None, False), x, tensors[3:])
        *results, tape = fused.forward(True, *tensors)
        grads = fused.backward([t is not None for t in tensors], tape, results, *tensors)
    for grad, tensor in zip(grads, tensors, strict=True):
        assert grad is tensor is None or (grad.shape, grad.device) == (tensor.shape, tensor.device)


def test_a_training_pass_is_a_few_operations_whatever_its_length(triton_device):
    count = runpy.run_path(str(Path(__file__).parents[3] / "scripts/count_launches.py"))[
        "count_lstm"
    ]
    operations, launches = count(steps=40)
    assert (operations, launches) == count(steps=2)
    assert launches == 8 and 10 < operations + launches <= 60
