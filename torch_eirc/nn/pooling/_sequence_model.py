"""Models that give one answer for each sequence, by a linear map from a bank's features."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..._inputs._class_labels import Classes, rebuilt_classes
from ..._inputs._columns import Columns
from ..._inputs._ragged import Ragged, as_ragged
from ...functional._network import to_precise
from ..layer._layer import describe_layer, rebuild_layer
from ..models._serialization import Serializable
from ..state._versioned import Composite, Versioned, as_text, check_shapes, from_text, plain
from ._bank import ReservoirBank, View, threads_for
from ._nested import unnested


class SequenceModel(Composite, Versioned):
    """outputs = weight @ (features - mean) + bias."""

    mean: Tensor
    weight: Tensor
    bias: Tensor

    def __init__(self, bank: ReservoirBank, outputs: int, fitted_on: Ragged | None = None) -> None:
        super().__init__()
        self.bank = bank
        self.columns: Columns = None if fitted_on is None else fitted_on.columns
        self._single_steps = fitted_on is not None and int(fitted_on.lengths.max()) == 1
        self.register_buffer("mean", bank.level.new_zeros(len(bank.kept)))
        self.register_buffer("weight", bank.level.new_zeros(outputs, len(bank.kept)))
        self.register_buffer("bias", bank.level.new_zeros(outputs))

    def forward(self, sequences: Any) -> Tensor:
        """Return the outputs (B, O), or (O,) for one sequence, in bounded memory."""
        if not isinstance(sequences, Ragged):
            listed = unnested("sequences", sequences, self.columns)
            expected = self.bank.channels, self.weight.device, self.columns, self._single_steps
            sequences = as_ragged("sequences", listed, *expected)
        with threads_for(sequences):
            outputs = self._outputs(sequences)
        return outputs if sequences.batched else outputs.squeeze(0)

    def _outputs(self, sequences: Ragged) -> Tensor:
        outputs = self.bias.new_empty(len(sequences), len(self.bias))
        # Summed in float64, so that the order of the sum, which depends on the batch, is moot.
        weight = to_precise(self.weight)
        bias = to_precise(self.bias) - weight @ to_precise(self.mean)
        for index in sequences.chunks():
            total = bias.unsqueeze(1).repeat(1, len(index))
            for rows, features in self.bank(sequences.picked(index)):
                total.addmm_(weight[:, rows], to_precise(features))
            outputs[index] = total.mT.to(outputs.dtype).to(outputs.device)
        return outputs

    def _check_parts(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any]) -> None:
        super()._check_parts(state, prefix, metadata)
        if f"{prefix}mean" in state and f"{prefix}bank.kept" in state:
            check_shapes(state, {f"{prefix}mean": state[f"{prefix}bank.kept"].shape})

    def _extra_entries(self) -> dict[str, Tensor]:
        return {"columns": as_text(self.columns), "single_steps": plain(self._single_steps)}

    def _check(self, entries: dict[str, Tensor]) -> None:
        outputs, features = len(self.bias), entries["mean"].numel()
        shapes = {"mean": (features,), "weight": (outputs, features), "bias": (outputs,)}
        check_shapes(entries, shapes | {"single_steps": ()})
        from_text("columns", entries["columns"])

    def _adopt(self, entries: dict[str, Tensor]) -> None:
        columns = from_text("columns", entries["columns"])
        self.columns = None if columns is None else tuple(columns)
        self._single_steps = bool(entries["single_steps"])


class AutoClassifier(SequenceModel, Serializable):
    """What `auto_classify` returns. Calling it gives logits (B, classes), without gradients.

    Every method takes sequences as `auto_classify` does, in the same units but of any lengths.
    One sequence on its own, (T,) or (T, F), gives a result without the batch axis.

    Attributes:
        validation_accuracy: The share of training sequences that were classified rightly when
            left out of the fit. It is NaN if no class has two of them.
        columns: The names of the channels, if the sequences were DataFrames.
    """

    _KIND = "AutoClassifier"

    def __init__(
        self, bank: ReservoirBank, classes: Classes, fitted_on: Ragged | None = None
    ) -> None:
        super().__init__(bank, len(classes.values), fitted_on)
        self._classes, self.validation_accuracy = classes, math.nan

    @property
    def classes(self) -> Any:
        """The distinct labels, in the order of the columns of `predict_proba`."""
        return self._classes.labels(torch.arange(len(self.bias), device=self.bias.device))

    def predict(self, sequences: Any) -> Any:
        """Return the likeliest labels (B,): a tensor if the fit's were one, or else an array."""
        return self._classes.labels(self.predict_proba(sequences).argmax(-1))

    def predict_proba(self, sequences: Any) -> Tensor:
        """Return each class's probability, (B, classes)."""
        return self(sequences).softmax(-1)

    def _config(self) -> dict[str, Any]:
        layers: Any = self.bank.layers
        bank = {"layers": [*map(describe_layer, layers)], "views": [*map(list, self.bank.views)]}
        return {"bank": bank, "classes": len(self.bias)}

    @classmethod
    def _from_config(cls, config: dict[str, Any]) -> Self:
        layers, views = config["bank"]["layers"], config["bank"]["views"]
        bank = ReservoirBank([*map(rebuild_layer, layers)], [*map(View._make, views)])
        return cls(bank, Classes(np.arange(config["classes"]), tensor=False))

    def _extra_entries(self) -> dict[str, Tensor]:
        return super()._extra_entries() | {
            "classes": as_text(self._classes.described()),
            "validation_accuracy": plain(self.validation_accuracy),
        }

    def _check(self, entries: dict[str, Tensor]) -> None:
        super()._check(entries)
        check_shapes(entries, {"validation_accuracy": ()})
        if _saved_classes(entries).values.shape != self.bias.shape:
            raise ValueError(f"classes: expected {len(self.bias)}, so the state is damaged")

    def _adopt(self, entries: dict[str, Tensor]) -> None:
        super()._adopt(entries)
        self._classes = _saved_classes(entries)
        self.validation_accuracy = float(entries["validation_accuracy"])

    def __repr__(self) -> str:
        return (
            f"AutoClassifier(channels={self.bank.channels}, classes={len(self.bias)}, "
            f"validation_accuracy={self.validation_accuracy:.3f})"
        )


def _saved_classes(entries: dict[str, Tensor]) -> Classes:
    try:
        return rebuilt_classes(from_text("classes", entries["classes"]))
    except (KeyError, TypeError) as error:
        raise ValueError("its classes are damaged") from error
