"""`torch-eirc check`: verify and time the back ends on a device, for a bug report."""

import argparse
import platform
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from importlib import import_module

import torch

from .. import __version__
from .._checks import device_of, whole_number
from ..diagnostics._agreement import PATHS, TOLERANCE, Setup, backends_on, difference
from ..diagnostics._timing import CASES, GRU, LSTM, RECURRENT, seconds, training_seconds
from ..functional._network import precise_device

_FIRST_COLUMN, _COLUMN = 28, 16


def run(command: str, arguments: list[str]) -> None:
    """Parse the arguments and print the report, a row at a time. Raises if a check fails."""
    parser = argparse.ArgumentParser(
        prog=f"torch-eirc {command}",
        description="Verify each back end on a device against the CPU, and time it.",
    )
    add = parser.add_argument
    add("--device", help="a torch device, such as cuda; default: the GPU, if there is one")
    add("--hidden-size", type=int, default=500, metavar="N", help="neurons; default: %(default)s")
    add("--steps", type=int, default=200, metavar="T", help="in a timed call; default: %(default)s")
    add("--no-timing", action="store_true", help="only verify")
    options = parser.parse_args(arguments)
    device = _device(options.device)
    size = whole_number("--hidden-size", options.hidden_size, 2)
    steps = whole_number("--steps", options.steps)

    print(_machine(device))
    problems: list[str] = []
    _print_agreement(device, size, problems)
    if not options.no_timing:
        _print_timings(device, size, steps, problems)
    if problems:
        print("\nProblems", *(f"- {problem}" for problem in dict.fromkeys(problems)), sep="\n")
        raise ValueError(f"{len(problems)} checks failed; paste this output into a bug report")
    print("\nAll checks passed.")


def _device(name: str | None) -> torch.device:
    if name is None:
        other = "mps" if torch.backends.mps.is_available() else "cpu"
        name = "cuda" if torch.cuda.is_available() else other
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"--device: torch cannot compute on {name!r}: {reason}") from error
    return device_of(name)


def _machine(device: torch.device) -> str:
    libraries = ", ".join(f"{name} {_version(name)}" for name in ("torch", "triton", "numba"))
    lines = [
        f"torch-eirc {__version__}, {libraries}",
        f"Python {platform.python_version()} on {platform.platform()}",
        f"Device {device}; CPU threads: {torch.get_num_threads()}",
    ]
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        lines.append(
            f"{gpu.name}, capability {gpu.major}.{gpu.minor}, {gpu.multi_processor_count} "
            f"multiprocessors, {gpu.total_memory / 1e9:.0f} GB, {toolkit}"
        )
    return "\n".join(lines)


def _version(library: str) -> str:
    try:
        return import_module(library).__version__
    except Exception:  # a broken install is what a report should show
        return "unavailable"


def _print_agreement(device: torch.device, size: int, problems: list[str]) -> None:
    dtypes = list(TOLERANCE) if precise_device(device) == device else [torch.float32]
    setups = [Setup(name, device, dtype, size) for name in backends_on(device) for dtype in dtypes]
    limits = " and ".join(f"{TOLERANCE[dtype]:.0e}" for dtype in dtypes)
    print(f"\nDifference from float64 on the CPU at {size} neurons; at most {limits} passes")
    _print_row("", [_title(setup) for setup in setups])
    for path in PATHS:
        cells = [partial(_agreement, path, setup, problems) for setup in setups]
        _print_row(path, [_attempt(cell, problems) for cell in cells])


def _title(setup: Setup) -> str:
    return f"{setup.backend} {str(setup.dtype).removeprefix('torch.')}"


def _agreement(path: str, setup: Setup, problems: list[str]) -> str:
    found = difference(path, setup)
    if found <= TOLERANCE[setup.dtype]:
        return f"{found:.0e}"
    problems.append(f"{path}: {_title(setup)} differs by {found:.2g}")
    return f"{found:.0e} FAILED"


def _print_timings(device: torch.device, size: int, steps: int, problems: list[str]) -> None:
    # On the CPU, Triton is an interpreter, whose time says nothing.
    names = ["torch"] if device.type == "cpu" else backends_on(device)
    contenders = {name: (name, device) for name in [*names, GRU]}
    contenders["CPU kernels"] = "numba", torch.device("cpu")
    print(f"\nMilliseconds for {steps} steps of {size} neurons in float32")
    _print_row("", list(contenders))
    for action, batch in CASES:
        calls = [partial(seconds, action, batch, *who, size, steps) for who in contenders.values()]
        _print_times(f"{action}, batch {batch}", calls, problems)

    contenders = {LSTM if name == GRU else name: who for name, who in contenders.items()}
    contenders[LSTM] = LSTM, device
    print("\nThe same for a training step on 32 sequences, with as many inputs")
    _print_row("", list(contenders))
    for kind in RECURRENT:
        step = partial(training_seconds, kind, 32, size=size, steps=steps)
        _print_times(kind.__name__, [partial(step, *who) for who in contenders.values()], problems)


def _print_times(
    label: str, cells: Iterable[Callable[[], float | None]], problems: list[str]
) -> None:
    _print_row(label, [_attempt(partial(_milliseconds, cell), problems) for cell in cells])


def _milliseconds(measure: Callable[[], float | None]) -> str:
    taken = measure()
    return "-" if taken is None else f"{1000 * taken:.2f}"


def _attempt(cell: Callable[[], str], problems: list[str]) -> str:
    """One cell's text. Its failure is noted, and does not hide the other cells."""
    try:
        return cell()
    except Exception as error:
        problems.append(f"{type(error).__name__}: {' '.join(str(error).split())}")
        return "FAILED"


def _print_row(label: str, cells: Sequence[str]) -> None:
    row = label.ljust(_FIRST_COLUMN) + "".join(cell.ljust(_COLUMN) for cell in cells)
    print(row.rstrip(), flush=True)
