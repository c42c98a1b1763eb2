"""The work around the Triton kernels, and their compilation for a GPU that need not be here."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from equations import rand, varied_layer

from torch_eirc import EIReservoirLayer
from torch_eirc.kernels.gpu import _launch
from torch_eirc.nn.state._buffers import network_of

ROOT = Path(__file__).parents[3]
KERNELS = {"run_steps", "backward_steps", "adapt_steps", "adapt_to_rates", "forecast_steps"}
BLOCK_KERNELS = {
    name + suffix
    for name in ("fold_rows", "glu_rows", "norm_rows", "shunted_steps", "motif_steps")
    for suffix in ("", "_backward")
}


def python(*arguments, **environment):
    """Outside the interpreter."""
    inherited = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    result = subprocess.run(
        [sys.executable, *arguments],
        env=inherited | environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_every_kernel_compiles_for_sm_80(triton_device, tmp_path):
    options = ["--target", "sm_80", "--neurons", "512", "4096", "--json"]
    output = python("scripts/compile_kernels.py", *options, TRITON_CACHE_DIR=str(tmp_path))
    rows = [json.loads(line) for line in output.splitlines()]
    assert {row["kernel"] for row in rows} == KERNELS | BLOCK_KERNELS | {"project_rows"}
    # The two shunted loops come with and without links, and the product only in float32.
    assert len(rows) == 4 * len(KERNELS) + 2 * (len(BLOCK_KERNELS) + 2) + 2
    for row in rows:
        assert 0 < row["registers"] <= 128, row  # what 16 warps may have
        assert row["shared_bytes"] <= 48 * 1024, row
        assert row["spilled_bytes"] <= (32 if row["neurons"] == 512 else 512), row


def test_triton_loads_on_first_use_only():
    script = """
import sys, torch, torch_eirc
torch_eirc.EIReservoirLayer(1, 20, backend="triton")
torch_eirc.EIReservoirLayer(1, 20, backend="torch")(torch.rand(5, 1))
print("triton" in sys.modules)
"""
    assert python("-c", script).strip() == "False"


def test_a_launch_is_bounded_in_work_and_in_scratch_memory():
    def steps(size, programs, turns=1):
        layer = EIReservoirLayer(1, size, seed=0, degree=10)
        return _launch.Launcher(network_of(layer)).steps_per_launch(programs, turns)

    assert 5000 < steps(500, 1) < 10_000
    assert steps(4096, 1) < steps(500, 1) / 30
    assert steps(500, 1, turns=8) == steps(500, 1) // 8
    assert 0 < steps(500, 1000) * 1000 * 500 <= 2**25
    assert steps(4096, 10**6) == 1


@pytest.mark.parametrize("backward", [False, True])
def test_the_host_stays_two_launches_ahead(backward, monkeypatch):
    log = []

    class Event:
        def __init__(self, device):
            self.after = log[-1]

        def synchronize(self):
            log.append(f"wait for {self.after}")

    monkeypatch.setattr(_launch, "_mark", Event)
    monkeypatch.setattr(_launch.Launcher, "steps_per_launch", lambda *_: 3)
    launcher = _launch.Launcher(network_of(varied_layer()))
    for piece in launcher.chunks(10, 1, backward=backward):
        log.append(piece)
    a, b, c, d = [(0, 3), (3, 3), (6, 3), (9, 1)][:: -1 if backward else 1]
    assert log == [a, b, f"wait for {a}", c, f"wait for {b}", d]


def test_the_host_reads_no_value(triton_device, monkeypatch):
    from torch_eirc.kernels.gpu import _fused

    monkeypatch.setattr(_launch.Launcher, "__call__", lambda *_: None)
    network = network_of(varied_layer()).moved("meta")  # reading a meta tensor raises
    shapes = (1, 9, 4, 2), (1, 9, 37), (1, 1, 39), (1, 1)
    inputs, state, weight, bias = (rand(*shape).to("meta") for shape in shapes)
    lengths, feedback = torch.arange(9, device="meta"), torch.arange(1, device="meta")
    rates, last = _fused.run(network, inputs, state, lengths)
    assert _fused.backward(network, rates, state, lengths, rates, last)[0].shape == inputs.shape
    assert _fused.adapt(network, inputs, state, lengths)[0].shape == network.link_weight.shape
    assert _fused.forecast(network, inputs, state, weight, bias, feedback).shape == (1, 9, 4, 1)
