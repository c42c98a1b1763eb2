"""The paper's four benchmark tasks, as seeded tensors."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import whole_number

TASK_NAMES = ("memory", "narma10", "mackey-glass", "lorenz")
"""The names that `make_task` takes."""


class Split(NamedTuple):
    """Inputs `(T, F)` and targets `(T, O)`: the state after input `t` should give target `t`."""

    inputs: Tensor
    targets: Tensor


@dataclass(frozen=True, eq=False)
class Task:
    """Four independent float64 series of one task, and how to score a model on them.

    Attributes:
        name: The name given to `make_task`.
        adapt: Data for tuning inhibition.
        train: Data for fitting the readout. Like the next two, it starts with `washout` steps
            that only warm the reservoir up.
        validation: Data for choosing settings.
        test: Data for the final score.
        washout: Leading steps that are neither fitted nor scored.
        metric: `"memory_capacity"`, `"rmse"` or `"valid_time"`.
        dt: The system's time between two steps.
        horizon: Steps in each forecast; 0 for an open-loop task.
        forecast_every: Steps between the starts of forecasts; 0 for an open-loop task.
        offset: With `scale`, the system's own values are `offset + scale * inputs`.
        scale: See `offset`.
    """

    name: str
    adapt: Split
    train: Split
    validation: Split
    test: Split
    washout: int
    metric: str
    dt: float = 1.0
    horizon: int = 0
    forecast_every: int = 0
    offset: float = 0.0
    scale: float = 1.0

    @property
    def closed_loop(self) -> bool:
        """Whether the task is scored on forecasts that feed back their own output."""
        return self.metric == "valid_time"

    @property
    def higher_is_better(self) -> bool:
        """Whether a larger score means a better model."""
        return self.metric != "rmse"

    def forecast_starts(self, split: Split) -> list[int]:
        """Indices `s` with history `split.inputs[:s]` and truth `split.inputs[s:s + horizon]`."""
        if not self.closed_loop:
            raise ValueError(f"the {self.name} task is scored in open loop and has no forecasts")
        last = len(split.inputs) - self.horizon
        return list(range(self.washout, last + 1, self.forecast_every))


class _Chaos(NamedTuple):
    sample_interval: float
    horizon: int
    transient: float  # time for a random start to reach the attractor and spread over it


_CHAOS = {"mackey-glass": _Chaos(1.0, 2500, 2000.0), "lorenz": _Chaos(0.02, 600, 50.0)}


def make_task(
    name: str,
    seed: int = 0,
    *,
    adapt_steps: int = 20_000,
    washout: int = 500,
    train_steps: int = 10_000,
    validation_steps: int = 5_000,
    test_steps: int = 5_000,
    max_delay: int = 70,
    sample_interval: float | None = None,
    horizon: int | None = None,
    forecast_every: int = 1_000,
) -> Task:
    """Generate one of the paper's tasks.

    Each split has its own random stream, so its draws do not depend on the others' lengths.
    The chaotic series are scaled so that the training split spans [0, 1].

    Args:
        name: `"memory"`, `"narma10"`, `"mackey-glass"` or `"lorenz"`.
        seed: Fixes all the data, and leaves the global generators alone.
        adapt_steps: Steps for tuning inhibition; may be 0.
        washout: Extra steps at the start of the training, validation and test splits.
        train_steps: Steps to fit the readout on.
        validation_steps: Steps to validate on; may be 0.
        test_steps: Steps to test on.
        max_delay: The memory task recalls delays 1 to `max_delay`.
        sample_interval: Time between samples: a multiple of 0.1 for Mackey-Glass (default 1.0),
            or of 0.01 for Lorenz (default 0.02).
        horizon: Steps in each forecast. The default is 2,500 for Mackey-Glass and 600 for Lorenz,
            or as many as the validation and test splits hold.
        forecast_every: Steps between the starts of forecasts.

    Example:
        >>> task = make_task("memory", washout=10, train_steps=100, max_delay=5)
        >>> task.train.inputs.shape, task.train.targets.shape
        (torch.Size([110, 1]), torch.Size([110, 5]))
    """
    if name not in TASK_NAMES:
        raise ValueError(f"unknown task {name!r}: choose from {', '.join(TASK_NAMES)}")
    seed = whole_number("seed", seed, 0)
    whole_number("adapt_steps", adapt_steps, 0)
    whole_number("washout", washout, 1 if name in _CHAOS else 0)  # a forecast needs a history
    whole_number("train_steps", train_steps)
    whole_number("validation_steps", validation_steps, 0)
    whole_number("test_steps", test_steps)
    whole_number("max_delay", max_delay)
    whole_number("forecast_every", forecast_every)
    lengths = [adapt_steps, *(washout + n for n in (train_steps, validation_steps, test_steps))]
    streams = np.random.default_rng([seed, TASK_NAMES.index(name), 0xDA7A]).spawn(len(lengths))
    draws = list(zip(lengths, streams, strict=True))

    if name not in _CHAOS:
        if sample_interval is not None or horizon is not None:
            raise ValueError(
                f"sample_interval and horizon apply to mackey-glass and lorenz, not to {name}"
            )
        adapt, train, validation, test = (
            _memory(steps, rng, max_delay) if name == "memory" else _narma10(steps, rng)
            for steps, rng in draws
        )
        metric = "memory_capacity" if name == "memory" else "rmse"
        return Task(name, adapt, train, validation, test, washout, metric)

    room = min(test_steps, validation_steps or test_steps)
    horizon = min(_CHAOS[name].horizon, room) if horizon is None else horizon
    whole_number("horizon", horizon, 2)
    if horizon > room:
        raise ValueError(
            f"horizon={horizon} does not fit in {room} steps: "
            "lower it, or raise validation_steps and test_steps"
        )
    dt = _CHAOS[name].sample_interval if sample_interval is None else sample_interval
    series = [_chaotic_series(name, steps + 1, dt, rng) for steps, rng in draws]
    offset, scale = float(series[1].min()), float(np.ptp(series[1]))
    scaled = [(values - offset) / scale for values in series]
    adapt, train, validation, test = (Split(_column(x[:-1]), _column(x[1:])) for x in scaled)
    scoring = ("valid_time", dt, horizon, forecast_every)
    return Task(name, adapt, train, validation, test, washout, *scoring, offset, scale)


def _column(values: np.ndarray) -> Tensor:
    return torch.tensor(values).unsqueeze(1)


def _memory(steps: int, rng: np.random.Generator, max_delay: int) -> Split:
    signal = rng.uniform(0.0, 1.0, steps + max_delay)
    past = np.lib.stride_tricks.sliding_window_view(signal, max_delay)[:steps, ::-1]
    return Split(_column(signal[max_delay:]), torch.from_numpy(past.copy()))


def _narma10(steps: int, rng: np.random.Generator) -> Split:
    from . import _systems  # loads Numba

    return Split(*map(_column, _systems.narma10(steps, rng)))


def _chaotic_series(name: str, samples: int, dt: float, rng: np.random.Generator) -> np.ndarray:
    from . import _systems  # loads Numba

    step = _systems.LORENZ_STEP if name == "lorenz" else _systems.MACKEY_GLASS_STEP
    stride = round(dt / step) if math.isfinite(dt) else 0
    if stride < 1 or not math.isclose(stride * step, dt):
        raise ValueError(
            f"sample_interval must be a positive multiple of {name}'s integration step {step}, "
            f"got {dt}"
        )
    skipped = math.ceil(_CHAOS[name].transient / dt)
    if name == "lorenz":
        x, y, z = rng.uniform([-15.0, -15.0, 10.0], [15.0, 15.0, 40.0])
        return _systems.lorenz(x, y, z, skipped + samples, stride)[skipped:]
    return _systems.mackey_glass(rng.uniform(0.4, 1.3), skipped + samples, stride)[skipped:]
