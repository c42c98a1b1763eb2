"""CPU threads that follow `torch.set_num_threads`.

Numba's own thread pools are either unsafe after a fork or unsafe from several callers at once,
so the kernels release the GIL and run on plain Python threads.
"""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

Job = TypeVar("Job")

_local = threading.local()
_blas_lock = threading.Lock()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    # Threads start on demand, so the ceiling costs nothing.
    return ThreadPoolExecutor(max(4, os.cpu_count() or 1), thread_name_prefix="torch_eirc")


def _forget_threads() -> None:
    global _blas_lock
    _pool.cache_clear()
    _blas_lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


def thread_count() -> int:
    """Threads free for the caller: 1 inside `for_each`, whose jobs already fill the cores."""
    return 1 if getattr(_local, "busy", False) else torch.get_num_threads()


def for_each(work: Callable[[Job], object], jobs: Iterable[Job], parallel: bool = True) -> None:
    """Run `work` on every job. The caller takes the first and never waits for an idle thread."""
    queue = deque(jobs)
    extra = min(thread_count(), len(queue)) - 1 if parallel else 0
    if extra < 1:
        for job in queue:
            work(job)
        return

    def drain(*claimed: Job) -> None:
        _local.busy = True
        try:
            for job in claimed:
                work(job)
            while True:
                try:
                    job = queue.popleft()
                except IndexError:
                    return
                work(job)
        finally:
            queue.clear()  # after a failure, the others stop too
            _local.busy = False

    first = queue.popleft()
    helpers = [_pool().submit(drain) for _ in range(extra)]
    try:
        drain(first)
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()


@functools.cache
def blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Hold NumPy's BLAS to `count` threads."""
    # The setting is global, so overlapping callers would restore each other's value.
    with _blas_lock, blas().limit(limits=count):
        yield
