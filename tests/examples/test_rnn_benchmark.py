"""The recurrent benchmark's tasks, rivals and arithmetic, and one small run of each model."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import torch
from equations import close


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    return importlib.import_module


def test_verdicts_need_two_standard_errors(load):
    theirs = np.array([9.0, 10.0, 11.0])  # two standard errors of a difference are 1.63
    found = [load("accuracy").verdict(theirs + shift, theirs) for shift in (-1.7, -1.6, 1.6, 1.7)]
    assert found == ["better", "level", "level", "**worse**"]


def test_equal_scores_share_their_ranks(load):
    assert load("rnn").mean_ranks(np.array([[0, 0, 5], [3, 2, 1]])).tolist() == [2.25, 1.75, 2]


def test_the_adding_task_marks_one_value_in_each_half(load):
    inputs, targets, _ = load("recurrent.tasks").adding(10, 2).train
    values, marks = inputs.unbind(2)
    assert marks.view(-1, 2, 5).sum(2).eq(1).all()
    assert torch.allclose(values[marks.bool()].view(-1, 2).sum(1), targets[:, 0])


def test_the_tasks_on_symbols_have_the_right_answers(load):
    tasks = load("recurrent.tasks")
    for inputs, target, _ in zip(*tasks.marker_recall(12).validation, strict=True):
        text = "".join(map(str, inputs.argmax(1).tolist()))
        assert int(text[text.rindex("8") + 1]) == target
    for inputs, targets, _ in zip(*tasks.selective_copying(9).validation, strict=True):
        assert targets.tolist() == [tasks.UNSCORED] * 9 + inputs[inputs < 8].tolist()
    inputs, targets, _ = tasks.parity(6).validation
    assert torch.equal((-inputs[..., 0]).cumprod(1) < 0, targets.bool())


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_rivals_scan(load, dtype):
    scan = load("recurrent.rivals").LinearScan.apply
    decay, drive = (torch.randn(3, n, 2, dtype=dtype, requires_grad=True) for n in (1, 4))
    close(scan(decay, drive)[2], (drive[0] * decay[1] + drive[1]) * decay[2] + drive[2])
    assert torch.autograd.gradcheck(scan, (decay, drive))


@pytest.mark.parametrize(("name", "remembers"), [("no reservoir", [1, 0]), ("no shunting", [0, 1])])
def test_an_ablation_leaves_only_one_part_of_the_state(load, name, remembers):
    model, inputs = load("recurrent.ablations").ABLATIONS[name](2, 16, True), torch.rand(3, 2, 2)
    state = torch.rand(2, 1, 3, 16, requires_grad=True)
    (grad,) = torch.autograd.grad(model(inputs, state)[0].sum(), state)
    assert (grad.abs().amax((1, 2, 3)) > 1e-6).tolist() == remembers


def test_runs_are_kept_and_resumed(load, tmp_path, monkeypatch):
    script, task, path = (
        load("rnn"),
        load("recurrent.tasks").adding(6, 100),
        tmp_path / "runs.jsonl",
    )
    models = script.MODELS | script.ABLATIONS

    def scores():
        results = script.Results(path, models, 8, 1)
        return [results.run("adding", task, model, 0.01, 0)["test"] for model in models]

    first = scores()
    assert max(first) < 0.5  # an output of 0 scores 1.17
    assert len(set(first)) == len(models)
    monkeypatch.setattr(load("recurrent.results"), "train", None)
    assert scores() == first
