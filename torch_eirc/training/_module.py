"""A reservoir computer as a LightningModule."""

from dataclasses import replace
from pathlib import Path
from typing import IO, Any, Literal, Self

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from .._checks import number_in, whole_number
from ..nn.layer._layer import EIReservoirLayer
from ..nn.models._computer import ReservoirComputer
from ..nn.models._serialization import build_parts
from ..nn.readout._readout import RidgeReadout, assumptions_of
from ._batches import BatchReader, split_batch
from ._checkpoint import add_description, check_sizes, description, migrate, read_description
from ._fitting import Fitting, copy_from_rank_zero
from ._scoring import Scorer, log_scores, run
from ._sources import listed, share_scaling, task_of
from ._trainer import configure_trainer, save_final_checkpoints, training_source


class ReservoirModule(LightningModule):
    """Tunes a reservoir's inhibition, then solves its readout in one pass over the training data.

    Batches are `(inputs, targets)` or `(inputs, targets, mask)`: batch-first tensors or
    `PackedSequence`s. `validate` and `test` log the metric of a benchmark task's DataModule, and
    the RMSE for other data. The Trainer stops after one epoch, since the solution is exact.

    Args:
        layer: The reservoir.
        readout: Its readout.
        tuning: `"design"` applies the one-step rule for the mean input, `"adapt"` the local rule,
            and `"none"` leaves the layer alone. The rules read the DataModule's
            `adapt_dataloader()` if it has one, and the training data otherwise.
        washout: Leading steps of every sequence that are neither fitted nor scored. The
            DataModules of this package mask their own.
        spectral_radius: With `tuning="design"`, the radius to scale the reservoir to.

    Attributes:
        model: The `ReservoirComputer`, which works without Lightning.
    """

    _fitting_type: type[Fitting] = Fitting
    _scorer_type: type[Scorer] = Scorer
    _waiting = False  # for `fit` to start; a BatchSizeFinder runs its trials before that

    def __init__(
        self,
        layer: EIReservoirLayer,
        readout: RidgeReadout,
        tuning: Literal["design", "adapt", "none"] = "design",
        *,
        washout: int = 0,
        spectral_radius: float | None = None,
    ) -> None:
        super().__init__()
        if tuning not in ("design", "adapt", "none"):
            raise ValueError(f"tuning: expected 'design', 'adapt' or 'none', got {tuning!r}")
        if spectral_radius is not None:
            spectral_radius = number_in("spectral_radius", spectral_radius, "(0, inf)")
            if tuning != "design":
                raise ValueError(f"spectral_radius needs tuning='design', got {tuning!r}")
        self.tuning, self.spectral_radius = tuning, spectral_radius
        self.washout = whole_number("washout", washout, 0)
        self.save_hyperparameters(
            {"tuning": tuning, "washout": self.washout, "spectral_radius": spectral_radius}
        )
        self.model = ReservoirComputer(layer, readout)
        # DDP refuses a module with nothing to train, and Lightning writes no checkpoint until an
        # optimizer has stepped. This parameter serves both, and its gradient is always zero.
        self.placeholder = nn.Parameter(layer.input_weight.new_zeros(()))
        self._fitting: Fitting | None = None
        self._reader: BatchReader | None = None
        self._scorers: dict[int, tuple[BatchReader, Scorer]] = {}
        self._resumed = False
        self._complete = False  # whether the readout has seen all the training data

    def forward(
        self, inputs: Tensor | PackedSequence, state: Tensor | None = None
    ) -> tuple[Tensor | PackedSequence, Tensor]:
        """The same as `model(inputs, state)`."""
        return self.model(inputs, state)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.placeholder], lr=0.0)

    def setup(self, stage: str) -> None:
        configure_trainer(self.trainer, type(self).__name__, stage)
        self._fitting, self._resumed, self._waiting = None, False, stage == "fit"
        copy_from_rank_zero(self.model, self.trainer)

    def on_fit_start(self) -> None:
        # Before the Trainer opens the loader: a second reader could disturb its workers.
        trainer, self._waiting = self.trainer, False
        if self._resumed and self._complete:
            return
        fitting = self._fitting_type(self.model, trainer, self.washout)
        source = training_source(trainer)
        if self._resumed:
            # Lightning would replay the first batches in place of those still missing.
            fitting.accumulate_all(source.dataloader())
            fitting.publish()
            fitting.review()
            self._complete = True
            return
        if self.tuning != "none" and trainer.limit_train_batches != 0:
            own = getattr(source.instance, "adapt_dataloader", None)
            quick = trainer.fast_dev_run  # type: ignore[attr-defined]
            limit = trainer.limit_train_batches if own is None or quick else 1.0
            loader = (own or source.dataloader)()
            if self.tuning == "adapt":
                fitting.adapt(loader, limit)
            else:
                fitting.design(loader, limit, self.spectral_radius)
        self._fitting, self._reader = fitting, None

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if self._fitting is not None:
            if self._reader is None:
                self._reader = self._fitting.reader(self.trainer.train_dataloader)
            with torch.no_grad():
                self._fitting.accumulate(self._reader.read(batch))
        return self.placeholder * 0

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        trainer = self.trainer
        if not self._waiting and (
            trainer.is_last_batch or trainer.global_step == trainer.max_steps
        ):
            trainer.should_stop = True  # which validates the result, whatever the interval

    def on_train_epoch_end(self) -> None:
        self._publish()
        if self._fitting is not None:
            self._fitting.review()
        self._fitting = None
        self.trainer.should_stop = not self._waiting

    def on_train_end(self) -> None:
        save_final_checkpoints(self.trainer)

    def on_validation_start(self) -> None:
        self._publish()
        self._start_scoring(self.trainer.val_dataloaders)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        if not self._is_early():
            self._score(batch, self.trainer.val_dataloaders, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_start(self) -> None:
        self._start_scoring(self.trainer.test_dataloaders)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score(batch, self.trainer.test_dataloaders, dataloader_idx)

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def on_predict_start(self) -> None:
        share_scaling(assumptions_of(self.model.readout), self.trainer.predict_dataloaders)

    def predict_step(
        self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> Tensor | list[Tensor]:
        """Outputs for every step: a tensor, or a list of sequences if lengths differ."""
        loader = listed(self.trainer.predict_dataloaders)[dataloader_idx]
        inputs = self._fitting_type.reader_type(loader, self.model).inputs(split_batch(batch)[0])
        outputs = run(self.model, inputs.data.to(self.model.layer.input_weight))
        return replace(inputs, packed=None).restore(outputs)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._publish():  # saved in the middle of the pass
            checkpoint["state_dict"] = self.state_dict()
        # What a BatchSizeFinder saves and restores must not pass for a finished run.
        unstarted = self._waiting and not self._resumed
        add_description(checkpoint, self.model, self._complete and not unstarted)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = description(checkpoint)
        check_sizes(saved, self.model)
        migrate(checkpoint)
        self._complete = saved["complete"]
        self._resumed = self._complete or checkpoint.get("global_step", 0) > 0

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path | IO[bytes],
        map_location: Any = None,
        hparams_file: str | Path | None = None,
        strict: bool | None = None,
        weights_only: bool | None = True,
        **kwargs: Any,
    ) -> Self:
        """Rebuild the module, with its layer and readout, from the checkpoint alone."""
        layer, readout = build_parts(read_description(checkpoint_path, weights_only))
        parts = {"layer": layer, "readout": readout}
        return super().load_from_checkpoint(
            checkpoint_path, map_location, hparams_file, strict, weights_only, **parts | kwargs
        )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_fitting": None, "_reader": None, "_scorers": {}}

    def _publish(self) -> bool:
        if self._fitting is None or self.trainer.interrupted or not self._fitting.publish():
            return False
        self._complete = self.trainer.is_last_batch
        return True

    def _is_early(self) -> bool:
        """Whether validation comes before the fit, when there may be nothing to score."""
        return self._waiting or (self.trainer.sanity_checking and not self.model.readout.fitted)

    def _start_scoring(self, loaders: Any) -> None:
        self._scorers = {}
        # Before a refit has a solution, the model's old scaling must not reach the new data.
        if not self._waiting and not self.trainer.sanity_checking:
            share_scaling(assumptions_of(self.model.readout), loaders)

    def _score(self, batch: Any, loaders: Any, index: int) -> None:
        if index not in self._scorers:
            loader = listed(loaders)[index]
            reader = self._fitting_type.reader_type(loader, self.model, self.washout)
            self._scorers[index] = reader, self._scorer_type(self.model, task_of(loader))
        reader, scorer = self._scorers[index]
        scorer.update(reader.read(batch))

    def _log_scores(self, stage: str) -> None:
        log_scores(self, stage, {k: scorer.compute() for k, (_, scorer) in self._scorers.items()})
        self._scorers = {}
