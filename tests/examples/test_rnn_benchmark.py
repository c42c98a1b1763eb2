"""The recurrent benchmark's arithmetic, and one small run of each model."""

import importlib
import math
from pathlib import Path

import numpy as np
import pytest
import torch


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    return importlib.import_module("rnn")


def test_verdicts_need_two_standard_errors(script):
    theirs = np.array([9.0, 10.0, 11.0])  # two standard errors of a difference are 1.63
    found = [script.verdict(theirs + shift, theirs) for shift in (-1.7, -1.6, 1.6, 1.7)]
    assert found == ["better", "level", "level", "**worse**"]


def test_the_time_ratio_is_to_their_best_score(script):
    theirs = [{"curve": [(10, 5.0), (20, 3.0), (30, 3.0)]}]
    assert script.time_ratio([{"curve": [(10, 3.0), (20, 1.0)]}], theirs, 0.5) == 0.25
    assert script.time_ratio([{"curve": [(10, 4.0)]}], theirs, 0.5) == math.inf


def test_the_adding_task_marks_one_value_in_each_half(script):
    inputs, targets, _ = importlib.import_module("rnn_tasks").adding(10, 2).train
    values, marks = inputs.unbind(2)
    assert marks.view(-1, 2, 5).sum(2).eq(1).all()
    assert torch.allclose(values[marks.bool()].view(-1, 2).sum(1), targets[:, 0])


def test_runs_are_kept_and_resumed(script, tmp_path, monkeypatch):
    task, path = importlib.import_module("rnn_tasks").adding(6, 100), tmp_path / "runs.jsonl"
    models = [*script.MODELS, *script.ABLATIONS]
    first = [script.Results(path, 8, 1).run("adding", task, m, 0.01, 0)["test"] for m in models]
    assert max(first) < 0.5  # an output of 0 scores 1.17
    assert len(set(first)) == len(models)
    monkeypatch.setattr(script, "train", None)
    again = script.Results(path, 8, 1)
    assert [again.run("adding", task, m, 0.01, 0)["test"] for m in models] == first
