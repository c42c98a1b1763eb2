"""Spreading jobs over the processes that torchrun starts. One process needs no set-up."""

import atexit
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from ..nn.execution._distributed import gather, is_distributed

Job = TypeVar("Job")
Result = TypeVar("Result")


def world() -> tuple[int, int]:
    """Return this process's rank and the number of processes, joining torchrun's group if any."""
    launched = "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1
    if launched and dist.is_available() and not dist.is_initialized():
        dist.init_process_group("gloo")  # only rows of results travel, whatever the device
        atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
    return (dist.get_rank(), dist.get_world_size()) if is_distributed() else (0, 1)


def local_device(device: str | torch.device | None) -> torch.device:
    """Return a usable device. Under torchrun a bare "cuda" means this process's own GPU."""
    try:
        chosen = torch.device(device or "cpu")
        if chosen.type == "cuda" and chosen.index is None and "LOCAL_RANK" in os.environ:
            chosen = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.zeros(1, device=chosen).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"device {device!r} is not available; try 'cpu' ({reason})") from error
    return chosen


def distributed_map(function: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
    """Yield `function(job)` for each job, in order, on every process, computing each once.

    An error in one process is raised in all, after the other results of its round.
    """
    rank, size = world()
    if size == 1:
        yield from map(function, jobs)
        return
    for start in range(0, len(jobs), size):
        turn = jobs[start : start + size]
        mine: Any = None
        try:
            mine = function(turn[rank]) if rank < len(turn) else None
        except Exception as error:
            mine = error
        results = gather(mine)
        errors = [result for result in results if isinstance(result, Exception)]
        yield from (result for result in results[: len(turn)] if not isinstance(result, Exception))
        if errors:
            raise mine if isinstance(mine, Exception) else errors[0]


def on_rank_zero(function: Callable[[], Result]) -> Result:
    """Call `function` in process 0 alone, and give every process its result or its error."""
    (result,) = distributed_map(lambda _: function(), [None])
    return result
