"""Torch's own OpenMP threads: short jobs on them, and doing without them.

Those threads spin for a while after each of torch's operations. In a training step, a thread of our
own would therefore find its core taken, while they are awake and idle.
"""

import ctypes
import functools
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PROCESS = os.getpid()  # OpenMP hangs in a forked child


def _uses_openmp() -> bool:
    return os.name == "posix" and "backend: OpenMP" in torch.__config__.parallel_info()


@functools.cache
def _parallel_region() -> Any:
    """The function that compiled OpenMP code calls, if torch has loaded one."""
    region = getattr(ctypes.CDLL(None), "GOMP_parallel", None) if _uses_openmp() else None
    if region is not None:
        region.argtypes = _Body, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
        region.restype = None
    return region


def would_hang() -> bool:
    """Whether torch's threads may be the dead ones of a parent process."""
    return os.getpid() != _PROCESS and torch.get_num_threads() > 1


def on_torch_threads(body: Callable[[], None]) -> bool:
    """Call `body`, which must not raise, on each of them; or return False if that cannot be."""
    if would_hang() or (region := _parallel_region()) is None:
        return False
    # All of them, since a team of another size would be built anew.
    region(_Body(lambda _: body()), None, torch.get_num_threads(), 0)
    return True


@functools.cache
def _torch_library() -> Any:
    """Torch's CPU library, through which its own OpenMP and MKL are found, or None."""
    paths = Path(torch.__file__).parent.glob("lib/libtorch_cpu.*") if _uses_openmp() else ()
    for path in paths:
        with suppress(OSError):
            if hasattr(library := ctypes.CDLL(str(path)), "omp_set_num_threads"):
                return library
    return None


@contextmanager
def single_threaded() -> Iterator[None]:
    """Run the caller's torch operations on its thread alone, where torch's build allows it.

    OpenMP and MKL keep a count for each thread. `torch.set_num_threads` would also change the one
    that other threads start with.
    """
    threads = torch.get_num_threads()  # first, since torch sets a thread's counts at its first use
    with ExitStack() as stack:
        if threads > 1 and (library := _torch_library()) is not None:
            stack.callback(library.omp_set_num_threads, threads)
            library.omp_set_num_threads(1)
            if set_mkl := getattr(library, "MKL_Set_Num_Threads_Local", None):
                stack.callback(set_mkl, set_mkl(1))  # it returns the earlier count
        yield
