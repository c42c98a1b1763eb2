import re

import pytest
import torch

from torch_eirc.cli import main
from torch_eirc.diagnostics._agreement import PATHS
from torch_eirc.kernels import _portable
from torch_eirc.kernels.gpu import _choice

SMALL = ["check", "--hidden-size", "12", "--steps", "3"]


@pytest.fixture
def no_triton(monkeypatch):
    monkeypatch.setattr("torch_eirc.diagnostics._agreement.obstacle_on", lambda device: "absent")


def cells(output, label):
    (line,) = [line for line in output.splitlines() if line.startswith(f"{label}  ")]
    return re.split(r"\s{2,}", line)[1:]


def test_it_verifies_every_triton_kernel(triton_device, launches, capsys):
    assert main([*SMALL, "--no-timing", "--device", str(triton_device)]) == 0
    output = capsys.readouterr().out
    assert "triton float32  triton float64" in output
    assert all(0 <= float(cell) < 1e-4 for path in PATHS for cell in cells(output, path))
    assert len(launches) == 16
    assert "Milliseconds" not in output


def test_it_prints_versions_and_timings(no_triton, capsys):
    assert main([*SMALL, "--device", "cpu"]) == 0
    output = capsys.readouterr().out
    assert f"torch {torch.__version__}" in output
    assert re.search(r"torch +nn.GRU +CPU kernels", output)
    assert [float(cell) > 0 for cell in cells(output, "run and backward, batch 32")] == [True] * 3
    assert re.search(r"torch +nn.LSTM +CPU kernels", output)
    for name in ("EIReservoirLSTM", "EIReservoirRNN"):
        times = cells(output.partition("training step")[2], name)
        assert [float(cell) > 0 for cell in times] == [True] * 3
    assert cells(output, "forecast, batch 1")[1] == "-"
    assert output.endswith("All checks passed.\n")


@pytest.mark.parametrize("error", [1e-6, torch.nan])
def test_a_wrong_answer_fails_its_path_alone(no_triton, error, monkeypatch, capsys):
    forecast = _portable.forecast
    monkeypatch.setattr(_portable, "forecast", lambda *arguments: forecast(*arguments) + error)
    assert main([*SMALL, "--no-timing", "--device", "cpu"]) == 1
    output, errors = capsys.readouterr()
    assert [path for path in PATHS if "FAILED" in cells(output, path)[-1]] == ["fit and forecast"]
    assert "fit and forecast: torch float64 differs by" in output
    assert "checks failed" in errors


def test_a_fallback_is_never_reported_as_triton(monkeypatch, capsys):
    monkeypatch.setattr("torch_eirc.diagnostics._agreement.obstacle_on", lambda device: None)
    monkeypatch.setattr(_choice, "obstacle_on", lambda device: "there is no C compiler")
    assert main([*SMALL, "--no-timing", "--device", "cpu"]) == 1
    output = capsys.readouterr().out
    failed = [cell == "FAILED" for cell in cells(output, "run")]
    assert failed == [False, False, True, True, False, False]
    assert output.count("there is no C compiler") == 1


@pytest.mark.parametrize(
    ("option", "value"),
    [("--device", "cuda:99"), ("--device", "gpu"), ("--device", "meta"), ("--steps", "0")],
)
def test_a_mistake_gets_one_line(option, value, capsys):
    assert main(["check", option, value]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"torch-eirc check: error: {option}: ")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_it_passes_on_a_gpu_at_full_size():
    assert main(["check", "--device", "cuda"]) == 0
