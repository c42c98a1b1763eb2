"""One label for each sequence, from its pooled rates."""

from dataclasses import replace
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from ..._checks import holds, one_of
from ..._inputs._arrays import on_cpu
from ..._inputs._batch import Batch, strict_batch
from ..._runtime._torch import has_values
from ...functional.ridge._statistics import Statistics, added
from ..execution._chunks import runner_of
from ..layer._layer import EIReservoirLayer, layer_batch, run_layer
from ..readout._assumptions import Assumptions
from ..readout._readout import RidgeReadout, assume, assumptions_of, statistics_of, store_fit
from ..state._buffers import first_state
from ._base import ReservoirModel

Pooling = Literal["mean", "last"]
_POOLINGS: tuple[Pooling, ...] = ("mean", "last")
_SEQUENCES_AT_ONCE = 256


def pool_rates(
    rates: Tensor | PackedSequence,
    pooling: Pooling = "mean",
    lengths: Any = None,
    *,
    batch_first: bool = True,
) -> Tensor:
    """Reduce each sequence to its mean or its last step, leaving out padding. Differentiable.

    Args:
        rates: (B, T, N), (T, N) or packed: the output of any recurrent layer.
        pooling: "mean" or "last".
        lengths: The steps in each padded sequence, (B,).
        batch_first: Whether a padded batch is (B, T, N) rather than (T, B, N).

    Returns:
        (B, N), or (N,) for one sequence.

    Example:
        >>> pool_rates(torch.tensor([[[1.0], [3.0], [9.0]]]), "mean", lengths=[2])
        tensor([[2.]])
    """
    one_of("pooling", pooling, _POOLINGS)
    values = rates.data if isinstance(rates, PackedSequence) else rates
    if not isinstance(values, Tensor) or values.dim() < 2:
        raise ValueError("rates: expected a tensor (B, T, N) or (T, N), or a PackedSequence")
    batch = strict_batch("rates", rates, values.shape[-1], values.device, batch_first)
    batch = with_lengths(batch, lengths)
    return batch.restore_state(_share(batch.data, 0, batch.steps(), pooling))


class ReservoirClassifier(ReservoirModel):
    """Classifies whole sequences by ridge regression from pooled rates to one-hot labels.

    Every method takes a list of (T, F) sequences of any lengths, a PackedSequence, or a batch in
    the layer's layout, with `lengths` if it is padded. Padding may hold anything.

    Args:
        layer: The reservoir, with N neurons.
        readout: With N features and one output for each class.
        pooling: "mean" of the rates over a sequence, or the "last" ones.

    Example:
        >>> slow = [torch.sin(torch.arange(n) / 5) for n in range(30, 40)]
        >>> fast = [torch.sin(torch.arange(n) / 1) for n in range(30, 40)]
        >>> layer = EIReservoirLayer(1, 50, input_spread=1.0, target_rate=0.3, seed=0)
        >>> _ = layer.design(0.0)
        >>> model = ReservoirClassifier(layer, RidgeReadout(50, 2, ridge=1e-4))
        >>> model.fit(slow[1:] + fast[1:], [0] * 9 + [1] * 9).predict([slow[0], fast[0]])
        tensor([0, 1])
    """

    _KIND = "ReservoirClassifier"

    def __init__(
        self, layer: EIReservoirLayer, readout: RidgeReadout, pooling: Pooling = "mean"
    ) -> None:
        super().__init__(layer, readout)
        if readout.in_features != layer.hidden_size or readout.out_features < 2:
            raise ValueError(
                f"readout: expected RidgeReadout({layer.hidden_size}, classes) with at least 2 "
                f"classes, got RidgeReadout({readout.in_features}, {readout.out_features})"
            )
        one_of("pooling", pooling, _POOLINGS)
        self.pooling = pooling
        self._stamp_fit()

    def forward(self, inputs: Any, lengths: Any = None) -> Tensor:
        """Return scores (B, classes), near 1 for the likely class. They are not probabilities.

        Gradients reach the inputs.
        """
        self._require_fit()
        batch = with_lengths(self._batch("inputs", inputs), lengths)
        rates, _ = run_layer(self.layer, batch, None)
        return batch.restore_state(self.readout(_share(rates, 0, batch.steps(), self.pooling)))

    def features(self, inputs: Any, lengths: Any = None) -> Tensor:
        """Return the pooled rates (B, N), in bounded memory and without gradients."""
        batch = with_lengths(self._batch("inputs", inputs), lengths)
        return batch.restore_state(self._pooled(batch))

    def predict(self, inputs: Any, lengths: Any = None) -> Tensor:
        """Return the likeliest class of each sequence, (B,)."""
        self._require_fit()
        return self.readout(self.features(inputs, lengths)).argmax(-1)

    def fit(self, inputs: Any, labels: Any, lengths: Any = None) -> Self:
        """Fit the readout afresh to `labels`, counted from 0. The reservoir does not change."""
        batch = with_lengths(layer_batch(self.layer, "inputs", inputs), lengths)
        statistics = self._measure(None, batch, labels)
        self._refit(statistics, Assumptions(columns=batch.columns or self.columns))
        return self

    def accumulate(self, inputs: Any, labels: Any, lengths: Any = None) -> None:
        """Add sequences to the readout without solving; finish with `readout.solve()`."""
        self._notice_changes()
        batch = with_lengths(self._batch("inputs", inputs), lengths)
        store_fit(self.readout, self._measure(statistics_of(self.readout), batch, labels))
        assume(self.readout, self._stamped(assumptions_of(self.readout).named(batch)))

    def get_extra_state(self) -> Tensor:
        """The weights only make sense with their pooling, so it travels with them."""
        return torch.tensor(_POOLINGS.index(self.pooling), device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        readable = isinstance(state, Tensor) and state.shape == () and has_values(state)
        found = [p for k, p in enumerate(_POOLINGS) if readable and abs(state.item() - k) < 1e-3]
        if not found:
            raise RuntimeError("cannot load the ReservoirClassifier state: its pooling is damaged")
        self.pooling = found[0]

    def extra_repr(self) -> str:
        return f"pooling={self.pooling!r}"

    def _pooled(self, batch: Batch) -> Tensor:
        batch.check_finite("inputs")
        runner = runner_of(self.layer)
        starts, steps = first_state(runner.network, batch, None), batch.steps()
        parts = []
        for first in range(0, len(steps), _SEQUENCES_AT_ONCE):
            rows = slice(first, first + _SEQUENCES_AT_ONCE)
            longest = None if batch.lengths is None else int(batch.lengths[rows].max())
            inputs, state = batch.data[rows, :longest].unsqueeze(0), starts[rows].unsqueeze(0)
            pooled = torch.zeros_like(starts[rows])
            for span, rates, _ in runner.chunks(inputs, state, steps[rows]):
                pooled += _share(rates.squeeze(0), span.start, steps[rows], self.pooling)
            parts.append(pooled)
        return torch.cat(parts)

    def _measure(self, statistics: Statistics | None, batch: Batch, labels: Any) -> Statistics:
        classes = self.readout.out_features
        labels = checked_labels(labels, len(batch.data), classes).to(batch.data.device)
        features = self._pooled(batch)
        targets = nn.functional.one_hot(labels, classes).to(features.dtype)
        return added(statistics, features, targets, None)


def with_lengths(batch: Batch, lengths: Any) -> Batch:
    """Return a padded batch with its `lengths`, and zeros past them."""
    if lengths is None:
        return batch
    if batch.lengths is not None:
        raise ValueError("lengths: packed sequences and lists carry their own; leave it out")
    count, steps, _ = batch.data.shape
    lengths = _whole_numbers("lengths", lengths, count, 1, steps, "the padded length")
    padding = (torch.arange(steps, device="cpu") >= lengths.unsqueeze(1)).to(batch.data.device)
    return replace(batch, data=batch.data.masked_fill(padding.unsqueeze(2), 0), lengths=lengths)


def checked_labels(labels: Any, count: int, classes: int) -> Tensor:
    """Return `count` class numbers as int64 on the CPU, or refuse them."""
    return _whole_numbers("labels", labels, count, 0, classes - 1, "the readout's outputs less 1")


def _whole_numbers(name: str, data: Any, count: int, low: int, high: int, bound: str) -> Tensor:
    values = on_cpu(name, data)
    if values.numel() != count or values.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"{name}: expected one number for each of the {count} sequences, "
            f"got shape {tuple(values.shape)}"
        )
    values = values.reshape(count).double()
    valid = (values >= low) & (values <= high) & (values == values.round())
    if not holds(valid):
        raise ValueError(
            f"{name}: expected whole numbers from {low} to {high} ({bound}), "
            f"got {values[~valid][0].item():g}"
        )
    return values.long()


def _share(rates: Tensor, start: int, lengths: Tensor, pooling: Pooling) -> Tensor:
    """What the steps from `start` on, (B, T, N), add to each sequence's pooled rates."""
    step = torch.arange(start, start + rates.shape[1], device=rates.device)
    ends = lengths.unsqueeze(1)
    unused = step != ends - 1 if pooling == "last" else step >= ends
    total = rates.masked_fill(unused.unsqueeze(2), 0).sum(1)
    return total if pooling == "last" else total / ends
