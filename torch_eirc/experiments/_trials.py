"""Turning a user's settings into trials: one reservoir, on one task, with one seed."""

import difflib
import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import torch

from .._checks import one_of, whole_number
from ..data import Task, make_task
from ..nn.layer._layer import EIReservoirLayer

Trial = dict[str, Any]
Settings = Mapping[str, Any] | Sequence[Mapping[str, Any]]

_TUNINGS = ("none", "adapt", "design")
_DTYPES = {"float64": torch.float64, "float32": torch.float32}


def _defaults(function: Callable[..., Any], without: set[str]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters
    return {name: entry.default for name, entry in parameters.items() if name not in without}


_LAYER = _defaults(
    EIReservoirLayer, {"input_size", "seed", "batch_first", "device", "dtype", "wiring"}
)
_TASK = _defaults(make_task, {"name", "seed", "validation_steps"})
_RUN = {"tuning": "none", "spectral_radius": None, "ridge": 1e-7, "dtype": "float64"}
DEFAULTS = {"label": None, "task": "memory", **_RUN, **_LAYER, **_TASK}
# Columns only of the sweeps that set them, so that the files of all others keep their form.
_OPTIONAL = {"wiring": "random"}
_KNOWN = DEFAULTS | _OPTIONAL

# What the members of one ensemble must have in common.
_SHARED = ("task", *_RUN, *_TASK, "hidden_size", "backend")


def expand(settings: Settings, seeds: int | Iterable[int]) -> list[Trial]:
    """Return each distinct combination of settings and seed, with all defaults filled in."""
    grids = [settings] if isinstance(settings, Mapping) else list(settings)
    if not grids or not all(isinstance(grid, Mapping) for grid in grids):
        raise ValueError("settings must be a dict, or a non-empty list of dicts")
    used = {name: value for name, value in _OPTIONAL.items() if any(name in g for g in grids)}
    points = {
        tuple(point.values()): point for grid in grids for point in _points(used | dict(grid))
    }
    return [{"seed": seed, **point} for seed in _seed_list(seeds) for point in points.values()]


def batches(trials: Sequence[Trial], size: int) -> list[list[int]]:
    """Group the trials' indices into ensembles of at most `size`."""
    size = whole_number("batch_size", size)
    groups: dict[tuple[Any, ...], list[int]] = {}
    for index, trial in enumerate(trials):
        groups.setdefault(tuple(trial[name] for name in _SHARED), []).append(index)
    return [group[i : i + size] for group in groups.values() for i in range(0, len(group), size)]


def task_of(trial: Trial) -> Task:
    """Return the trial's data."""
    if isinstance(trial["task"], Task):
        return trial["task"]
    return _cached_task(trial["task"], trial["seed"], **{name: trial[name] for name in _TASK})


def layer_of(trial: Trial, task: Task, device: torch.device) -> EIReservoirLayer:
    """Return the trial's reservoir, before tuning."""
    return EIReservoirLayer(
        task.train.inputs.shape[-1],
        **{name: trial[name] for name in (*_LAYER, *_OPTIONAL) if name in trial},
        seed=trial["seed"],
        device=device,
        dtype=_DTYPES[trial["dtype"]],
    )


@functools.lru_cache(maxsize=2)
def _cached_task(name: str, seed: int, **options: Any) -> Task:
    return make_task(name, seed, validation_steps=0, **options)


def _seed_list(seeds: int | Iterable[int]) -> list[int]:
    chosen: list[Any] = []
    if isinstance(seeds, Integral):
        chosen = list(range(seeds))
    elif isinstance(seeds, Iterable):
        chosen = [_plain(seed) for seed in seeds]
    if not chosen or not all(isinstance(seed, int) and seed >= 0 for seed in chosen):
        raise ValueError(f"seeds must be a positive count or non-negative integers, got {seeds!r}")
    return list(dict.fromkeys(chosen))


def _points(grid: Mapping[str, Any]) -> Iterable[Trial]:
    axes = {name: _axis(name, values) for name, values in grid.items()}
    names = [name for name in _KNOWN if name in axes]  # the order of the keys must not matter
    for values in itertools.product(*(axes[name] for name in names)):
        point = {**DEFAULTS, **dict(zip(names, values, strict=True))}
        one_of("tuning", point["tuning"], _TUNINGS)
        one_of("dtype", point["dtype"], _DTYPES)
        if point["spectral_radius"] is not None and point["tuning"] != "design":
            raise ValueError("spectral_radius is set by the design rule: add tuning='design'")
        if isinstance(point["task"], Task):
            if unused := sorted(_TASK.keys() & grid.keys()):
                raise ValueError(f"{unused[0]} applies to named tasks only; cut your Task instead")
            point.update(dict.fromkeys(_TASK))
        yield point


def _axis(name: str, values: Any) -> list[Any]:
    if name not in _KNOWN:
        close = difflib.get_close_matches(str(name), [*_KNOWN, "seeds"], n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(_KNOWN)}"
        raise ValueError(f"unknown setting {name!r}: {hint}")
    values = _plain(values)
    axis = [_plain(v) for v in values] if isinstance(values, list | tuple | range) else [values]
    if not axis:
        raise ValueError(f"{name} has no values; give at least one")
    for value in axis:
        if not isinstance(value, int | float | str | Task | None):
            raise ValueError(f"{name} takes single values or a flat list of them, got {value!r}")
    # So that a sweep written with 0 resumes one written with 0.0.
    real = isinstance(_KNOWN[name], float)
    return [float(value) if real and isinstance(value, int) else value for value in axis]


def _plain(value: Any) -> Any:
    if isinstance(value, torch.dtype):
        return str(value).removeprefix("torch.")
    return value.tolist() if hasattr(value, "tolist") else value
