"""The score of a reservoir computer on one loader: a task's own metric, or else the RMSE."""

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torchmetrics import MeanSquaredError, Metric

from .._checks import check_finite
from ..data import Split, Task
from ..functional._network import precise_device
from ..metrics import MemoryCapacity, ValidPredictionTime
from ..nn.models._computer import ReservoirComputer, rolling_forecasts
from ._batches import Rows, in_layout


class Scorer:
    """Accumulates one pass over one loader."""

    def __init__(self, model: ReservoirComputer, task: Task | None) -> None:
        self._model, self._task = model, task
        self._name, self._metric = open_loop_metric(task, model.readout.out_features)
        if task is not None and task.closed_loop:
            self._name, self._metric = task.metric, ValidPredictionTime(task.dt)
        self._metric.to(precise_device(model.layer.input_weight.device))

    def update(self, batch: Rows) -> None:
        """Add a batch, which is empty on a rank that was dealt only repeats."""
        check_finite("inputs", batch.inputs)
        check_finite("targets", batch.targets, batch.mask)
        if not len(batch):
            pair = (batch.targets, batch.targets)
        elif self._task is not None and self._task.closed_loop:
            pair = _forecasts(self._model, self._task, batch)
        else:
            outputs = run(self._model, batch.inputs)
            pair = (outputs[batch.mask], batch.targets[batch.mask])
        self._metric.update(*(values.to(self._metric.device).double() for values in pair))

    def compute(self) -> dict[str, Tensor]:
        """The scores over all ranks."""
        scores = {self._name: self._metric.compute()}
        if isinstance(self._metric, ValidPredictionTime):
            scores["outlasted"] = self._metric.outlasted()
        return scores


def open_loop_metric(task: Task | None, outputs: int) -> tuple[str, Metric]:
    """The name and the metric for outputs that are not fed back."""
    if task is not None and task.metric == "memory_capacity":
        return task.metric, MemoryCapacity(outputs)
    return "rmse", MeanSquaredError(squared=False).set_dtype(torch.float64)


def log_scores(module: LightningModule, stage: str, scores: dict[int, dict[str, Tensor]]) -> None:
    """Those of each loader, by its index."""
    for index, named in scores.items():
        suffix = f"/dataloader_idx_{index}" if len(scores) > 1 else ""
        for name, value in named.items():
            # Already merged; sync_dist only tells Lightning that the ranks agree.
            key = f"{stage}_{name}{suffix}"
            module.log(key, value, prog_bar=True, sync_dist=True, add_dataloader_idx=False)


def run(model: ReservoirComputer, inputs: Tensor) -> Tensor:
    """The model's outputs for batch-first inputs, whatever its layer's order."""
    return in_layout(model.layer, model(in_layout(model.layer, inputs))[0])


def _forecasts(model: ReservoirComputer, task: Task, batch: Rows) -> tuple[Tensor, Tensor]:
    """Closed-loop forecasts from each of the task's starts, and their truths."""
    inputs = batch.inputs
    starts = task.forecast_starts(Split(inputs[0], batch.targets[0]))
    forecasts = rolling_forecasts(model, inputs, starts, task.horizon).flatten(0, 1)
    return forecasts, torch.cat([inputs[:, s : s + task.horizon] for s in starts])
