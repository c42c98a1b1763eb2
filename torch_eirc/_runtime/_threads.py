"""CPU threads that follow `torch.set_num_threads`, as far as the process has cores to run them.

Numba's own thread pools are either unsafe after a fork or unsafe from several callers at once,
so the kernels release the GIL and run on plain Python threads.
"""

import functools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import torch

from ._openmp import on_torch_threads

Job = TypeVar("Job")

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

_SHORT_JOB = 200_000_000  # operations, for which Ctrl-C can wait
_local = threading.local()
_blas_lock = threading.Lock()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    # Threads start on demand, so the ceiling costs nothing.
    return ThreadPoolExecutor(max(4, os.cpu_count() or 1), thread_name_prefix="torch_eirc")


def _forget_threads() -> None:
    global _blas_lock
    _pool.cache_clear()
    _quota.cache_clear()
    _blas_lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


def _words(*paths: Path) -> list[str]:
    try:
        return [word for path in paths for word in path.read_text().split()]
    except OSError:
        return []


@functools.cache
def _quota() -> float:
    """The cores' worth of time that this process's control groups allow, as in a container."""
    quota = math.inf
    own = [Path(line.split(":", 2)[-1].lstrip("/")) for line in _words(_OWN_CGROUPS)]
    for group in {above for path in own or [Path()] for above in (path, *path.parents)}:
        new, old = _CGROUPS / group, _CGROUPS / "cpu" / group
        limit = _words(new / "cpu.max") or _words(
            old / "cpu.cfs_quota_us", old / "cpu.cfs_period_us"
        )
        if len(limit) == 2 and all(map(str.isdecimal, limit)):  # not "max" or -1
            quota = min(quota, int(limit[0]) / int(limit[1]))
    return quota


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(cores or 1, _quota())))


def thread_count() -> int:
    """Threads free for the caller: 1 inside `for_each`, whose jobs already fill the cores."""
    if getattr(_local, "errors", None) is not None:
        return 1
    return min(torch.get_num_threads(), usable_cores())


def stop_if_abandoned() -> None:
    """Inside a long job of `for_each`: give up if another job failed, or on Ctrl-C."""
    if getattr(_local, "errors", None):
        raise CancelledError


def _help(helper: Future[None], drain: Callable[[], None]) -> None:
    if helper.set_running_or_notify_cancel():
        try:
            drain()
        finally:
            helper.set_result(None)


def for_each(
    work: Callable[[Job], object],
    jobs: Iterable[Job],
    parallel: bool = True,
    cost: float = math.inf,
) -> None:
    """Run `work` on every job, and raise the first error.

    Jobs whose `cost`, in operations, is known to be small run on torch's threads. Of other jobs
    the caller takes the first, and it never waits for an idle thread.
    """
    queue = deque(jobs)
    threads = thread_count() if parallel and len(queue) > 1 else 1
    errors: list[BaseException] = []

    def drain(*claimed: Job) -> None:
        _local.errors = errors
        try:
            for job in claimed:
                work(job)
            while not errors:
                try:
                    job = queue.popleft()
                except IndexError:
                    return
                work(job)
        except BaseException as error:
            errors.append(error)
        finally:
            _local.errors = None

    short = cost < _SHORT_JOB and threads == torch.get_num_threads()
    if threads > 1 and not (short and on_torch_threads(drain)):
        first = queue.popleft()
        helpers: list[Future[None]] = []
        try:
            # The pool takes no work once the main script has ended, and the system may refuse a
            # thread. The jobs then fall to the caller.
            with suppress(RuntimeError):
                for _ in range(min(threads - 1, len(queue))):
                    helpers.append(Future())  # ours, since a `submit` that raised may still run
                    _pool().submit(_help, helpers[-1], drain)
            drain(first)
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        except BaseException as error:
            errors.append(error)
            wait([helper for helper in helpers if not helper.cancel()])
            raise
    if errors:
        raise errors[0]
    for job in queue:  # on one thread, or if a signal kept `drain` from starting
        work(job)


@functools.cache
def blas() -> Any:
    """The BLAS libraries in this process, but for one that torch ships, as it does on ARM."""
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas")
    folder = Path(torch.__file__).resolve().parent
    torchs = {folder, folder.with_name("torch.libs")}
    paths = [library["filepath"] for library in found.info()]
    return found.select(filepath=[p for p in paths if torchs.isdisjoint(Path(p).parents)])


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Hold NumPy's BLAS to `count` threads."""
    # The setting is global, so overlapping callers would restore each other's value.
    with _blas_lock, blas().limit(limits=count):
        yield
