import re
import runpy
import sys
from pathlib import Path

import pytest
import torch
from lightning_helpers import QUIET, run_on_loopback

pytestmark = pytest.mark.filterwarnings(QUIET)
EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def figures(output):
    return {name: float(x) for name, x in re.findall(r"^([\w -]+): (\d+\.\d+)$", output, re.M)}


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    def run_example(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        with torch.random.fork_rng(devices=[]):
            runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return figures(capsys.readouterr().out)

    return run_example


def test_trainer(run):
    errors = run("trainer.py", "--neurons=100")
    assert errors["reservoir"] < 0.6 * errors["predicting the mean"]


def test_hybrid(run):
    errors = run("hybrid.py", "--neurons=60", "--steps=150")
    assert errors["backpropagation"] < errors["untrained"] / 4
    assert errors["fine-tuned"] < errors["ridge refit"] < errors["backpropagation"]


def test_stacked(run):
    errors = run("stacked.py", "--neurons=60")
    assert errors["both layers"] < errors["first layer"] < 0.1


def test_distributed(run, tmp_path):
    two = figures(run_on_loopback(EXAMPLES / "distributed.py", "--neurons=60", cwd=tmp_path))
    one = run("distributed.py", "--neurons=60", "--processes=1")
    assert two["validation RMSE"] == pytest.approx(one["validation RMSE"], abs=2e-6)
    assert two["validation RMSE"] < 0.1


def test_rnn_from_a_yaml_config(run):
    small = ["--data.steps=30", "--trainer.max_epochs=4", "--trainer.enable_progress_bar=false"]
    errors = run("rnn_trainer.py", f"--config={EXAMPLES / 'rnn_trainer.yaml'}", *small)
    assert errors["test error"] < 0.01  # guessing the mean gives 0.17


def test_hybrid_module_from_a_yaml_config(run):
    small = [
        "--data.train_steps=2000",
        "--trainer.max_epochs=20",
        "--trainer.enable_progress_bar=false",
    ]
    errors = run("hybrid_trainer.py", f"--config={EXAMPLES / 'hybrid_trainer.yaml'}", *small)
    assert errors["test RMSE"] < 0.04  # guessing the mean gives 0.11


def test_new_sensor(run):
    errors = run("new_sensor.py")
    assert errors["new sensor"] > 1
    assert max(errors["first sensor"], errors["new sensor after one fit"]) < 0.1


def test_steering(run):
    errors = run("steering.py")
    assert errors["distance when steered"] < 0.05 < 0.2 < errors["distance at half power"]
