"""Any module, trained through a ridge readout, as a LightningModule."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torchmetrics import MeanMetric, Metric

from .. import _checks as check
from .._inputs._arrays import as_tensor
from .._inputs._batch import strict_batch
from .._runtime._autocast import full_precision
from ..functional._network import precise_device
from ..nn.readout._loss import RidgeLoss, can_hold_out, live_steps, one_hot, padded, samples_of
from ..nn.readout._readout import RidgeReadout, assume, assumptions_of
from ._batches import own_samples, split_batch, without_padding
from ._fitting import copy_from_rank_zero
from ._scoring import log_scores, open_loop_metric
from ._sources import listed, share_scaling, task_of, with_source
from ._trainer import training_source
from ._whole_pass import check_rereadable, whole_pass

_KEY, _VERSION = "torch_eirc_hybrid", 1


class HybridModule(LightningModule):
    """Trains `features` by Adam through a `RidgeLoss`, and keeps `readout` solved for them.

    The readout is solved on all the training data, in eval mode, before each validation and
    checkpoint, and at the end. Batches are `(inputs, targets)` or `(inputs, targets, mask)`, batch
    first or packed. With several outputs, integer targets without that axis are class labels.
    `validate` and `test` log the accuracy of those, the memory task's capacity, or else the RMSE.

    Args:
        features: A module, or several to run in turn, from padded inputs to features (B, T, N) or
            (B, N). Where one returns a tuple, as recurrent layers do, its first item is taken.
        readout: With N inputs. `ridge="auto"` suits most features.
        learning_rate: Adam's. For another optimizer, override `configure_optimizers`.
        ridge: That of the `RidgeLoss`.
        folds: Likewise.
        washout: Leading steps of every sequence that are neither fitted nor scored. The
            DataModules of this package mask their own.
    """

    def __init__(
        self,
        features: nn.Module | list[nn.Module],
        readout: RidgeReadout,
        *,
        learning_rate: float = 1e-2,
        ridge: float | str = "auto",
        folds: int = 4,
        washout: int = 0,
    ) -> None:
        super().__init__()
        self.features = nn.Sequential(*features) if isinstance(features, list) else features
        if not (isinstance(self.features, nn.Module) and isinstance(readout, RidgeReadout)):
            found = f"{type(features).__name__} and {type(readout).__name__}"
            raise TypeError(f"expected an nn.Module and a RidgeReadout, got {found}")
        for part in _in_turn(self.features):
            if getattr(part, "batch_first", True) is False:
                raise ValueError(f"features: build {type(part).__name__} with batch_first=True")
        self.readout = readout
        self.loss = RidgeLoss(ridge, folds=folds, classes=max(readout.out_features, 2))
        self.learning_rate = check.number_in("learning_rate", learning_rate, "[0, inf)")
        self.washout = check.whole_number("washout", washout, 0)
        settings = {"learning_rate": self.learning_rate, "washout": self.washout}
        self.save_hyperparameters(settings | {"ridge": self.loss.ridge, "folds": self.loss.folds})
        self._loader: Any = None  # of the training data, during a fit
        self._solved_for: list[Tensor] = []  # a copy of all tensors, as the last solve left them
        self._metrics: dict[int, tuple[str, Metric]] = {}
        self._left: dict[int, int | None] = {}

    def forward(self, inputs: Any) -> Any:
        """The solved readout's outputs. One for each step of packed inputs come packed too."""
        outputs = self.readout(self._features_of(inputs))
        if not isinstance(inputs, PackedSequence) or outputs.dim() < 3:
            return outputs
        form = PackedSequence(inputs.data.reshape(len(inputs.data), -1), *inputs[1:])
        return strict_batch("inputs", form, form.data.shape[1], outputs.device, True).restore(
            outputs
        )

    def configure_optimizers(self) -> Any:
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not trained:
            raise ValueError("features has nothing to train; for a bare layer use ReservoirModule")
        return torch.optim.Adam(trained, self.learning_rate)

    def on_fit_start(self) -> None:
        self._loader, self._solved_for = training_source(self.trainer).dataloader(), []
        check_rereadable(self._loader)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        features, targets, used = self._samples(batch)
        if batch_idx and not can_hold_out(features):
            return 0 * features.sum()  # a short last batch; DDP still needs its gradients
        loss = self.loss(features, targets, used)
        self.log("train_loss", loss, prog_bar=True, batch_size=len(features))
        # The error falls by orders of magnitude, which would slow Adam down. Its log does not.
        return (loss + torch.finfo(loss.dtype).tiny ** 0.5).log()

    def on_train_end(self) -> None:
        self._solve()

    def teardown(self, stage: str) -> None:
        self._loader, self._solved_for = None, []

    def on_validation_epoch_start(self) -> None:
        # Not `on_validation_start`, which comes before weight averaging has put its weights in.
        if not self.trainer.sanity_checking:
            self._solve()
            self._start_scoring(self.trainer.val_dataloaders)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        if self.trainer.sanity_checking:
            self._samples(batch)
        else:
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
        share_scaling(assumptions_of(self.readout), self.trainer.predict_dataloaders)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Any:
        """The outputs: a tensor, or a list of sequences if the inputs were packed."""
        outputs = self(split_batch(batch)[0])
        return (
            nn.utils.rnn.unpack_sequence(outputs)
            if isinstance(outputs, PackedSequence)
            else outputs
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_KEY] = {"version": _VERSION}
        state = checkpoint["state_dict"]
        if self._loader is not None and not self.trainer.interrupted:
            # Weight averaging saves other features than those in training, and an unsolved readout.
            with _loaded(self.features, _part(state, "features.")):
                self._solve()
        for key in _part(state, "readout."):
            del state[f"readout.{key}"]
        state.update(self.readout.state_dict(prefix="readout."))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if _KEY not in checkpoint:
            raise ValueError("this is not a checkpoint of a HybridModule")
        check.check_version("the checkpoint", checkpoint[_KEY]["version"], _VERSION)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_loader": None, "_solved_for": [], "_metrics": {}}

    def _features_of(self, inputs: Any) -> Tensor:
        like = self.readout.weight
        packed = isinstance(inputs, PackedSequence)
        values = padded("inputs", inputs) if packed else as_tensor("inputs", inputs, like.device)
        if values.is_floating_point():
            values = values.to(next(self.features.parameters(), like).dtype)
        # The readout's large weights would magnify rounding, so only training follows autocast.
        with nullcontext() if self.features.training else full_precision(like.device):
            for part in _in_turn(self.features):
                values = part(values)
                values = values[0] if isinstance(values, tuple) else values
        if values.shape[-1:] != (self.readout.in_features,):
            raise ValueError(
                f"features: expected {self.readout.in_features} in the last dimension, as the "
                f"readout has inputs, got shape {tuple(values.shape)}"
            )
        return values

    def _samples(self, batch: Any) -> tuple[Tensor, Tensor, Tensor]:
        inputs, targets, *mask = split_batch(
            batch, "(inputs, targets) or (inputs, targets, mask)", 2
        )
        if self.readout.out_features == 1:  # then integers are counts, and no labels
            targets = padded("targets", targets)
            targets = targets if targets.is_floating_point() else targets.to(self.readout.weight)
        inputs = without_padding(inputs, *mask) if mask else inputs
        features, targets, used = samples_of(self._features_of(inputs), targets, *mask or [None])
        if targets.dim() == features.dim() and targets.shape[-1] != self.readout.out_features:
            raise ValueError(
                f"targets: expected {self.readout.out_features} outputs, as the readout has, got "
                f"shape {tuple(targets.shape)}"
            )
        if features.dim() == 3:
            used = used & live_steps(inputs) if isinstance(inputs, PackedSequence) else used
            if self.washout >= features.shape[1]:
                raise ValueError(f"washout: expected fewer than the {features.shape[1]} steps")
            used = used & (torch.arange(used.shape[1], device=used.device) >= self.washout)
        return features, targets, used

    def _tensors(self) -> list[Tensor]:
        return [*self.parameters(), *self.buffers()]

    def _solve(self) -> None:
        """During a fit, unless nothing has changed. All ranks must call it together."""
        trainer = self.trainer
        if self._loader is None:
            return
        stale = not _same(self._solved_for, self._tensors())
        if not trainer.strategy.reduce_boolean_decision(stale, all=False):
            return
        if trainer.reload_dataloaders_every_n_epochs:  # type: ignore[attr-defined]
            self._loader = training_source(trainer).dataloader()
        # Validation runs under inference_mode, whose tensors could never be updated again.
        with torch.inference_mode(False), torch.no_grad(), _in_eval_mode(self.features):
            copy_from_rank_zero(self.features, trainer)  # for statistics that each rank keeps
            readout = copy.deepcopy(self.readout)  # so that a failure leaves the old solution
            readout.reset()
            for batch in whole_pass(self._loader, trainer):
                features, targets, used = self._samples(batch)
                if targets.dim() < features.dim():
                    targets = one_hot(targets, used, readout.out_features).to(features.dtype)
                readout.update(features, targets, used)
            readout.solve(synchronize=trainer.world_size > 1)
            assume(readout, with_source(assumptions_of(readout), self._loader, self.washout))
            self.readout.load_state_dict(readout.state_dict())
            self._solved_for = [tensor.detach().clone() for tensor in self._tensors()]

    def _start_scoring(self, loaders: Any) -> None:
        share_scaling(assumptions_of(self.readout), loaders)
        self._metrics, self._left = {}, dict(enumerate(map(own_samples, listed(loaders))))

    def _score(self, batch: Any, loaders: Any, index: int) -> None:
        features, targets, used = self._samples(batch)
        if (left := self._left[index]) is not None:
            used[max(left, 0) :], self._left[index] = False, left - len(used)
        outputs, labelled = self.readout(features[used]), targets.dim() < features.dim()
        if index not in self._metrics:
            task = task_of(listed(loaders)[index])
            name, metric = (
                ("accuracy", MeanMetric()) if labelled else open_loop_metric(task, outputs.shape[1])
            )
            self._metrics[index] = name, metric.to(precise_device(outputs.device))
        metric, targets = self._metrics[index][1], targets[used]
        given = [outputs.argmax(1) == targets] if labelled else [outputs, targets]
        metric.update(*(values.to(metric.device).double() for values in given))

    def _log_scores(self, stage: str) -> None:
        scores = {k: {name: metric.compute()} for k, (name, metric) in self._metrics.items()}
        log_scores(self, stage, scores)
        self._metrics = {}


def _in_turn(features: nn.Module) -> list[nn.Module]:
    return list(features) if type(features) is nn.Sequential else [features]


def _part(state: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {key.removeprefix(prefix): v for key, v in state.items() if key.startswith(prefix)}


def _same(first: list[Any], second: list[Any]) -> bool:
    pairs = ((a, b) for a, b in zip(first, second, strict=False) if isinstance(a, Tensor))
    return len(first) == len(second) and all(torch.equal(a.to(b.device), b) for a, b in pairs)


@contextmanager
def _loaded(module: nn.Module, state: dict[str, Any]) -> Iterator[None]:
    """Give `module` this state for a while, if it has another."""
    own = module.state_dict()
    if _same(list(own.values()), [state.get(key, value) for key, value in own.items()]):
        yield
        return
    own = copy.deepcopy(own)
    module.load_state_dict(state)
    try:
        yield
    finally:
        module.load_state_dict(own)


@contextmanager
def _in_eval_mode(module: nn.Module) -> Iterator[None]:
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes:
            part.training = mode
