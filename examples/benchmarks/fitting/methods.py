"""The methods of the accuracy benchmark. Each fits a problem and returns its test function."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from fitting.problems import TASKS, Problem
from torch_eirc import EIReservoirLayer, ReservoirComputer, RidgeReadout, auto_fit
from torch_eirc.auto.fit._search import GRIDS, STARTS
from torch_eirc.data import make_task
from torch_eirc.experiments import preset

Test = Callable[[], float]
PAPER_VARIANTS = ("global", "adapted", "adapted-beta", "designed", "designed-beta")

# Each ablation overrides constants of the package's private modules.
ABLATIONS = {
    "ring": {"auto.fit._search.STARTS": tuple(s._replace(wiring="random") for s in STARTS)},
    "small-ridges": {"functional.ridge._path.SMALLEST_RIDGE": 1e-14},
    "walk": {"auto.fit._search.MOVES": 0},
    "noise": {"auto.fit._search.NOISY": 0.0},
    "half-inhibitory": {"functional.wiring._balanced.EXCITATORY_FRACTION": 0.8},
    "varied-targets": {
        "auto.fit._search.STARTS": tuple(s._replace(target_spread=0.0) for s in STARTS),
        "auto.fit._search.GRIDS": GRIDS | {"target_spread": (0.0,)},
    },
    "input-feature": {"auto.fit._candidates.SKIP": 1e-15},
    "penalties": {"auto.fit._trial.WEIGHT_PENALTY": 0.0, "auto.fit._trial.FREEDOM_PENALTY": 0.0},
    "differencing": {"auto.fit._search.SOME_DRIFT": 2.0, "auto.fit._search.STRONG_DRIFT": 2.0},
    "closed-loop": {},  # passes the next step as explicit targets
}


def _test(model: ReservoirComputer, p: Problem) -> float:
    if not p.closed_loop:
        return p.score(
            model(p.test_inputs)[0].numpy()[p.test_from :], p.test_targets[p.test_from :]
        )
    forecasts = model.forecast([p.test_inputs[:start] for start in p.starts], p.horizon).numpy()
    return p.valid_time(lambda k: forecasts[:, k], p.test_inputs, p.starts)


def auto(name: str, p: Problem, seed: int, without: str | None = None) -> Test:
    with ExitStack() as stack:
        for constant, value in ABLATIONS.get(without, {}).items():
            stack.enter_context(patch(f"torch_eirc.{constant}", value))
        if p.closed_loop and without != "closed-loop":
            model = auto_fit(np.concatenate([p.inputs, p.targets[-1:]]), seed=seed)
        else:
            model = auto_fit(p.inputs, p.targets, seed=seed)
    return partial(_test, model, p)


def rival(name: str, p: Problem, seed: int) -> Test:
    from fitting.rival import Rival

    return Rival(p, seed).test


def paper(name: str, p: Problem, seed: int, variant: str) -> Test | None:
    """One of the paper's reservoirs, with the settings that the paper tuned for this task."""
    if name not in TASKS:
        return None
    settings, task = preset(name, variant), make_task(name, seed)
    del settings["task"]
    tuning = settings.pop("tuning")
    layer = EIReservoirLayer(1, 500, seed=seed, dtype=torch.float64, **settings)
    if tuning == "adapt":
        layer.adapt(task.adapt.inputs)
    elif tuning == "design":
        layer.design(task.adapt.inputs.mean(0))
    model = ReservoirComputer(layer, RidgeReadout(500, p.targets.shape[1], dtype=torch.float64))
    return partial(_test, model.fit(p.inputs, p.targets, task.washout), p)


def _lagged(inputs: np.ndarray, lags: int) -> np.ndarray:
    """(T, lags * F), newest last, with zeros before the start."""
    padded = np.pad(inputs, ((lags - 1, 0), (0, 0)))
    return sliding_window_view(padded, lags, 0).transpose(0, 2, 1).reshape(len(inputs), -1)


def autoregression(name: str, p: Problem, seed: int) -> Test:
    """Ridge on up to 501 lagged inputs; lags and ridge are chosen on the last fifth."""
    mean, spread, cut = p.inputs.mean(0), p.inputs.std(0), int(0.8 * len(p.inputs))
    channels, best = p.inputs.shape[1], (np.inf, 0, 0.0)
    for lags in (1, 4, 16, 40, 150, 501):
        if lags * channels <= min(501, cut // 4):
            x, y = (torch.tensor(a) for a in (_lagged((p.inputs - mean) / spread, lags), p.targets))
            readout = RidgeReadout(lags * channels, y.shape[1], "auto", dtype=torch.float64)
            readout.update(x[lags:cut], y[lags:cut])
            readout.solve(validation=(x[cut:], y[cut:]))
            error = float((readout(x[cut:]) - y[cut:]).square().mean())
            best = min(best, (error, lags, readout.fitted_ridge))
    _, lags, ridge = best
    readout = RidgeReadout(lags * channels, p.targets.shape[1], ridge, dtype=torch.float64)
    readout.fit(_lagged((p.inputs - mean) / spread, lags)[lags:], p.targets[lags:])

    def test() -> float:
        x = _lagged((p.test_inputs - mean) / spread, lags)
        if not p.closed_loop:
            return p.score(readout(x[p.test_from :]).numpy(), p.test_targets[p.test_from :])
        window = x[p.starts - 1]

        def step(_: int) -> np.ndarray:
            output = readout(window).numpy()
            window[:] = np.hstack([window[:, channels:], (output - mean) / spread])
            return output

        return p.valid_time(step, p.test_inputs, p.starts)

    return test


def persistence(name: str, p: Problem, seed: int) -> Test | None:
    """The last input again, where the targets are later inputs."""
    if p.closed_loop:
        return lambda: p.valid_time(lambda _: p.test_inputs[p.starts - 1], p.test_inputs, p.starts)
    if p.metric == "nmse":
        return lambda: p.score(p.test_inputs[p.test_from :], p.test_targets[p.test_from :])
    return None


def ablation(name: str, p: Problem, seed: int, without: str) -> Test | None:
    if (without in ("closed-loop", "noise") and not p.closed_loop) or (
        without == "differencing" and name not in ("co2", "walk")  # the others do not drift
    ):
        return None
    return auto(name, p, seed, without)


METHODS = {
    "auto_fit": auto,
    "rival": rival,
    **{f"paper-{variant}": partial(paper, variant=variant) for variant in PAPER_VARIANTS},
    "autoregression": autoregression,
    "persistence": persistence,
}
ABLATED = {f"without-{name}": partial(ablation, without=name) for name in ABLATIONS}
