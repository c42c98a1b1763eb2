"""The problems of the accuracy benchmark, and how each is scored."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.integrate import odeint

TASKS = ("memory", "narma10", "mackey-glass", "lorenz")
FILES = ("santa-fe", "sunspots")
VALID_ERROR = 0.4


@dataclass
class Problem:
    """Data to fit on, and a test run that is scored from step ``test_from``."""

    inputs: np.ndarray
    targets: np.ndarray
    test_inputs: np.ndarray
    test_targets: np.ndarray
    test_from: int
    metric: str  # "capacity", "rmse", "nmse" or "valid time"
    horizon: int = 0  # of closed-loop forecasts
    dt: float = 1.0

    @property
    def closed_loop(self) -> bool:
        return self.metric == "valid time"

    @property
    def higher_is_better(self) -> bool:
        return self.metric in ("capacity", "valid time")

    @property
    def starts(self) -> np.ndarray:
        """Where the 20 test forecasts begin."""
        return np.linspace(self.test_from, len(self.test_inputs) - self.horizon, 20).astype(int)

    def score(self, outputs: np.ndarray, targets: np.ndarray) -> float:
        """The open-loop metric."""
        if self.metric == "capacity":
            a, b = outputs - outputs.mean(0), targets - targets.mean(0)
            spread = (a * a).sum(0) * (b * b).sum(0)
            return float(((a * b).sum(0) ** 2 / np.maximum(spread, 1e-300)).sum())
        error = float(np.mean((outputs - targets) ** 2))
        return error**0.5 if self.metric == "rmse" else error / float(targets.var())

    def valid_time(
        self, step: Callable[[int], np.ndarray], series: np.ndarray, starts: np.ndarray
    ) -> float:
        """Mean valid time of the forecasts whose row ``k``, for all starts, is ``step(k)``.

        Stops once every forecast has failed or reached the end of ``series``.
        """
        spread = series.std(0)
        alive = np.ones(len(starts), bool)
        steps = 0
        for k in range(self.horizon):
            alive &= starts + k < len(series)
            truth = series[np.minimum(starts + k, len(series) - 1)]
            alive &= np.sqrt((((step(k) - truth) / spread) ** 2).mean(1)) <= VALID_ERROR
            if not alive.any():
                break
            steps += int(alive.sum())
        return steps * self.dt / len(starts)


def _rossler(v, _):
    x, y, z = v
    return -y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)


def _chua(v, _):
    x, y, z = v
    diode = -5 / 7 * x - 3 / 14 * (abs(x + 1) - abs(x - 1))
    return 15.6 * (y - x - diode), x - y + z, -28 * y


def _lorenz96(v, _):
    return [(v[(i + 1) % 5] - v[i - 2]) * v[i - 1] - v[i] + 8 for i in range(5)]


def _chen(v, _):
    x, y, z = v
    return 35 * (y - x), -7 * x - x * z + 28 * y, x * y - 3 * z


def _rucklidge(v, _):
    x, y, z = v
    return -2 * x + 6.7 * y - y * z, x, y * y - z


def _sprott_b(v, _):
    x, y, z = v
    return y * z, x - y, 1 - x * y


# Derivative, a point in the attractor's basin, sampling interval, forecast horizon.
FLOWS = {
    "rossler": (_rossler, (1.0, 1.0, 0.1), 0.25, 1500),
    "chua": (_chua, (0.7, 0.0, 0.0), 0.05, 1000),
    "lorenz96": (_lorenz96, (8.0, 1.0, 3.0, -2.0, 4.0), 0.05, 1000),
    "chen": (_chen, (-3.0, 2.0, 20.0), 0.02, 1000),
    "rucklidge": (_rucklidge, (1.0, 0.0, 4.5), 0.1, 1500),
    "sprott-b": (_sprott_b, (0.5, 0.5, 0.5), 0.15, 1000),
}
PROBLEMS = (*TASKS, *FILES, *FLOWS)


def _task(name: str, seed: int) -> Problem:
    from torch_eirc.data import make_task

    task = make_task(name, seed=seed, **({"max_delay": 500} if name == "memory" else {}))
    arrays = [part.numpy() for s in (task.train, task.test) for part in (s.inputs, s.targets)]
    if task.closed_loop:
        return Problem(*arrays, task.washout, "valid time", task.horizon, task.dt)
    return Problem(*arrays, task.washout, "capacity" if name == "memory" else "rmse")


def _file(name: str, data: Path) -> Problem:
    if name == "santa-fe":
        series, ahead = np.load(data / "santafe_laser.npy"), 1
    elif name == "co2":
        lines = (data / "co2_mm_mlo.csv").read_text().splitlines()
        rows = [line for line in lines if line[:1].isdigit()]
        series, ahead = np.loadtxt(rows, delimiter=",", usecols=3), 12
    else:
        path = data / "monthly-sunspots.csv"
        series, ahead = np.loadtxt(path, delimiter=",", skiprows=1, usecols=1), 12
    return _ahead(series, ahead)


def _walk(seed: int) -> Problem:
    """A random walk with drift and a season."""
    steps = np.random.default_rng(seed).normal(0.1, 0.5, 400)
    return _ahead(steps.cumsum() + 2 * np.sin(np.arange(400) * np.pi / 6), 3)


def _ahead(series: np.ndarray, ahead: int) -> Problem:
    series = series.astype(float).reshape(-1, 1)
    cut = int(0.8 * len(series))
    fit = series[: cut - ahead], series[ahead:cut]
    return Problem(*fit, series[:-ahead], series[ahead:], cut - ahead, "nmse")


def _flow(name: str, seed: int) -> Problem:
    derivative, start, dt, horizon = FLOWS[name]
    start = start + 0.01 * np.random.default_rng(seed).normal(size=len(start))
    series = odeint(derivative, start, dt * np.arange(12_002), rtol=1e-10, atol=1e-10)[2000:]
    fit, test = series[:5001], series[5001:]
    return Problem(fit[:-1], fit[1:], test[:-1], test[1:], 500, "valid time", horizon, dt)


def make_problem(name: str, seed: int, data: Path) -> Problem:
    """The seed draws the generated series; the recorded series are the same for all seeds."""
    if name in TASKS:
        return _task(name, seed)
    if name == "walk":
        return _walk(seed)
    return _flow(name, seed) if name in FLOWS else _file(name, data)
