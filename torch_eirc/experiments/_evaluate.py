"""Tuning, fitting and scoring a batch of trials as one ensemble."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import diagnostics
from ..data import Task
from ..diagnostics._rates import classify
from ..metrics import memory_curve, valid_prediction_time
from ..nn.layer._layer import EIReservoirLayer
from ..nn.models._ensemble import EIReservoirEnsemble, fit_quietly
from ._trials import Trial, layer_of, task_of


@dataclass(frozen=True)
class Outcome:
    """One trial's tuned reservoir, and what it predicted on the test split.

    `predictions` and `truth` are (T, O) in open loop and (forecasts, horizon, O) in closed loop.
    `problem` says why the reservoir cannot work, if the fit found that.
    """

    task: Task
    ensemble: EIReservoirEnsemble
    index: int
    predictions: Tensor
    truth: Tensor
    problem: str | None = None

    def score(self) -> dict[str, Any]:
        """Return the task's own score, and the share of forecasts that outlasted the horizon."""
        task, outlasted = self.task, None
        if task.closed_loop:
            times = valid_prediction_time(self.predictions, self.truth, task.dt)
            score = times.mean()
            outlasted = (times == task.horizon * task.dt).double().mean().item()
        elif task.metric == "memory_capacity":
            score = memory_curve(self.predictions, self.truth).sum()
        else:
            score = (self.predictions - self.truth).square().mean().sqrt()
        return {"metric": task.metric, "score": score.item(), "outlasted": outlasted}

    def record(self) -> tuple[EIReservoirLayer, Tensor]:
        """Return the tuned layer and its rates over the test split, driven by the true input."""
        layer = self.ensemble.member(self.index)
        rates, _ = layer(self.task.test.inputs.to(layer.threshold))
        return layer, rates[self.task.washout :].cpu()

    def diagnose(self) -> dict[str, Any]:
        """Return the measurements named in `DIAGNOSTICS`."""
        layer, rates = self.record()
        rate, correlation = diagnostics.mean_rate(rates), diagnostics.mean_correlation(rates)
        return {
            "global_balance": diagnostics.global_balance(layer),
            "balance_spread": diagnostics.local_balance(layer).std().item(),
            "mean_rate": rate,
            "mean_entropy": diagnostics.neuron_entropy(rates).mean().item(),
            "mean_correlation": correlation,
            "regime": classify(rate, correlation),
        }


SCORES = ("metric", "score", "outlasted")
DIAGNOSTICS = (
    "global_balance",
    "balance_spread",
    "mean_rate",
    "mean_entropy",
    "mean_correlation",
    "regime",
)


def evaluate(trials: Sequence[Trial], device: torch.device) -> list[Outcome]:
    """Run trials that `batches` put together."""
    tasks = [task_of(trial) for trial in trials]
    layers = [layer_of(trial, task, device) for trial, task in zip(trials, tasks, strict=True)]
    ensemble = EIReservoirEnsemble(layers)
    shared, task = trials[0], tasks[0]

    def stacked(series: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(series)).to(device)

    if shared["tuning"] == "adapt" and len(task.adapt.inputs):
        ensemble.adapt(stacked([t.adapt.inputs for t in tasks]), per_member=True)
    inputs, targets = (stacked(series) for series in zip(*(t.train for t in tasks), strict=True))
    if shared["tuning"] == "design":
        ensemble.design(inputs.mean(1), spectral_radius=shared["spectral_radius"])
    problems = fit_quietly(
        ensemble, inputs, targets, task.washout, shared["ridge"], per_member=True
    )

    inputs = stacked([t.test.inputs for t in tasks])
    if task.closed_loop:
        starts = task.forecast_starts(task.test)
        predictions = _forecast(ensemble, inputs, starts, task.horizon)
        truths = [torch.stack([t.test.inputs[s : s + t.horizon] for s in starts]) for t in tasks]
    else:
        predictions = ensemble.predict(inputs, per_member=True)[0][:, task.washout :]
        truths = [t.test.targets[t.washout :] for t in tasks]
    predictions = predictions.cpu().double()
    return [
        Outcome(t, ensemble, i, predictions[i], truths[i], problems.get(i))
        for i, t in enumerate(tasks)
    ]


def _forecast(
    ensemble: EIReservoirEnsemble, inputs: Tensor, starts: Sequence[int], horizon: int
) -> Tensor:
    """Forecast from every start at once, reading the inputs once: (M, starts, horizon, O)."""
    state, states, firsts = None, [], []
    for begin, end in itertools.pairwise([0, *starts]):
        outputs, state = ensemble.predict(inputs[:, begin:end], state, per_member=True)
        states.append(state)
        firsts.append(outputs[:, -1:])
    first = torch.stack(firsts, dim=1)
    rest = ensemble.forecast(first, horizon - 1, torch.stack(states, dim=1), per_member=True)
    return torch.cat([first, rest], dim=2)
