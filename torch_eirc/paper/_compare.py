"""The paper's five variants, side by side."""

import statistics
from collections.abc import Iterable, Sequence
from typing import Any

import torch

from ..experiments._sweep import sweep
from ..metrics._rows import Row, mean_and_error, select
from ._presets import TASKS, VARIANTS, preset

DEFAULT_SEEDS = 3


def variant_settings(
    tasks: Iterable[str], variants: Iterable[str] = VARIANTS, **overrides: Any
) -> list[Row]:
    """Return the presets as a sweep's settings, each labelled with its variant."""
    return [{**preset(t, v), "label": v, **overrides} for t in tasks for v in variants]


def compare(
    tasks: str | Sequence[str] = tuple(TASKS),
    seeds: int | Iterable[int] = DEFAULT_SEEDS,
    *,
    device: str | torch.device | None = None,
    progress: bool = True,
    **overrides: Any,
) -> list[Row]:
    """Score the paper's five variants with its settings.

    Args:
        tasks: Any of "memory", "narma10", "mackey-glass" and "lorenz".
        seeds: How many seeds, or which. Every variant sees the same data for a seed.
        device: Where to run.
        progress: Show a progress bar on standard error.
        **overrides: Single values of any setting of `sweep`, such as `hidden_size=200`.

    Returns:
        One dict for each task and variant: `task`, `variant`, `metric`, `mean`, `standard_error`
        (None for one seed), `median`, `scores` by seed, and `outlasted`, the share of forecasts
        still valid at the horizon (None for an open-loop task).
    """
    names = [tasks] if isinstance(tasks, str) else list(dict.fromkeys(tasks))
    if not names:
        raise ValueError(f"tasks is empty: choose from {', '.join(TASKS)}")
    for name, value in overrides.items():
        if isinstance(value, Iterable) and not isinstance(value, str):
            raise ValueError(f"{name} must be a single value; use sweep for several")
    settings = variant_settings(names, **overrides)
    rows = sweep(settings, seeds, diagnostics=False, device=device, progress=progress)
    return [_cell(select(rows, task=task, label=variant)) for task in names for variant in VARIANTS]


def _cell(rows: Sequence[Row]) -> Row:
    scores, outlasted = ([row[name] for row in rows] for name in ("score", "outlasted"))
    mean, error = mean_and_error(scores)
    return {
        "task": rows[0]["task"],
        "variant": rows[0]["label"],
        "metric": rows[0]["metric"],
        "mean": mean,
        "standard_error": error if len(rows) > 1 else None,
        "median": statistics.median(scores),
        "scores": scores,
        "outlasted": None if outlasted[0] is None else sum(outlasted) / len(rows),
    }
