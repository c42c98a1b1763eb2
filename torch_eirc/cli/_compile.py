"""`torch-eirc compile`: fill the cache of CPU kernels, by small calls that use them all."""

import argparse
import importlib.util
import itertools
import warnings
from collections.abc import Callable

import numpy as np
import torch

from ..auto.classify._classify import auto_classify
from ..data._tasks import make_task
from ..kernels.cpu._cache import compilations
from ..kernels.cpu._team import compile_assistant
from ..kernels.cpu.reservoir._layouts import layouts_of, member_arrays
from ..nn.layer._layer import WIRINGS, EIReservoirLayer
from ..nn.models._computer import ReservoirComputer
from ..nn.readout._readout import RidgeReadout
from ..nn.recurrent._lstm import EIReservoirLSTM
from ..nn.state._buffers import network_of

_DTYPES = torch.float32, torch.float64
_SIZE = 100
_SERIES = np.sin(np.arange(40.0))[:, None]


def run(command: str, arguments: list[str]) -> None:
    """Compile whatever the cache lacks, and fail if it cannot be saved."""
    argparse.ArgumentParser(
        prog=f"torch-eirc {command}",
        description="Compile the CPU kernels and cache them, so that no later process has to.",
        epilog="NUMBA_CACHE_DIR chooses the folder. NUMBA_CPU_NAME and NUMBA_CPU_FEATURES choose "
        "a processor other than this one.",
    ).parse_args(arguments)

    groups: dict[str, Callable[[], None]] = {
        "tasks": _tasks,
        "layers, models and streams": _reservoirs,
        "EIReservoirLSTM and EIReservoirRNN": _recurrent,
        "auto_classify": _classifier,
    }
    if importlib.util.find_spec("pandas"):  # without which nothing can call its kernels
        groups["forecast"] = _forecast
    for name, use in groups.items():
        before = len(compilations)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # advice on these toy models would mislead
            use()
        new = compilations[before:]
        if problem := next(filter(None, new), None):
            raise OSError(
                f"cannot save the kernels ({problem}); set NUMBA_CACHE_DIR to a folder with room"
            )
        print(f"{name}: {f'{len(new)} compiled' if new else 'already cached'}", flush=True)


def _tasks() -> None:
    for name in ("narma10", "mackey-glass", "lorenz"):
        make_task(name)


def _reservoirs() -> None:
    for dtype, wiring in itertools.product(_DTYPES, WIRINGS):
        layer = EIReservoirLayer(1, _SIZE, wiring=wiring, seed=0, dtype=dtype)
        series = torch.tensor(_SERIES, dtype=dtype)
        layer(series.clone().requires_grad_())[0].sum().backward()
        layer.adapt(series)
        for readout_dtype in _DTYPES:
            model = ReservoirComputer(layer, RidgeReadout(_SIZE, 1, 1.0, dtype=readout_dtype))
            model.fit(series[:-1], series[1:]).forecast(series, 2)
            model.stream(forgetting=0.9).step(series[0], series[1])
        # No small call shares its steps between threads.
        reservoir = layouts_of(member_arrays(network_of(layer), 0)).quickest()
        lanes, x, v = reservoir.work_arrays(1)
        compile_assistant((reservoir.matrix, x, v, lanes))


def _recurrent() -> None:
    for dtype in _DTYPES:
        lstm = EIReservoirLSTM(1, 8, seed=0, dtype=dtype)
        lstm(torch.tensor(_SERIES, dtype=dtype))[0].sum().backward()


def _classifier() -> None:
    sequences = _SERIES.reshape(4, -1)
    auto_classify(sequences, [0, 0, 1, 1], seed=0).double().predict(sequences)


def _forecast() -> None:
    from ..forecasting._forecast import forecast

    forecast(_SERIES[:, 0], 2)
