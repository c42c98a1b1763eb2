"""The classification benchmark, on a made-up set in the same file format."""

import importlib
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def run(monkeypatch, tmp_path, capsys, threads):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    labels = np.arange(20) % 2
    data = np.sin(np.outer(labels + 0.5, np.arange(30)) + np.arange(20)[:, None])
    wrong = labels[12:] ^ (np.arange(8) < 2)
    arrays = {"train": data[:12], "train_labels": labels[:12], "test": data[12:]}
    np.savez(tmp_path / "Tones.npz", test_labels=wrong, **arrays)

    def rows(*words):
        importlib.import_module("classify").main(["--ucr", str(tmp_path), "--seeds", "1", *words])
        return [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[1:]]

    return rows


def test_the_table_scores_the_test_split(run):
    expected = [["Tones", "75.00"], ["Mean of 1 UCR sets", "75.00"]]
    assert [row[:2] for row in run("--alone")] == expected


def test_every_ablation_still_learns(run):
    assert [row[1] for row in run("--ablations")] == ["75.00"] * 7
