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


def large_layer() -> None:
    from torch_eirc import EIReservoirLayer

    start = time.perf_counter()
    layer = EIReservoirLayer(1, 100_000, seed=0)
    layer.design(0.5)
    layer(torch.rand(100, 1))
    print(f"{time.perf_counter() - start:.1f} s, {peak_megabytes():,.0f} MB for the whole process")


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


def measure(title: str, job: str, **environment: str) -> None:
    print(f"{title}: ", end="", flush=True)
    subprocess.run([sys.executable, __file__, job], env=os.environ | environment, check=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        globals()[sys.argv[1]]()
    else:
        with tempfile.TemporaryDirectory() as cache:
            measure("first process ever", "start_up", NUMBA_CACHE_DIR=cache)
            measure("second process", "start_up", NUMBA_CACHE_DIR=cache)
            measure("100,000 neurons, compiling too", "large_layer", NUMBA_CACHE_DIR=cache)
        measure("fit", "long_fit")
        measure("dense matrix product", "ceiling")
