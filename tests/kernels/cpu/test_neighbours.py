"""The CPU kernels beside the rest of a process: Ctrl-C, the cores on offer, and their cache."""

import _thread
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from equations import Equations, close, rand, varied_layer

import torch_eirc
from torch_eirc import ReservoirComputer, RidgeReadout
from torch_eirc._runtime import _threads
from torch_eirc.kernels.cpu import _jit, _team
from torch_eirc.kernels.cpu._ellpack import pack
from torch_eirc.kernels.cpu.reservoir import _fused, _reservoir


@pytest.fixture
def short_chunks(monkeypatch):
    monkeypatch.setattr(_reservoir, "_VISITS_PER_CHUNK", 5000)


@pytest.fixture
def keyboard():
    """A process that was started in the background ignores the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("batch", [1, 5])
def test_chunks_do_not_change_a_result(batch, monkeypatch):
    def results():
        layer, inputs = varied_layer(), series.clone().requires_grad_()
        first = torch.zeros(batch, 37, dtype=torch.float64, requires_grad=True)
        rates, last = layer(inputs, first)
        grads = torch.autograd.grad(rates.square().sum() + last.sum(), (inputs, first))
        model = ReservoirComputer(layer, RidgeReadout(37, 2, 1.0).double()).fit(series, series)
        return rates, *grads, model.forecast(series, 20), layer.adapt(series), layer.link_weight

    series = rand(batch, 40, 2)
    whole = results()
    monkeypatch.setattr(_reservoir, "_VISITS_PER_CHUNK", 5000)
    assert all(map(torch.equal, results(), whole))


@pytest.mark.parametrize("batch", [1, 64])
@pytest.mark.parametrize("name", ["run", "adapt"])
def test_ctrl_c_ends_a_call_after_the_chunk_under_way(
    name, batch, short_chunks, keyboard, threads, monkeypatch
):
    module, loop = (_reservoir, "run_group") if name == "run" else (_fused, "adapt_groups")
    original, done, pressed = getattr(module, loop), [], threading.Event()

    def spy(work, sequences, *rest):
        if threading.current_thread() is not threading.main_thread():
            pressed.wait(60)
        elif len(done) == 3:
            pressed.set()
            _thread.interrupt_main()
        original(work, sequences, *rest)
        done.append(sequences.stop - sequences.start)

    monkeypatch.setattr(module, loop, spy)
    monkeypatch.setattr(_reservoir, "_WORTH_A_THREAD", 0)
    threads(2)
    layer, inputs = varied_layer(), rand(batch, 1400, 2)
    with pytest.raises(KeyboardInterrupt):
        (layer if name == "run" else layer.adapt)(inputs)
    assert 0 < sum(done) < 700
    assert torch.equal(layer.link_weight, varied_layer().link_weight)


def test_a_failure_in_one_thread_stops_the_others(threads, monkeypatch):
    monkeypatch.setattr(_threads, "usable_cores", lambda: 2)
    threads(2)

    def work(job):
        if job:
            raise KeyError("the real cause")
        for _ in range(6000):
            _threads.stop_if_abandoned()
            threading.Event().wait(0.01)
        finished.append(job)

    finished = []
    with pytest.raises(KeyError, match="the real cause"):
        _threads.for_each(work, range(2))
    assert not finished


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_threads_follow_the_affinity(threads):
    cores = os.sched_getaffinity(0)
    threads(4)
    try:
        os.sched_setaffinity(0, [min(cores)])
        assert _threads.thread_count() == 1
    finally:
        os.sched_setaffinity(0, cores)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu.max": "250000 100000"}, 3),
        ({"job/cpu.max": "20000 100000", "job/step/cpu.max": "400000 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
    ],
)
def test_threads_follow_the_quota(files, cores, tmp_path, monkeypatch):
    for name, text in (files | {"own": "0::/job/step"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_threads, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_threads, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(_threads, "_quota", _threads._quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert _threads.usable_cores() == cores


def test_an_assistant_leaves_when_no_step_comes():
    entries = [np.zeros(1, kind) for kind in (np.int32, np.int32, float, bool)]
    matrix, (x, v) = pack(*entries, np.zeros(16))[0], np.zeros((2, 1, 16))
    team = np.zeros(_team._CLAIMS + 2 * _team._GAP, np.int64)
    team[_team._PATIENCE] = 1000
    assistant = threading.Thread(target=_team._assist, args=(matrix, x, v, 1, team, 1), daemon=True)
    assistant.start()
    assistant.join(120)
    left, team[_team._STEP] = not assistant.is_alive(), -1
    assert left


def test_a_leader_without_patience_finishes_alone(threads, monkeypatch):
    monkeypatch.setattr(_team, "_VISITS_PER_SHARE", 100)
    monkeypatch.setattr(_team, "_SPINS_PER_VISIT", 0)
    threads(2)
    layer, inputs = varied_layer(), rand(300, 2)
    close(layer(inputs)[0], Equations(layer).run(inputs)[0])


def test_a_change_to_an_inlined_part_is_compiled_anew(tmp_path):
    """A kernel of the copy's own, so that only a small one has to be compiled, twice."""
    package = tmp_path / "torch_eirc"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(torch_eirc.__file__).parent, package, ignore=ignored)
    (vector,) = package.rglob("_simd.py")
    (vector.parent / "_probe.py").write_text(
        "from ._jit import loop\nfrom ._simd import HEIGHT\nprobe = loop(lambda: HEIGHT)\n"
    )
    module = ".".join(vector.parent.relative_to(tmp_path).parts)
    command = [sys.executable, "-c", f"from {module}._probe import probe; print(probe())"]

    def height():
        return int(subprocess.check_output(command, cwd=tmp_path, timeout=600))

    assert height() == 8
    assert list(tmp_path.rglob("*.nbi")) or os.environ.get("NUMBA_CACHE_DIR")
    vector.write_text(vector.read_text().replace("HEIGHT = 8", "HEIGHT = 16"))
    assert height() == 16


def test_the_cache_key_covers_every_file_that_the_loops_take_constants_from():
    folder = Path(_jit.__file__).parent
    sources = [path.read_text("utf-8") for path in folder.rglob("*.py")]
    compiled = [source for source in sources if re.search(r"^from \.+_jit import", source, re.M)]
    constants = r"^from \.+(functional[\w.]*) import .*\b[A-Z_]{2,}\b"
    homes = re.findall(constants, "".join(compiled), re.M)
    outside = {folder.parents[1] / f"{home.replace('.', '/')}.py" for home in homes}
    assert compiled and {*outside, *folder.rglob("*.py")} == set(_jit._FILES)
