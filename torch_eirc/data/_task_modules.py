"""The paper's tasks as Lightning DataModules."""

from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader

from ._sequence_module import Sample, SequenceDataModule, sequence_loader
from ._tasks import Split, Task, make_task


class TaskSamples(list[Sample]):
    """A split as a dataset of one sequence. It names its task, so that a module can score it."""

    def __init__(self, task: Task, split: Split) -> None:
        super().__init__([(*split, torch.arange(len(split.inputs)) >= task.washout)])
        self.task = task


class TaskDataModule(SequenceDataModule):
    """Serves each split of `make_task` as one sequence, with the washout masked.

    Attributes:
        task: The generated `Task`.
        input_size: The number of input channels.
        output_size: The number of target channels.
    """

    def __init__(self, name: str, scope: dict[str, Any]) -> None:
        super().__init__()
        options = {key: value for key, value in scope.items() if key not in ("self", "__class__")}
        self.task = make_task(name, **options)
        self.input_size = self.task.train.inputs.shape[1]
        self.output_size = self.task.train.targets.shape[1]
        # A NumPy scalar would stop the checkpoint from loading with weights_only=True.
        plain = {key: np.asarray(value).item() for key, value in options.items()}
        self.hparams.update(plain)
        self._log_hyperparams = False  # loggers refuse a name the module has too, like washout

    def adapt_dataloader(self) -> DataLoader[Sample]:
        """The data for tuning inhibition: the training split if `adapt_steps` is 0."""
        split = self.task.adapt if len(self.task.adapt.inputs) else self.task.train
        return sequence_loader([(split.inputs,)])

    def train_dataloader(self) -> DataLoader[Sample]:
        return self._loader(self.task.train)

    def val_dataloader(self) -> DataLoader[Sample] | list[DataLoader[Sample]]:
        split = self.task.validation
        return self._loader(split) if len(split.inputs) > self.task.washout else []

    def test_dataloader(self) -> DataLoader[Sample]:
        return self._loader(self.task.test)

    def predict_dataloader(self) -> DataLoader[Sample]:
        return self._prediction_loader(TaskSamples(self.task, self.task.test))

    def _loader(self, split: Split) -> DataLoader[Sample]:
        return sequence_loader(TaskSamples(self.task, split))


class MemoryCapacityDataModule(TaskDataModule):
    """Recall uniform noise from 1 to `max_delay` steps ago. `make_task` explains the arguments."""

    def __init__(
        self,
        seed: int = 0,
        *,
        adapt_steps: int = 20_000,
        washout: int = 500,
        train_steps: int = 10_000,
        validation_steps: int = 5_000,
        test_steps: int = 5_000,
        max_delay: int = 70,
    ) -> None:
        super().__init__("memory", locals())


class NARMA10DataModule(TaskDataModule):
    """Follow a nonlinear filter of order 10. `make_task` explains the arguments."""

    def __init__(
        self,
        seed: int = 0,
        *,
        adapt_steps: int = 20_000,
        washout: int = 500,
        train_steps: int = 10_000,
        validation_steps: int = 5_000,
        test_steps: int = 5_000,
    ) -> None:
        super().__init__("narma10", locals())


class MackeyGlassDataModule(TaskDataModule):
    """Forecast a chaotic delay equation. `make_task` explains the arguments."""

    def __init__(
        self,
        seed: int = 0,
        *,
        adapt_steps: int = 20_000,
        washout: int = 500,
        train_steps: int = 10_000,
        validation_steps: int = 5_000,
        test_steps: int = 5_000,
        sample_interval: float = 1.0,
        horizon: int | None = None,
        forecast_every: int = 1_000,
    ) -> None:
        super().__init__("mackey-glass", locals())


class LorenzDataModule(TaskDataModule):
    """Forecast the Lorenz system from its x coordinate. `make_task` explains the arguments."""

    def __init__(
        self,
        seed: int = 0,
        *,
        adapt_steps: int = 20_000,
        washout: int = 500,
        train_steps: int = 10_000,
        validation_steps: int = 5_000,
        test_steps: int = 5_000,
        sample_interval: float = 0.02,
        horizon: int | None = None,
        forecast_every: int = 1_000,
    ) -> None:
        super().__init__("lorenz", locals())
