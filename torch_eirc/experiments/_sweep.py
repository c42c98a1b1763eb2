"""A sweep over settings and seeds that can be killed, resumed and spread over processes."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

import torch
from tqdm.auto import tqdm

from .. import __version__
from .._checks import warn
from ..data import Task
from ..metrics._rows import Row
from ..nn.readout._readout import checked_ridge
from ._evaluate import DIAGNOSTICS, SCORES, evaluate
from ._journal import Journal
from ._shards import distributed_map, local_device, on_rank_zero, world
from ._trials import Settings, Trial, batches, expand, layer_of, task_of

FORMAT_VERSION = 1
_MOST_NAMED = 5


def sweep(
    settings: Settings,
    seeds: int | Iterable[int] = 10,
    path: str | os.PathLike[str] | None = None,
    *,
    diagnostics: bool = True,
    device: str | torch.device | None = None,
    batch_size: int = 8,
    progress: bool = True,
) -> list[Row]:
    """Tune, fit and score a reservoir for every combination of settings and seed.

    Under `torchrun`, or with a process group open, every process must make the same call. They
    share the work and all return every row; only process 0 touches the file.

    Args:
        settings: A dict whose list values span a grid, or a list of such dicts. The keys are the
            arguments of `EIReservoirLayer`, with one value for all neurons; those of `make_task`;
            `task` ("memory", another name, or your own `Task`); `tuning` ("none", "adapt" on the
            adaptation split, or "design" for the mean training input); `spectral_radius` (for
            "design"); `ridge` (1e-7); `dtype` ("float64" or "float32"); and `label` (any text,
            copied to the rows). The first value named is the default.
        seeds: How many seeds, counted from 0, or which. A seed fixes the network and the data.
        path: A CSV file that gets the rows as they are finished. The same call resumes it, and a
            call with other settings or seeds is refused.
        diagnostics: Also measure balance, mean rate, entropy, correlation and regime.
        device: Where to run. Under `torchrun`, "cuda" gives each process its own GPU.
        batch_size: Reservoirs in each ensemble. Memory grows with this, not with the sweep.
        progress: Show a progress bar on standard error.

    Returns:
        One dict for each reservoir, with its settings, its `score` on the test split and the
        library's versions. `pandas.DataFrame` accepts the list.

    Example:
        >>> grid = {"balance": [-1.0, 0.0], "hidden_size": 30, "train_steps": 300}
        >>> [(row["seed"], row["balance"]) for row in sweep(grid, seeds=2, progress=False)]
        [(0, -1.0), (0, 0.0), (1, -1.0), (1, 0.0)]
    """
    where, first = local_device(device), world()[0] == 0
    trials = expand(settings, seeds)
    jobs = batches(trials, batch_size)
    planned = _describe(trials)
    stamp = {
        "device": where.type,
        "torch_eirc_version": __version__,
        "torch_version": str(torch.__version__),
        "format_version": FORMAT_VERSION,
    }
    columns = [*planned[0], *SCORES, *(DIAGNOSTICS if diagnostics else ()), *stamp]
    if on_rank_zero(lambda: planned[0]["sweep_id"]) != planned[0]["sweep_id"]:
        raise ValueError("every process must call sweep with the same settings and seeds")

    problems: dict[int, str] = {}

    def run(job: Sequence[int]) -> list[Row]:
        outcomes = evaluate([trials[index] for index in job], where)
        problems.update({k: o.problem for k, o in zip(job, outcomes, strict=True) if o.problem})
        return [
            planned[index] | outcome.score() | (outcome.diagnose() if diagnostics else {}) | stamp
            for index, outcome in zip(job, outcomes, strict=True)
        ]

    with ExitStack() as stack:
        journal = None

        def resume() -> list[Row]:
            nonlocal journal
            if path is None:
                return []
            journal = Journal(Path(path), columns)
            stack.callback(journal.close)
            return journal.resume(planned)

        done = {row["trial"]: row for row in on_rank_zero(resume)}
        # An unfinished batch is rerun whole, so that no result depends on where a kill fell.
        jobs = [job for job in jobs if not done.keys() >= set(job)]
        if not done:
            _check_settings([trial for trial in trials if trial["seed"] == trials[0]["seed"]])
        title = None if path is None else Path(path).stem
        hidden = not (progress and first and jobs)
        bar = tqdm(desc=title, total=len(trials), initial=len(done), unit="run", disable=hidden)
        stack.callback(bar.close)
        for rows in distributed_map(run, jobs):
            fresh = [row for row in rows if row["trial"] not in done]
            if journal is not None:
                journal.append(fresh)
            done.update((row["trial"], row) for row in fresh)
            bar.update(len(fresh))
    _warn_of(problems, planned)
    return [done[index] for index in range(len(trials))]


def _warn_of(problems: dict[int, str], rows: Sequence[Row]) -> None:
    """One warning for each kind, since a sweep may cross a bad region on purpose."""
    for problem in dict.fromkeys(problems.values()):
        found = [rows[index] for index in sorted(problems) if problems[index] == problem]
        names = [
            f"trial {row['trial']} ({row['task']}, {row['label'] or row['tuning']}, "
            f"seed {row['seed']})"
            for row in found[:_MOST_NAMED]
        ]
        others = f" and {len(found) - len(names)} more" if len(found) > len(names) else ""
        warn(f"the reservoir cannot work in {', '.join(names)}{others}: {problem}")


def _check_settings(trials: Sequence[Trial]) -> None:
    """Build each reservoir once, so that a bad value fails now and not hours into the sweep."""
    for trial in trials:
        checked_ridge(trial["ridge"])
        layer_of(trial, task_of(trial), torch.device("cpu"))


def _describe(trials: Sequence[Trial]) -> list[Row]:
    """Return the trials as plain rows, numbered, with a digest of the whole sweep."""
    digest = hashlib.sha256(f"format {FORMAT_VERSION}".encode())
    for task in dict.fromkeys(trial["task"] for trial in trials):
        if isinstance(task, Task):
            scoring = (task.washout, task.metric, task.dt, task.horizon, task.forecast_every)
            digest.update(repr(scoring).encode())
            for series in (*task.adapt, *task.train, *task.test):
                digest.update(series.cpu().double().numpy().tobytes())
    rows = [{**trial, "task": getattr(trial["task"], "name", trial["task"])} for trial in trials]
    for row in rows:
        digest.update(repr(row).encode())
    name = digest.hexdigest()[:12]
    return [{"trial": index, "sweep_id": name, **row} for index, row in enumerate(rows)]
