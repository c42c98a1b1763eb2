"""A reservoir classifier as a LightningModule."""

from dataclasses import replace
from typing import Any, Literal

from torch import Tensor
from torch.nn.utils.rnn import PackedSequence
from torchmetrics.classification import MulticlassAccuracy

from ..nn.layer._layer import EIReservoirLayer
from ..nn.models._classifier import Pooling, ReservoirClassifier, checked_labels, with_lengths
from ..nn.readout._readout import RidgeReadout
from ._batches import BatchReader, Rows, in_layout, split_batch
from ._fitting import Fitting
from ._module import ReservoirModule
from ._scoring import Scorer


class _LabelReader(BatchReader):
    """Reads `(inputs, labels)` or `(inputs, labels, lengths)`; the labels become the targets."""

    def read(self, batch: Any, with_targets: bool = True) -> Rows:
        parts = split_batch(
            batch, "(inputs, labels) or (inputs, labels, lengths)", 1 + with_targets
        )
        given = with_lengths(self.inputs(parts[0]), parts[2] if len(parts) == 3 else None)
        result = super().read((given.data, None, given.usable(0)), with_targets=False)
        if not with_targets:
            return result
        labels = checked_labels(parts[1], len(given.data), self._model.readout.out_features)
        return replace(result, targets=labels[: len(result)])


class _LabelFitting(Fitting):
    reader_type = _LabelReader
    _model: Any

    def accumulate(self, batch: Rows | None) -> None:
        super().accumulate(None)  # marks the step on every rank
        if batch:
            inputs = in_layout(self._model.layer, batch.inputs)
            self._model.accumulate(inputs, batch.targets, batch.lengths)


class _Accuracy(Scorer):
    def __init__(self, model: Any, task: None) -> None:
        self._classifier: ReservoirClassifier = model
        self._name = "accuracy"
        self._metric = MulticlassAccuracy(
            model.readout.out_features, average="micro", ignore_index=-1
        )
        self._metric.to(model.layer.input_weight.device)

    def update(self, batch: Rows) -> None:
        labels = batch.targets.to(self._metric.device)
        if batch:
            self._metric.update(_predict(self._classifier, batch), labels)
        else:  # a rank that was dealt only repeats must still report, and the metric needs a row
            self._metric.update(labels.new_zeros(1), labels.new_full((1,), -1))


class ClassifierModule(ReservoirModule):
    """Tunes a reservoir's inhibition, then solves a ridge classifier in one pass over the data.

    Batches are `(inputs, labels)`, with batch-first or packed inputs, or
    `(padded_inputs, labels, lengths)`. `validate` and `test` log `val_accuracy` and
    `test_accuracy`; `predict` gives classes. In all else it is a `ReservoirModule`.

    Args:
        layer: The reservoir.
        readout: With one output for each class.
        tuning: `"design"`, `"adapt"` or `"none"`.
        pooling: `"mean"` of the rates over a sequence, or the `"last"` ones.
        spectral_radius: With `tuning="design"`, the radius to scale the reservoir to.

    Attributes:
        model: The `ReservoirClassifier`, which works without Lightning.
    """

    model: Any
    _fitting_type = _LabelFitting
    _scorer_type = _Accuracy

    def __init__(
        self,
        layer: EIReservoirLayer,
        readout: RidgeReadout,
        tuning: Literal["design", "adapt", "none"] = "design",
        *,
        pooling: Pooling = "mean",
        spectral_radius: float | None = None,
    ) -> None:
        model = ReservoirClassifier(layer, readout, pooling)
        super().__init__(layer, readout, tuning, spectral_radius=spectral_radius)
        self.save_hyperparameters({"pooling": pooling})
        self.model = model

    def forward(  # type: ignore[override]
        self, inputs: Tensor | PackedSequence, lengths: Tensor | None = None
    ) -> Tensor:
        """The same as `model(inputs, lengths)`: a score for each class."""
        return self.model(inputs, lengths)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The likeliest class of each sequence. The batch may be the inputs alone."""
        read = _LabelReader(None, self.model).read(batch, with_targets=False)
        return _predict(self.model, read)


def _predict(model: ReservoirClassifier, batch: Rows) -> Tensor:
    return model.predict(in_layout(model.layer, batch.inputs), batch.lengths)
