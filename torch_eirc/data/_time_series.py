"""A user's own series as a Lightning DataModule."""

import weakref
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._checks import check_version, warn, whole_number
from .._inputs._arrays import as_tensor
from .._inputs._batch import Batch, as_batch, matching_batch
from .._inputs._columns import Columns, column_order, in_column_order
from ._sequence_module import Sample, SequenceDataModule, sequence_loader

_STATE_VERSION = 2
_PARTS = ("inputs", "targets")
# The scaling that each LightningModule was last trained on.
_trained_on: weakref.WeakKeyDictionary[Any, Tensor] = weakref.WeakKeyDictionary()


class Units(NamedTuple):
    """Each channel's minimum and span, as `(2, channels)`, and its name."""

    input_range: Tensor
    target_range: Tensor
    columns: Columns
    target_columns: Columns


class SeriesSamples(Sequence[Sample]):
    """Pieces of the sequences in `data`, scaled when they are read.

    So a loader that was made earlier still follows the scaling that a fitted model hands over.
    """

    def __init__(
        self, data: "TimeSeriesDataModule", pieces: list[tuple[int, slice]], with_targets: bool
    ) -> None:
        self.data, self.pieces, self.with_targets = data, pieces, with_targets

    def __len__(self) -> int:
        return len(self.pieces)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return SeriesSamples(self.data, self.pieces[index], self.with_targets)
        sequence, steps = self.pieces[index]
        return self.data._sample(sequence, steps, self.with_targets)


class TimeSeriesDataModule(SequenceDataModule):
    """Splits series in time order, scales them, and pairs input `t` with target `t + horizon`.

    Batches are `(inputs, targets, mask)`: `(B, T, F)`, `(B, T, O)` and `(B, T)` tensors, or three
    `PackedSequence`s when lengths differ. Every sequence of a batch starts with `washout` masked
    steps, taken from the data just before it. A step with a missing (NaN) target is masked too.
    For a `ReservoirModule` that is already fitted, it takes over the scaling and the order of
    columns of the data that the module was fitted on.

    Args:
        inputs: A tensor, array, Series or DataFrame of shape `(T,)`, `(T, F)` or `(B, T, F)`, or
            a list of sequences whose lengths may differ.
        targets: Likewise, with the same lengths. `None` forecasts the inputs themselves.
        horizon: Steps from an input to its target. The default is 1, or 0 with `targets`.
        validation_fraction: The share of each sequence, after the training part, to validate on.
        test_fraction: The share at the end of each sequence to test on.
        washout: Steps that only warm the reservoir up. The default is 100, or a fifth of the
            shortest training part if that is less.
        window: Cut the training parts into pieces of this many steps, plus their washout, to
            spread a long series over batches and processes.
        batch_size: Sequences in a batch.
        shuffle: Whether to shuffle the order of the training sequences.
        normalize: Whether to scale each channel so that its training part spans [0, 1].
        fill_gaps: Whether a missing input repeats the one before it, instead of being refused.

    Example:
        >>> data = TimeSeriesDataModule(torch.arange(100.0), horizon=2, washout=3)
        >>> inputs, targets, mask = next(iter(data.test_dataloader()))
        >>> data.unscale_targets(targets[mask]).flatten().round().tolist()
        [90.0, 91.0, 92.0, 93.0, 94.0, 95.0, 96.0, 97.0, 98.0, 99.0]
    """

    # Defaults on the class, which modules pickled by an earlier release fall back on.
    normalize = True
    _own_scaling = True
    _columns: Mapping[str, Columns] = MappingProxyType(dict.fromkeys(_PARTS))

    def __init__(
        self,
        inputs: Any,
        targets: Any = None,
        *,
        horizon: int | None = None,
        validation_fraction: float = 0.1,
        test_fraction: float = 0.1,
        washout: int | None = None,
        window: int | None = None,
        batch_size: int = 32,
        shuffle: bool = False,
        normalize: bool = True,
        fill_gaps: bool = False,
    ) -> None:
        super().__init__()
        self.horizon = int(targets is None) if horizon is None else horizon
        whole_number("horizon", self.horizon, int(targets is None))
        self.window = None if window is None else whole_number("window", window)
        self.batch_size, self.shuffle = whole_number("batch_size", batch_size), shuffle
        held_out = validation_fraction + test_fraction
        if not (min(validation_fraction, test_fraction) >= 0 and held_out < 1):
            raise ValueError(
                "validation_fraction and test_fraction must be at least 0 and sum to less than 1, "
                f"got {validation_fraction} and {test_fraction}"
            )

        batch = as_batch("inputs", inputs, plain_rows=False)
        self._inputs = self._targets = _sequences("inputs", batch, batch.sequence_lengths())
        wanted, self.normalize = batch, normalize
        if targets is not None:
            wanted = matching_batch("targets", targets, None, batch)
            self._targets = _sequences("targets", wanted, batch.sequence_lengths())
        self._columns = {"inputs": batch.columns, "targets": wanted.columns}
        self.input_size, self.output_size = self._inputs[0].shape[1], self._targets[0].shape[1]

        # For each sequence, the times at which its training, validation and test targets end.
        self._ends = [
            (len(x) - round(len(x) * held_out), len(x) - round(len(x) * test_fraction), len(x))
            for x in self._inputs
        ]
        shortest = min(ends[0] for ends in self._ends) - self.horizon
        self.washout = min(100, max(shortest, 0) // 5) if washout is None else washout
        whole_number("washout", self.washout, 0)
        if shortest <= self.washout:
            raise ValueError(
                f"the shortest training part has {shortest + self.horizon} steps, and "
                f"washout={self.washout} with horizon={self.horizon} leaves none to fit: "
                "lower them or the held-out fractions, or pass longer inputs"
            )

        self._scaling = {
            "inputs": self._training_range(self._inputs, "inputs", normalize),
            "targets": self._training_range(self._targets, "targets", normalize),
        }
        self._inputs = [_without_gaps(x, index, fill_gaps) for index, x in enumerate(self._inputs)]

    def teardown(self, stage: str) -> None:
        """Warn a module that cannot hand over its scaling, as a `ReservoirModule` does."""
        if self.trainer is None:
            return
        module, own = self.trainer.lightning_module, self._scaling["inputs"]
        if stage == "fit":
            _trained_on[module] = own
        elif (
            self.normalize
            and self._own_scaling
            and not torch.equal(_trained_on.get(module, own), own)
        ):
            warn(
                "this data was scaled by its own range, and the model was trained on another; "
                "first call load_state_dict with the state_dict of the training DataModule"
            )

    def scale_inputs(self, inputs: Any) -> Tensor:
        """Scale new `(..., F)` inputs as the training inputs were."""
        return self._rescale(inputs, "inputs", undo=False)

    def unscale_targets(self, outputs: Any) -> Tensor:
        """Bring `(..., O)` targets or a model's outputs back to the data's own units."""
        return self._rescale(outputs, "targets", undo=True)

    def adapt_dataloader(self) -> DataLoader[Sample]:
        """The data for tuning inhibition: the training inputs, uncut and in order."""
        pieces = [(index, slice(ends[0])) for index, ends in enumerate(self._ends)]
        return sequence_loader(SeriesSamples(self, pieces, with_targets=False))

    def train_dataloader(self) -> DataLoader[Sample]:
        samples = self._samples(0, self.window)
        if not samples:
            raise ValueError("every training step after the washout has a missing target")
        return sequence_loader(samples, self.batch_size, self.shuffle)

    def val_dataloader(self) -> DataLoader[Sample] | list[DataLoader[Sample]]:
        samples = self._samples(1)
        return sequence_loader(samples, self.batch_size) if samples else []

    def test_dataloader(self) -> DataLoader[Sample]:
        samples = self._samples(2)
        if not samples:
            raise ValueError("there are no targets to test on: raise test_fraction")
        return sequence_loader(samples, self.batch_size)

    def predict_dataloader(self) -> DataLoader[Sample]:
        """All inputs, so that the last `horizon` outputs lie past the end of the data."""
        pieces = [(index, slice(None)) for index in range(len(self._inputs))]
        samples = SeriesSamples(self, pieces, with_targets=False)
        return self._prediction_loader(samples, self.batch_size)

    def state_dict(self) -> dict[str, Any]:
        """The scaling and the columns, which a checkpoint's model depends on."""
        return {"version": _STATE_VERSION, **self._scaling, "columns": list(self._columns.values())}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take over the scaling that a checkpoint's model was fitted with."""
        check_version("the saved scaling", state_dict.get("version"), _STATE_VERSION)
        names = state_dict.get("columns", (None, None))
        self._take(Units(state_dict["inputs"], state_dict["targets"], *names), rescale=True)

    def _take(self, units: Units, rescale: bool, parts: Sequence[str] = _PARTS) -> None:
        """Serve the channels of `parts` in the order of `units`, and perhaps with its scaling."""
        ranges = dict(zip(_PARTS, units[:2], strict=True))
        names = dict(zip(_PARTS, units[2:], strict=True))
        sequences, columns = {"inputs": self._inputs, "targets": self._targets}, dict(self._columns)
        for part in parts:
            if (order := column_order(part, columns[part], names[part])) is not None:
                sequences[part] = [x[:, order] for x in sequences[part]]
                columns[part] = names[part]
            saved, own = ranges[part].shape[1], sequences[part][0].shape[1]
            if saved != own:
                raise ValueError(
                    f"the saved scaling has {saved} channels of {part}, but this data has {own}"
                )
        self._inputs, self._targets = sequences["inputs"], sequences["targets"]
        self._columns = columns
        self.input_size, self.output_size = self._inputs[0].shape[1], self._targets[0].shape[1]
        self._own_scaling = False
        self._scaling = {
            part: span.cpu() if rescale else _identity(span) for part, span in ranges.items()
        }

    def _training_range(self, sequences: list[Tensor], name: str, normalize: bool) -> Tensor:
        """Each channel's minimum and span, as `(2, channels)`."""
        seen = torch.cat([x[: ends[0]] for x, ends in zip(sequences, self._ends, strict=True)])
        if (empty := seen.isnan().all(0)).any():
            raise ValueError(
                f"channel {int(empty.nonzero()[0])} of {name} is all missing in the training "
                "part: drop it"
            )
        low, high = seen.nan_to_num(torch.inf).amin(0), seen.nan_to_num(-torch.inf).amax(0)
        if not normalize:
            return _identity(torch.stack([low, high]))
        return torch.stack([low, torch.where(high > low, high - low, 1.0)])

    def _rescale(self, values: Any, name: str, undo: bool) -> Tensor:
        values = as_tensor(name, in_column_order(name, values, self._columns[name]))
        low, span = self._scaling[name].to(values.device)
        if len(low) > 1 and values.shape[-1:] != low.shape:
            raise ValueError(
                f"expected {len(low)} channels of {name} in the last dimension, "
                f"got shape {tuple(values.shape)}"
            )
        # In float64, since a large offset would swallow a float32 signal.
        return low + span * values.double() if undo else (values.double() - low) / span

    def _samples(self, part: int, window: int | None = None) -> SeriesSamples:
        pieces = []
        for index, (y, ends) in enumerate(zip(self._targets, self._ends, strict=True)):
            known = ~y[self.horizon :].isnan().any(1)
            first = ends[part - 1] - self.horizon if part else self.washout
            end = ends[part] - self.horizon
            length = window or len(y)
            for start in range(first, end, length):
                stop = min(start + length, end)
                if known[start:stop].any():
                    pieces.append((index, slice(start - self.washout, stop)))
        return SeriesSamples(self, pieces, with_targets=True)

    def _sample(self, index: int, piece: slice, with_targets: bool) -> Sample:
        x = self.scale_inputs(self._inputs[index][piece])
        if not with_targets:
            return (x,)
        y = self._rescale(self._targets[index][self.horizon :][piece], "targets", undo=False)
        mask = ~y.isnan().any(1)
        mask[: self.washout] = False
        return x, y.nan_to_num(), mask


def units_of(data: TimeSeriesDataModule) -> Units:
    return Units(data._scaling["inputs"], data._scaling["targets"], *data._columns.values())


def adopt_units(data: TimeSeriesDataModule, units: Units, scored: bool) -> None:
    """Serve a fitted model. Data that is not `scored` need not have the model's targets."""
    data._take(units, data.normalize, _PARTS if scored else ["inputs"])
    if not torch.equal(units_of(data).input_range, units.input_range):
        warn(
            "the model was fitted on scaled data, and this has normalize=False; leave that out, "
            "unless you have scaled it with the training DataModule's scale_inputs"
        )


def _identity(like: Tensor) -> Tensor:
    """The minimum and span `(2, channels)` that leave data as it is."""
    return torch.stack([torch.zeros_like(like[0]), torch.ones_like(like[1])])


def _sequences(name: str, batch: Batch, lengths: list[int]) -> list[Tensor]:
    """Float64 copies (T, channels) on the CPU. Only NaN may mark a value as missing."""
    data = batch.data.detach().cpu()
    sequences = [x[:n].to(torch.float64, copy=True) for x, n in zip(data, lengths, strict=True)]
    for index, x in enumerate(sequences):
        if x.isinf().any():
            raise ValueError(
                f"{name} has an infinite value {_position(x.isinf(), index)}: "
                "use NaN to mark it as missing"
            )
    return sequences


def _without_gaps(inputs: Tensor, index: int, fill: bool) -> Tensor:
    """Carry each channel's last value forward over its gaps; the future is never used."""
    missing = inputs.isnan()
    if not missing.any():
        return inputs
    if not fill:
        raise ValueError(
            f"inputs has a missing value {_position(missing, index)}: fill it, or pass "
            "fill_gaps=True to repeat the value before it"
        )
    if missing[0].any():
        raise ValueError(
            f"inputs has a missing value {_position(missing, index)}, with none before it to "
            "repeat: start the sequence later"
        )
    steps = torch.arange(len(inputs)).unsqueeze(1)
    return inputs.gather(0, torch.where(missing, 0, steps).cummax(0).values)


def _position(found: Tensor, index: int) -> str:
    step, channel = found.nonzero()[0].tolist()
    return f"in sequence {index}, at step {step}, channel {channel}"
