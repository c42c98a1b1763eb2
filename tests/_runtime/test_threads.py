"""The package among a program's own threads, and at its end."""

import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info

import torch_eirc
from torch_eirc import auto_classify


def test_calls_after_the_main_script_has_ended():
    script = """
import atexit, os, threading, torch, torch_eirc
os.sched_getaffinity = lambda _: range(2)
torch.set_num_threads(2)
layer, inputs = torch_eirc.EIReservoirLayer(1, 200, seed=0), torch.rand(64, 200, 1)
expected = layer(inputs)[0]
def call(when):
    threading.main_thread().join() if when == "thread" else None
    print(when, torch.equal(layer(inputs)[0], expected))
atexit.register(call, "atexit")
threading.Thread(target=call, args=["thread"]).start()
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=600
    )
    assert run.stdout.splitlines() == ["thread True", "atexit True"], run.stderr


def test_a_job_that_a_refused_thread_left_in_the_pool_is_waited_for(threads, monkeypatch):
    """`submit` queues its work before it starts a thread, so another one may still take it up."""
    from torch_eirc._runtime import _threads

    class Exhausted(ThreadPoolExecutor):
        def submit(self, *work):
            super().submit(*work)
            assert taken.wait(60)
            raise RuntimeError("can't start new thread")

    def work(job):
        if job:
            taken.set()
            returned.wait(0.2)
        done.append(job)

    taken, returned, done = threading.Event(), threading.Event(), []
    threads(2)
    monkeypatch.setattr(_threads, "usable_cores", lambda: 2)
    with Exhausted(1) as pool:
        monkeypatch.setattr(_threads, "_pool", lambda: pool)
        _threads.for_each(work, range(2))
        finished = sorted(done)
        returned.set()
    assert finished == [0, 1]


def test_a_thread_that_starts_during_a_small_job_keeps_all_of_torchs_threads(threads, monkeypatch):
    def spy(sequences, *rest):
        with ThreadPoolExecutor(1) as new:
            seen.add((torch.get_num_threads(), new.submit(torch.get_num_threads).result()))
        return padded(sequences, *rest)

    ragged = sys.modules[auto_classify.__module__].Ragged
    seen, padded = set(), ragged.padded
    monkeypatch.setattr(ragged, "padded", spy)
    threads(3)
    before = torch.__config__.parallel_info()
    sequences = np.random.default_rng(0).normal(size=(8, 20))
    auto_classify(sequences, [0, 1] * 4, seed=0).predict(sequences)
    own, others = map(set, zip(*seen, strict=True))
    assert others == {3}
    if sys.platform == "linux" and "backend: OpenMP" in before:
        assert own == {1}
    assert torch.__config__.parallel_info() == before


def test_no_setting_of_torch_is_changed_anywhere():
    calls = r"(set_\w+|use_deterministic_algorithms|manual_seed\w*|seed)\("
    setting = re.compile(rf"(?<!>>> )\btorch\.(\w+\.)*{calls}|torch\.backends\.[\w.]+ = ")
    sources = Path(torch_eirc.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if setting.search(path.read_text("utf-8"))] == []


def test_a_blas_that_torch_ships_is_not_limited_with_numpys(monkeypatch):
    from torch_eirc._runtime._threads import blas

    def paths():
        return {library["filepath"] for library in blas.__wrapped__().info()}

    loaded = {each["filepath"] for each in threadpool_info() if each["user_api"] == "blas"}
    numpys = {path for path in loaded if "numpy" in Path(path).parent.name}
    if not numpys:
        pytest.skip("this NumPy ships no BLAS")
    assert numpys <= paths() and not any(Path(path).parent.name == "torch.libs" for path in paths())
    monkeypatch.setattr(torch, "__file__", min(numpys))  # as if it lay in torch's folder
    assert paths().isdisjoint(numpys)
