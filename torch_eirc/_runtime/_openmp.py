"""Short jobs on torch's own OpenMP threads.

Those threads spin for a while after each of torch's operations. In a training step, a thread of our
own would therefore find its core taken, while they are awake and idle.
"""

import ctypes
import functools
import os
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import torch

from ._threads import Job, for_each, thread_count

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


def for_each_brief(work: Callable[[Job], object], jobs: Iterable[Job]) -> None:
    """`for_each` for jobs so short that Ctrl-C can wait for them."""
    queue, threads = deque(jobs), torch.get_num_threads()
    shareable = len(queue) > 1 and thread_count() == threads > 1 and os.getpid() == _PROCESS
    if not shareable or (region := _parallel_region()) is None:
        for_each(work, queue)
        return
    errors: list[BaseException] = []

    def drain(_: object) -> None:
        try:
            while not errors:
                try:
                    job = queue.popleft()
                except IndexError:
                    return
                work(job)
        except BaseException as error:  # ctypes would only print it
            errors.append(error)

    region(_Body(drain), None, threads, 0)  # a team of another size would be built anew
    if errors:
        raise errors[0]
    for job in queue:  # left only if a signal kept `drain` from starting
        work(job)
