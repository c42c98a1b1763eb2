import csv
import dataclasses
import errno
import json
import os
import signal
import subprocess
import sys
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torch_eirc import EIReservoirLayer, ReservoirComputer, RidgeReadout, __version__, diagnostics
from torch_eirc.data import make_task
from torch_eirc.experiments import _journal, _sweep, summarize, sweep

LENGTHS = {"adapt_steps": 100, "washout": 20, "train_steps": 300, "test_steps": 120}
GRID = {"hidden_size": 20, "balance": [-1.0, 0.0], "tuning": ["none", "adapt"], **LENGTHS}


def run(path=None, grid=GRID, seeds=3, **options):
    return sweep(grid, seeds, path, **{"batch_size": 2, "progress": False, **options})


def script(folder, body):
    path = folder / "script.py"
    path.write_text(
        f"from torch_eirc.experiments import _journal, _sweep, sweep\nGRID = {GRID}\n{body}"
    )
    return str(path)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "whole.csv"
    return run(path), path


@pytest.fixture
def evaluated(monkeypatch):
    trials, evaluate = [], _sweep.evaluate

    def spy(batch, device):
        trials.extend(batch)
        return evaluate(batch, device)

    monkeypatch.setattr(_sweep, "evaluate", spy)
    return trials


def assert_same_results(rows, expected):
    assert len(rows) == len(expected)
    for row, other in zip(rows, expected, strict=True):
        close = {k: pytest.approx(v, rel=1e-6) for k, v in other.items() if isinstance(v, float)}
        assert row == other | close


@pytest.mark.filterwarnings("ignore:the forecast diverges")
@pytest.mark.parametrize("tuning", ["none", "adapt", "design"])
@pytest.mark.parametrize("name", ["memory", "narma10", "mackey-glass", "lorenz"])
def test_a_row_equals_the_reservoir_run_by_hand(name, tuning):
    options = {"hidden_size": 40, "input_spread": 1.0, "target_rate": 0.4}
    lengths = {**LENGTHS, "forecast_every": 25}
    lengths |= {"horizon": 60} if name in ("mackey-glass", "lorenz") else {}
    row = run(grid={"task": name, "tuning": tuning, **options, **lengths}, seeds=[4, 7])[1]

    task = make_task(name, 7, **lengths)
    layer = EIReservoirLayer(1, **options, seed=7, dtype=torch.float64)
    if tuning == "adapt":
        layer.adapt(task.adapt.inputs)
    elif tuning == "design":
        layer.design(task.train.inputs.mean(0))
    readout = RidgeReadout(40, task.train.targets.shape[1], dtype=torch.float64)
    model = ReservoirComputer(layer, readout).fit(*task.train, washout=20)
    inputs = task.test.inputs
    outputs, targets = model(inputs)[0][20:].numpy(), task.test.targets[20:].numpy()
    if name == "memory":
        score = sum(np.corrcoef(a, b)[0, 1] ** 2 for a, b in zip(outputs.T, targets.T, strict=True))
    elif name == "narma10":
        score = np.sqrt(np.mean((outputs - targets) ** 2))
    else:
        steps = []
        for start in (20, 45, 70):
            truth = inputs[start : start + 60].numpy()
            error = np.abs(model.forecast(inputs[:start], 60).numpy() - truth) / truth.std()
            steps.append(np.append(error > 0.4, True).argmax())
        score = np.mean(steps) * task.dt
        assert row["outlasted"] == pytest.approx(np.mean(np.equal(steps, 60)))
    assert row["score"] == pytest.approx(score, rel=1e-5)
    rates = layer(inputs)[0][20:]
    assert row["mean_rate"] == pytest.approx(rates.mean().item())
    assert row["mean_entropy"] == pytest.approx(diagnostics.neuron_entropy(rates).mean().item())
    assert row["global_balance"] == pytest.approx(layer.weight_matrix().sum(1).mean().item())


def test_the_file_is_tidy_and_holds_settings_and_versions(whole):
    rows, path = whole
    lines = sorted(csv.DictReader(path.read_text().splitlines()), key=lambda r: int(r["trial"]))
    assert len({(line["seed"], line["balance"], line["tuning"]) for line in lines}) == 12
    assert [float(line["score"]) for line in lines] == [row["score"] for row in rows]
    first = lines[0]
    assert (first["torch_eirc_version"], first["torch_version"]) == (__version__, torch.__version__)
    assert (first["steepness"], first["ridge"], first["train_steps"]) == ("10.0", "1e-07", "300")


def test_results_do_not_depend_on_the_batch_size(whole):
    assert_same_results(run(batch_size=5), whole[0])


def test_a_finished_sweep_is_read_and_not_recomputed(whole, evaluated):
    rows, path = whole
    respelled = {**dict(reversed(GRID.items())), "balance": np.array([-1, 0])}
    assert run(path, respelled) == rows
    assert evaluated == []


def test_a_killed_sweep_resumes_with_nothing_lost_or_repeated(tmp_path, whole, evaluated):
    path = tmp_path / "killed.csv"
    body = f"""
import time
evaluate, calls = _sweep.evaluate, []
def stall_in_the_third_batch(*arguments):
    calls.append(1)
    if len(calls) == 3:
        print("stalled", flush=True)
        time.sleep(600)
    return evaluate(*arguments)
_sweep.evaluate = stall_in_the_third_batch
sweep(GRID, 3, {str(path)!r}, batch_size=2)
"""
    command = [sys.executable, script(tmp_path, body)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "stalled\n"
            with pytest.raises(OSError, match="another sweep"):
                run(path)
        finally:
            process.send_signal(signal.SIGKILL)
    kept = path.read_text()
    assert kept.count("\n") == 1 + 4
    assert_same_results(run(path), whole[0])
    assert len(evaluated) == 12 - 4
    assert path.read_text().startswith(kept) and path.read_text().count("\n") == 1 + 12


@pytest.mark.parametrize("share", [0.0, 0.02, 0.31, 0.5, 0.77, 0.999])
def test_a_file_cut_anywhere_resumes_to_the_same_bytes(tmp_path, whole, share):
    content, path = whole[1].read_bytes(), tmp_path / "cut.csv"
    path.write_bytes(content[: int(share * len(content))])
    assert run(path) == whole[0]
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": {**GRID, "leak": 0.5}}, "it has leak=0.0"),
        ({"grid": {**GRID, "balance": [-1.0, 0.0, 0.5]}}, "other settings"),
        ({"seeds": 2}, "it has seed=2"),
        ({"diagnostics": False}, "columns"),
    ],
)
def test_other_settings_are_refused_and_the_file_is_kept(whole, change, message):
    before = whole[1].read_bytes()
    with pytest.raises(ValueError, match=message):
        run(whole[1], **change)
    assert whole[1].read_bytes() == before


def test_an_unrelated_file_is_never_overwritten(tmp_path):
    path = tmp_path / "mine.csv"
    path.write_text("a,b\n1,2")
    with pytest.raises(ValueError, match="another path"):
        run(path)
    assert path.read_text() == "a,b\n1,2"


def test_two_processes_equal_one_and_split_the_work(tmp_path, whole):
    path = tmp_path / "two.csv"
    body = f"""
import json, os, pathlib
evaluate, mine = _sweep.evaluate, []
_sweep.evaluate = lambda batch, device: mine.extend(batch) or evaluate(batch, device)
rows = sweep(GRID, 3, {str(path)!r}, batch_size=2)
try:
    sweep(GRID, 2, {str(path)!r})
except ValueError as error:
    report = json.dumps([len(mine), rows, str(error)])
pathlib.Path({str(tmp_path)!r}, os.environ["RANK"]).write_text(report)
"""
    header, first, second, *_ = whole[1].read_text().splitlines(keepends=True)
    path.write_text(header + first + second)  # leaves five batches: the last round is uneven
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--standalone"]
    command = [*launch, "--local-addr=127.0.0.1", script(tmp_path, body)]
    subprocess.run(command, check=True, timeout=600)
    for rank, share in enumerate((6, 4)):
        count, rows, refusal = json.loads((tmp_path / str(rank)).read_text())
        assert count == share and "other settings" in refusal
        assert_same_results(rows, whole[0])
    assert path.read_text().count("\n") == 1 + 12
    assert run(path) == rows


def test_a_users_own_task_is_scored_and_its_data_guard_the_file(tmp_path):
    task = make_task("narma10", 1, **LENGTHS)
    own = {"task": dataclasses.replace(task, name="mine"), "hidden_size": 20}
    (row,) = run(tmp_path / "own.csv", own, seeds=[1])
    (named,) = run(grid={"task": "narma10", "hidden_size": 20, **LENGTHS}, seeds=[1])
    assert (row["task"], row["score"]) == ("mine", named["score"])
    other = dataclasses.replace(task, name="mine", test=task.train)
    with pytest.raises(ValueError, match="other data"):
        run(tmp_path / "own.csv", {**own, "task": other}, seeds=[1])


def test_any_setting_can_vary():
    choices = {
        "hidden_size": [20, 24],
        "degree": [4, 8],
        "steepness": [5.0, 10.0],
        "adaptation_rate": [1e-3, 1e-2],
        "excitatory_fraction": [0.5, 0.8],
        "target_rate": [0.4, "heterogeneous"],
        "ridge": [1e-7, 1e-2],
        "dtype": [torch.float32, "float64"],
        "max_delay": [3, 5],
    }
    for name, values in choices.items():
        grid = {**LENGTHS, "hidden_size": 20, "tuning": "adapt"}
        together = [row["score"] for row in run(grid={**grid, name: values}, seeds=1)]
        alone = [run(grid={**grid, name: value}, seeds=1)[0]["score"] for value in values]
        assert together == pytest.approx(alone, rel=1e-6) and alone[0] != alone[1], name


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {"balanse": 0}}, "did you mean 'balance'"),
        ({"grid": {**GRID, "balance": [0.0, 1.5]}}, "balance"),
        ({"grid": {"balance": []}}, "no values"),
        ({"grid": {"leak": [[0.1, 0.2]]}}, "single values"),
        ({"grid": {"tuning": "magic"}}, "tuning"),
        ({"grid": {"spectral_radius": 0.9}}, "tuning='design'"),
        ({"grid": {"task": "chess"}}, "task"),
        ({"grid": []}, "settings"),
        ({"seeds": 0}, "seeds"),
        ({"seeds": [-1]}, "seeds"),
        ({"batch_size": 0}, "batch_size"),
        ({"device": "abacus"}, "device"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(evaluated, arguments, message):
    with pytest.raises(ValueError, match=message):
        run(**arguments)
    assert evaluated == []


def test_summary_matches_pandas(whole):
    import pandas as pd

    frame = pd.read_csv(whole[1])
    expected = frame.groupby(["tuning", "balance"])["score"].agg(["mean", "sem"])
    for table in (whole[0], frame):
        summary = summarize(table, ["tuning", "balance"])
        assert len(summary) == 4
        for group in summary:
            reference = expected.loc[group["tuning"], group["balance"]].tolist()
            assert [group["mean"], group["standard_error"]] == pytest.approx(reference)


def test_wiring_is_a_column_only_where_it_is_set():
    grid = {"hidden_size": 30, "train_steps": 300, "test_steps": 200, "tuning": "design"}
    (plain,) = sweep(grid, 1, progress=False)
    random, shifted = sweep([grid, grid | {"wiring": "shifted"}], 1, progress=False)
    assert "wiring" not in plain and (random["wiring"], shifted["wiring"]) == ("random", "shifted")
    assert plain["score"] == pytest.approx(random["score"]) != shifted["score"]


def test_the_lock_on_windows_as_far_as_a_mock_of_msvcrt_shows(tmp_path, monkeypatch):
    def locking(descriptor, mode, count):
        region = os.fstat(descriptor).st_ino, os.lseek(descriptor, 0, os.SEEK_CUR), count
        if mode == "unlock" and held.get(region) == descriptor:
            del held[region]
        elif mode == "try" and region not in held:
            held[region] = descriptor
        else:
            raise PermissionError(errno.EACCES, "Permission denied")

    held, path = {}, tmp_path / "rows.csv"
    msvcrt = SimpleNamespace(locking=locking, LK_NBLCK="try", LK_UNLCK="unlock")
    monkeypatch.setitem(sys.modules, "msvcrt", msvcrt)
    monkeypatch.setattr(_journal, "sys", SimpleNamespace(platform="win32"))
    with closing(_journal.Journal(path, ["a"])) as first:
        first.resume([])
        first.append([{"a": 1}])
        with pytest.raises(OSError, match="another sweep"):
            _journal.Journal(path, ["a"])
        ((_, start, _),) = held
        assert start > path.stat().st_size  # so that the rows can be read meanwhile
    assert not held and path.read_text().split() == ["a", "1"]
