"""Time and peak memory at large sizes, the cost of starting up, and this machine's ceilings.

    python examples/benchmarks/scale.py

Each measurement has a process of its own, so that its peak memory is its own. Linux or macOS.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
import torch


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def start_up() -> None:
    start = time.perf_counter()
    import torch_eirc

    imported = time.perf_counter()
    torch_eirc.EIReservoirLayer(1, seed=0)(torch.rand(10, 1))
    print(f"import {imported - start:.2f} s, first forward {time.perf_counter() - imported:.1f} s")


def first_call(name: str) -> None:
    """A training step of a recurrent module, or a whole call on a little data."""
    import torch_eirc

    call, waves = getattr(torch_eirc, name), np.sin(np.outer(np.linspace(0.2, 1, 40), range(200)))
    start = time.perf_counter()
    if name == "forecast":
        call(waves[9] + np.random.default_rng(0).normal(0, 0.1, 200), 12)
    elif name == "auto_classify":
        call(waves[:, :60], [0] * 20 + [1] * 20, seed=0).predict(waves[:, :60])
    else:
        call(8, 64)(torch.randn(50, 32, 8))[0].square().mean().backward()
    print(f"{time.perf_counter() - start:.1f} s")


def large_layer(neurons: str, wiring: str) -> None:
    from torch_eirc import EIReservoirLayer

    start = time.perf_counter()
    layer = EIReservoirLayer(1, int(neurons), wiring=wiring, seed=0)
    layer.design(0.5)
    rates, _ = layer(torch.rand(100, 1))
    seconds, peak = time.perf_counter() - start, peak_megabytes()
    print(f"{seconds:.1f} s, {peak:,.0f} MB for the whole process, mean rate {rates.mean():.3f}")


def long_stream(forgetting: str) -> None:
    """A million steps of learning a noisy target, against the solution for all of them at once."""
    from torch_eirc import EIReservoirLayer, ReservoirComputer, RidgeReadout

    layer = EIReservoirLayer(1, seed=0, dtype=torch.float64)
    layer.design(0.5)
    online, batch = (
        ReservoirComputer(layer, RidgeReadout(500, 1, dtype=torch.float64)) for _ in range(2)
    )
    inputs, noise = np.random.default_rng(0).random((2, 1_001_000, 1))
    targets = np.roll(inputs, 1) * np.roll(inputs, 5) + 0.1 * noise
    stream, peaks = online.stream(forgetting=float(forgetting)), []
    for step in range(1_000_000):
        stream.step(inputs[step], targets[step])
        if step in (1000, 999_999):
            peaks.append(peak_megabytes())
    _, state = batch.partial_fit(inputs[:-1000], targets[:-1000], forgetting=float(forgetting))
    outputs = np.array([stream.step(x) for x in inputs[-1000:]])
    gap = np.abs(outputs - batch.predict(inputs[-1000:], state).numpy()).max()
    print(f"the next 1,000 outputs differ by {gap:.1e}; memory grew by {np.ptp(peaks):.1f} MB")


def long_fit() -> None:
    from torch_eirc import EIReservoirLayer, ReservoirComputer, RidgeReadout

    layer = EIReservoirLayer(1, seed=0, dtype=torch.float64)
    layer.design(0.5)
    model = ReservoirComputer(layer, RidgeReadout(500, 1, dtype=torch.float64))
    series = torch.rand(1_000_001, 1, dtype=torch.float64)
    model.fit(series[:20], series[1:21])  # loads Numba, which is no part of the fit
    before, seconds = peak_megabytes(), {100_000: [], 1_000_000: []}
    for steps in (100_000, 1_000_000) * 3:
        start = time.perf_counter()
        model.fit(series[:steps], series[1 : steps + 1])
        seconds[steps].append(time.perf_counter() - start)
    short, long = map(np.median, seconds.values())
    print(
        f"100,000 steps {short:.2f} s, 1,000,000 steps {long:.1f} s ({long / short:.1f} times), "
        f"{peak_megabytes() - before:.0f} MB beyond the data"
    )


def ceiling() -> None:
    """A large dense product is as near as code gets to the peak rate of multiply-adds."""
    matrix, seconds = np.random.default_rng(0).random((2000, 2000)), []
    for _ in range(7):
        start = time.perf_counter()
        matrix @ matrix.T.copy()
        seconds.append(time.perf_counter() - start)
    print(f"{2000**3 / np.median(seconds) / 1e9:.0f} billion float64 multiply-adds a second")


def measure(title: str, *job: str, **environment: str) -> None:
    print(f"{title}: ", end="", flush=True)
    subprocess.run([sys.executable, __file__, *job], env=os.environ | environment, check=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        globals()[sys.argv[1]](*sys.argv[2:])
    else:
        with tempfile.TemporaryDirectory() as cache:
            measure("first process ever", "start_up", NUMBA_CACHE_DIR=cache)
            measure("second process", "start_up", NUMBA_CACHE_DIR=cache)
            for size in (("100000", "random"), ("1000000", "shifted")):
                measure(" neurons, ".join(size), "large_layer", *size, NUMBA_CACHE_DIR=cache)
        for name in ("EIReservoirLSTM", "EIReservoirRNN", "auto_classify", "forecast"):
            with tempfile.TemporaryDirectory() as cache:
                for title in ("first call ever", "in a second process"):
                    measure(f"{name}, {title}", "first_call", name, NUMBA_CACHE_DIR=cache)
        measure("fit", "long_fit")
        for forgetting in ("1", "0.999"):
            measure(f"stream, forgetting {forgetting}", "long_stream", forgetting)
        measure("dense matrix product", "ceiling")
