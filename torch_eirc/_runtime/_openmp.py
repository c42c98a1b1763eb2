"""Short jobs on torch's own OpenMP threads.

Those threads spin for a while after each of torch's operations. In a training step, a thread of our
own would therefore find its core taken, while they are awake and idle.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from typing import Any

import torch

_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PROCESS = os.getpid()  # OpenMP hangs in a forked child


@functools.cache
def _parallel_region() -> Any:
    """The function that compiled OpenMP code calls, if torch has loaded one."""
    if os.name != "posix" or "backend: OpenMP" not in torch.__config__.parallel_info():
        return None
    region = getattr(ctypes.CDLL(None), "GOMP_parallel", None)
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
