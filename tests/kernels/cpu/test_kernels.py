"""The fused back end's shortcuts, and its life among threads and processes."""

import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from equations import Equations, close, rand, varied_layer

import torch_eirc
from torch_eirc import EIReservoirLayer
from torch_eirc._runtime import _threads
from torch_eirc.kernels.cpu import _team
from torch_eirc.kernels.cpu.reservoir import _parallel_in_time, _reservoir


def step_by_step(layer, inputs):
    """The same run in parts too short to be cut into pieces."""
    state, parts = None, []
    for part in inputs.split(500):
        rates, state = layer(part, state)
        parts.append(rates)
    return torch.cat(parts), state


@pytest.fixture
def finished(monkeypatch):
    """For each attempt at running in pieces, whether its seams closed."""
    outcomes, overlap = [], _parallel_in_time._overlap

    def spy(reservoir, inputs, *rest):
        done = overlap(reservoir, inputs, *rest)
        outcomes.append(done == len(inputs))
        return done

    monkeypatch.setattr(_parallel_in_time, "_overlap", spy)
    return outcomes


@pytest.mark.parametrize(("steps", "radius"), [(1501, 0.7), (3001, 0.93), (40_003, 0.99)])
def test_a_long_sequence_in_pieces_equals_the_serial_run(steps, radius, finished):
    layer, inputs = varied_layer(input_spread=0.02), rand(steps, 2)
    layer.design(0.5, radius)
    for actual, expected in zip(layer(inputs), step_by_step(layer, inputs), strict=True):
        close(actual, expected, 1e-13)
    assert finished == [True]


@pytest.mark.parametrize("probe", [True, False], ids=["seen at once", "seen at the seams"])
def test_a_reservoir_that_never_forgets_runs_serially(probe, finished, monkeypatch):
    # A self-exciting neuron latches: a pulse early on decides its state for good.
    latch = torch.tensor([1.0, 0.0]).double().diag()
    layer = EIReservoirLayer.from_weights(latch, torch.ones(2, 1), threshold=0.5)
    inputs = torch.zeros(4000, 1, dtype=torch.float64)
    inputs[0], inputs[200] = -1, 2
    if probe:
        layer, inputs = varied_layer(leak=0.9999, weight_scale=0, input_spread=0.001), rand(4000, 2)
    close(layer(inputs)[0], Equations(layer).run(inputs)[0])
    assert finished == ([] if probe else [False])


def test_nan_in_a_long_sequence_spoils_all_that_follows():
    layer, inputs = varied_layer(), rand(4000, 2)
    layer.design(0.5, 0.7)
    inputs[1000] = torch.nan
    rates = layer(inputs)[0]
    assert rates[:1000].isfinite().all()
    assert rates[1010:].isnan().all()


def test_results_do_not_depend_on_the_thread_count(threads, monkeypatch):
    monkeypatch.setattr(_team, "_VISITS_PER_SHARE", 100)
    monkeypatch.setattr(_reservoir, "_WORTH_A_THREAD", 0)
    monkeypatch.setattr(_threads, "usable_cores", lambda: 3)
    samples, results = [rand(300, 2), rand(3000, 2), rand(5, 60, 2), rand(41, 20, 2)], []
    for count in (1, 2, 3):
        threads(count)
        layer = varied_layer(size=70)
        layer.design(0.5, 0.8)
        results.append([layer(x)[0] for x in samples] + [layer.adapt(x) for x in samples])
    for other in results[1:]:
        assert all(map(torch.equal, other, results[0]))


@pytest.mark.parametrize("count", [1, 2])
def test_kernels_obey_set_num_threads(count, threads, monkeypatch):
    used, call, meeting = set(), _reservoir.Reservoir.call, threading.Barrier(count)

    def spy(*arguments):
        if threading.get_ident() not in used:
            used.add(threading.get_ident())
            meeting.wait(timeout=600)
        call(*arguments)

    monkeypatch.setattr(_reservoir.Reservoir, "call", spy)
    monkeypatch.setattr(_threads, "usable_cores", lambda: 2)
    threads(count)
    EIReservoirLayer(1, seed=0)(torch.rand(128, 20, 1))
    assert len(used) == count


def test_one_layer_from_several_threads(threads):
    threads(2)
    layer, batches = EIReservoirLayer(1, 2000, seed=0), [torch.rand(n, 40, 1) for n in (1, 40) * 4]
    expected = [layer(batch)[0] for batch in batches]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(lambda batch: layer(batch)[0], batches), expected))


def test_recycled_memory_never_overwrites_a_result_in_use():
    layer = EIReservoirLayer(1, seed=0)
    view = layer(torch.rand(32, 100, 1))[0][3].numpy()[5:]
    kept = view.copy()
    for _ in range(3):
        layer(torch.rand(32, 100, 1))
    assert (view == kept).all()


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods()[:2])
def test_workers_started_after_the_kernels_have_run(method, threads):
    threads(2)
    layer, inputs = EIReservoirLayer(1, 200, seed=0), torch.rand(64, 100, 1)
    expected = layer(inputs)
    loader = torch.utils.data.DataLoader(
        [inputs], None, num_workers=1, collate_fn=layer, multiprocessing_context=method, timeout=600
    )
    assert all(map(torch.equal, next(iter(loader)), expected))


def python(script, **environment):
    result = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | environment,
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def test_import_is_light_and_a_second_process_reuses_the_kernels():
    EIReservoirLayer(1, 20)(torch.rand(5, 1))
    script = """
import sys, torch, torch_eirc
heavy = "lightning torchmetrics numba pandas matplotlib scipy torch._dynamo".split()
print([name for name in heavy if name in sys.modules])
torch_eirc.EIReservoirLayer(1, 20)(torch.rand(5, 1))
from torch_eirc.kernels.cpu.reservoir._loops import run_group
stats = run_group.stats
print(len(stats.cache_hits), len(stats.cache_misses), "torch._dynamo" in sys.modules)
"""
    assert python(script).splitlines() == ["[]", "1 0 False"]


def test_a_read_only_install_on_a_cpu_without_wide_vectors():
    # Permissions do not bind root, so the refusal to write is made at Numba's own check.
    script = """
from numba.core import caching
def refuse(self):
    raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
from equations import *
layer = varied_layer("numba")
for inputs in (rand(1, 9, 2), rand(5, 9, 2), rand(16, 9, 2)):
    close(layer(inputs)[0][-1], Equations(layer).run(inputs[-1])[0])
from torch_eirc.kernels.cpu.reservoir._loops import run_group
print(run_group.stats.cache_path)
"""
    assert python(script, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="") == "None"


def test_every_export_resolves():
    assert all(getattr(torch_eirc, name) is not None for name in torch_eirc.__all__)
    assert set(torch_eirc.__all__) <= set(dir(torch_eirc))
    with pytest.raises(AttributeError, match="no attribute"):
        torch_eirc.missing  # noqa: B018
