"""Fitting a `Trainer`, which expects many epochs of gradient steps, to one exact pass."""

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import (
    LearningRateFinder,
    ModelCheckpoint,
    ModelPruning,
    WeightAveraging,
)
from lightning.pytorch.plugins import HalfPrecision, Precision
from lightning.pytorch.utilities import rank_zero_info

from .._checks import warn

_REFUSED = {
    LearningRateFinder: "has no learning rate: remove it, or the call of Tuner.lr_find",
    ModelPruning: "has no trained weights: remove it, and lower the layer's degree for fewer links",
}


def configure_trainer(trainer: Trainer, module: str, stage: str) -> None:
    """Refuse or set aside what would spoil the result of a `module` of this class name."""
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    for kind, reason in _REFUSED.items():
        if stage == "fit" and any(isinstance(each, kind) for each in callbacks):
            raise ValueError(f"{kind.__name__} cannot work on a {module}, which {reason}")
    for averaging in [each for each in callbacks if isinstance(each, WeightAveraging)]:
        # It would replace the solution by its average with the zeros from before.
        callbacks.remove(averaging)
        rank_zero_info(f"A {module} is solved exactly, so {type(averaging).__name__} is left out.")
    if isinstance(trainer.precision_plugin, HalfPrecision):
        warn(
            f"precision={trainer.precision!r} would round the reservoir and the data, which costs "
            f"much of its memory, so the {module} keeps its own dtype; leave precision out"
        )
        trainer.strategy.precision_plugin = Precision()
    if stage == "fit" and trainer.check_val_every_n_epoch is not None:
        trainer.check_val_every_n_epoch = 1  # no later epoch comes


def training_source(trainer: Trainer) -> Any:
    """The user's DataModule or the like as `instance`, whose `dataloader()` is not yet sharded."""
    return trainer.fit_loop._data_source


def shards_loaders(trainer: Trainer) -> bool:
    """Whether it deals a loader's samples to the ranks, which then all hold the same loader."""
    return trainer._accelerator_connector.use_distributed_sampler


def save_final_checkpoints(trainer: Trainer) -> None:
    """Let each `ModelCheckpoint` save the result, if the pass ended before its next turn."""
    for saver in trainer.checkpoint_callbacks:
        if not isinstance(saver, ModelCheckpoint) or saver._should_skip_saving_checkpoint(trainer):
            continue
        if saver.every_n_epochs or saver._every_n_train_steps or saver._train_time_interval:
            scores = saver._monitor_candidates(trainer)
            if saver.monitor is None or saver.monitor in scores:
                saver._save_topk_checkpoint(trainer, scores)
            saver._save_last_checkpoint(trainer, scores)
